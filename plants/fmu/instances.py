"""Live instances of an FMU, behind one interface for FMI 2 and FMI 3."""

import gc
import os
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from plants.fmu.archive import Archive, Variable
from testbed.errors import ConfigError

Value = bool | int | float | str
_WARNING, _FATAL = 1, 4
_open: Counter[str] = Counter()
"""How many groups of instances each FMU has in this process, by its token."""


class Instance:
    """One copy of the model. Times count from the start of the FMU's default experiment."""

    def __init__(self, archive: Archive, folder: str) -> None:
        from fmpy import fmi2, fmi3

        self._archive, self._running, self._fatal = archive, False, False
        self.messages: list[str] = []
        """The last warnings and errors that the FMU has logged."""
        here = os.getcwd()
        try:
            self._fmu = (fmi2.FMU2Slave if archive.version == 2 else fmi3.FMU3Slave)(
                guid=archive.token,
                modelIdentifier=archive.identifier,
                unzipDirectory=folder,
                libraryPath=os.path.join(folder, archive.library),
                requireFunctions=False,
            )
        finally:
            os.chdir(here)  # FMPy stays in the library's folder if loading fails

    def start(self, values: Sequence[tuple[Variable, Value]]) -> None:
        fmu, archive = self._fmu, self._archive
        if archive.version == 2:
            fmu.instantiate(callbacks=self._callbacks())
            fmu.setupExperiment(archive.tolerance, archive.start)
            self.set(values)
            fmu.enterInitializationMode()
        else:
            fmu.instantiate(logMessage=lambda _, status, category, text: self._log(status, text))
            self.set(values)
            fmu.enterInitializationMode(archive.tolerance, archive.start)
        fmu.exitInitializationMode()
        self._running = True

    def set(self, values: Iterable[tuple[Variable, Value]]) -> None:
        for variable, value in values:
            getattr(self._fmu, f"set{self._type(variable)}")([variable.reference], [value])

    def get(self, variables: Sequence[Variable]) -> list[float]:
        return [float(getattr(self._fmu, f"get{self._type(v)}")([v.reference])[0]) for v in variables]

    def step(self, time: float, length: float) -> bool:
        """Whether the FMU goes on. A step that fails or is discarded raises FMPy's FMICallException."""
        flags = self._fmu.doStep(self._archive.start + time, length)
        return self._archive.version == 2 or not (flags[1] or flags[2])  # it asks to end, or returned early

    def failed(self, error: Exception) -> None:
        """After an error FMI only allows an instance to be freed, and after a fatal one not even that."""
        self._running, self._fatal = False, getattr(error, "status", None) == _FATAL

    def free(self) -> None:
        fmu, self._fmu = self._fmu, None
        if fmu is None or self._fatal:
            return
        try:
            if self._running:
                fmu.terminate()
        except Exception as error:
            self.failed(error)
        if not self._fatal:
            with suppress(Exception):
                fmu.freeInstance() if fmu.component else fmu.freeLibrary()

    def _type(self, variable: Variable) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self._archive.version == 2 else "Int64"
        return variable.type

    def _log(self, status: int, text: bytes | None) -> None:
        if status >= _WARNING and text:
            self.messages = [*self.messages[-2:], " ".join(text.decode(errors="replace").split())]

    def _callbacks(self) -> Any:
        from fmpy import calloc, fmi2, free

        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(
            lambda _, name, status, c, text: self._log(status, text)
        )
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
        return callbacks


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
        except Exception as error:
            instance.failed(error)
            said = " ".join([str(error), *instance.messages])
            hint = f" It has {len(self.each) - 1} instances already; try a smaller batch." * (
                len(self.each) > 1
            )
            raise ConfigError("file", f"{archive.name} cannot start: {said}{hint}") from None


def _release(instances: list[Instance], folder: str, token: str) -> None:
    try:
        for instance in instances:
            instance.free()
    finally:
        _open[token] -= 1
        shutil.rmtree(folder, ignore_errors=True)
