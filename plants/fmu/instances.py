"""Live instances of an FMU, behind one interface for FMI 2 and FMI 3."""

import gc
import math
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from ctypes import byref, c_bool, c_double
from typing import NamedTuple

from testbed import ConfigError

from . import binary
from .archive import Archive, Variable
from .log import Log, callbacks

Value = bool | int | float | str
_DISCARD, _FATAL = 2, 4
_MOST_RETURNS = 10_000
"""Early ones, within one step."""
_open: Counter[str] = Counter()
"""How many groups of instances each FMU has in this process, by its token."""


class CallFailed(Exception):
    """A call to the FMU has failed. The message says which, and what the FMU logged."""


class Ending(NamedTuple):
    """The FMU has asked to end `after` this many seconds of its step, which is `short` of all or not."""

    after: float
    short: bool


class Instance:
    """One copy of the model. Times are the FMU's own. Each call may raise CallFailed."""

    def __init__(self, archive: Archive, folder: str) -> None:
        self._archive, self._running, self._fatal = archive, False, False
        self._fmu, self.log = binary.load(archive, folder), Log(archive)

    def missing(self, inputs: Iterable[Variable]) -> list[str]:
        """The functions that a step with these inputs needs, and that the binary lacks."""
        needed = ["DoStep", *sorted({f"Set{variable.type}" for variable in inputs})]
        names = (f"fmi{self._archive.version}{name}" for name in needed)
        return [name for name in names if not hasattr(self._fmu.dll, name)]

    def start(self, values: Sequence[tuple[Variable, Value]]) -> None:
        """Logging is on, because some FMUs do not even report errors without it."""
        fmu, archive, log = self._fmu, self._archive, self.log
        try:
            with log:
                if archive.version == 2:
                    fmu.instantiate(callbacks=callbacks(archive), loggingOn=True)
                    fmu.setupExperiment(archive.tolerance, float(archive.start))
                    self._set(values)
                    fmu.enterInitializationMode()
                else:
                    fmu.instantiate(
                        loggingOn=True, logMessage=lambda _, status, c, text: log.add(status, text)
                    )
                    self._set(values)
                    fmu.enterInitializationMode(archive.tolerance, float(archive.start))
                fmu.exitInitializationMode()
        except Exception as error:
            raise self._failed(error) from None
        self._running = True

    def get(self, variables: Sequence[Variable]) -> list[float]:
        try:
            with self.log:
                values = [getattr(self._fmu, f"get{v.type}")([v.reference])[0] for v in variables]
        except Exception as error:
            raise self._failed(error) from None
        return [float(x != 0 if v.type == "Boolean" else x) for v, x in zip(variables, values, strict=True)]

    def step(self, inputs: Iterable[tuple[Variable, Value]], time: float, length: float) -> Ending | None:
        try:
            with self.log:
                self.log.clear()
                self._set(inputs)
                return (self._step_2 if self._archive.version == 2 else self._step_3)(time, length)
        except Exception as error:
            raise self._failed(error) from None

    def free(self) -> None:
        fmu, self._fmu = self._fmu, None
        with self.log:
            try:
                if self._running:
                    fmu.terminate()
            except Exception as error:
                self._failed(error)
            if not self._fatal:
                with suppress(Exception):
                    fmu.freeInstance() if fmu.component else fmu.freeLibrary()

    def _set(self, values: Iterable[tuple[Variable, Value]]) -> None:
        for variable, value in values:
            getattr(self._fmu, f"set{variable.type}")([variable.reference], [value])

    def _step_2(self, time: float, length: float) -> Ending | None:
        """An FMU asks to end by discarding a step and then reporting that it has terminated."""
        try:
            self._fmu.doStep(time, length)
            return None
        except Exception as error:
            if getattr(error, "status", None) != _DISCARD:
                raise
            from fmpy.fmi2 import fmi2LastSuccessfulTime, fmi2Terminated

            terminated, reached = False, time
            with Log(self._archive), suppress(Exception):  # an FMU need not answer, and may log that
                terminated = self._fmu.getBooleanStatus(fmi2Terminated)
                reached = self._fmu.getRealStatus(fmi2LastSuccessfulTime)
            if not terminated:
                raise
            return _ending(reached, time, length)

    def _step_3(self, time: float, length: float) -> Ending | None:
        """A step that returns early without asking to end is taken up where it stopped."""
        now, left = time, length
        for _ in range(_MOST_RETURNS):
            event, ends, early, reached = c_bool(), c_bool(), c_bool(), c_double(math.nan)
            results = byref(event), byref(ends), byref(early), byref(reached)
            try:  # FMPy's doStep would lose these for a discarded step
                self._fmu.fmi3DoStep(self._fmu.component, now, left, True, *results)
            except Exception as error:
                if not ends or getattr(error, "status", None) != _DISCARD:
                    raise
                early.value = True
            if math.isnan(reached.value):
                reached.value = now if early else time + length
            if ends:
                return _ending(reached.value, time, length)
            if not early or not _ending(reached.value, time, length).short:
                return None
            now = max(now, reached.value)
            left = time + length - now
        raise RuntimeError(f"fmi3DoStep returned early {_MOST_RETURNS:,} times")

    def _failed(self, error: Exception) -> CallFailed:
        """After an error FMI only allows an instance to be freed, and after a fatal one not even that."""
        self._running, self._fatal = False, getattr(error, "status", None) == _FATAL
        return CallFailed(self.log.quoted(str(error).rstrip(".")))


def _ending(reached: float, time: float, length: float) -> Ending:
    """An FMU that adds up its own steps reaches the end only to within their rounding errors."""
    done = reached - time if reached > time else 0.0
    short = length - done > 1e-6 * length + 2 * math.ulp(time)
    return Ending(done if short else length, short)


class Instances:
    """`count` initialised instances and their temporary folder. Both go at `close`, or with this object."""

    def __init__(self, archive: Archive, values: Sequence[tuple[Variable, Value]], count: int) -> None:
        if archive.once_per_process and _open[archive.token]:
            gc.collect()  # a batch that ended in an error may still hold one
            if _open[archive.token]:
                raise ConfigError("file", f"{archive.name} allows one instance per process, and has one now")
        self.each: list[Instance] = []
        folder = tempfile.mkdtemp(prefix="testbed-fmu-")
        _open[archive.token] += 1
        self.close = weakref.finalize(self, _release, self.each, folder, archive.token)
        try:
            archive.unpack(folder)
            for _ in range(count):
                self._add(archive, folder, values)
        except BaseException:
            self.close()
            raise

    def _add(self, archive: Archive, folder: str, values: Sequence[tuple[Variable, Value]]) -> None:
        try:
            instance = Instance(archive, folder)
        except Exception as error:
            raise ConfigError("file", f"the binary in {archive.name} cannot be loaded: {error}") from None
        self.each.append(instance)
        try:
            instance.start(values)
        except CallFailed as error:
            hint = f" It has {len(self.each) - 1} instances already; try a smaller batch." * (
                len(self.each) > 1
            )
            raise ConfigError("file", f"{archive.name} cannot start: {error}.{hint}") from None


def _release(instances: list[Instance], folder: str, token: str) -> None:
    try:
        for instance in instances:
            instance.free()
    finally:
        _open[token] -= 1
        shutil.rmtree(folder, ignore_errors=True)
