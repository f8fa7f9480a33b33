"""A batch of runs as one FMU instance each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed import Batch, ConfigError, Simulation
from testbed.toolkit import Floats, exact

from .archive import Archive, Variable
from .instances import CallFailed, Instance, Instances, Value


@dataclass(frozen=True)
class Wiring:
    """Which variables are read as the state, written at each step, and set before initialisation."""

    archive: Archive
    states: Sequence[Variable]
    inputs: Sequence[Variable]
    values: Sequence[tuple[Variable, Value]]

    def at_start(self) -> tuple[Floats, Floats]:
        """The states and the inputs of a freshly initialised instance."""
        instances = Instances(self.archive, self.values, 1)
        try:
            if missing := instances.each[0].missing(self.inputs):
                raise ConfigError("file", f"the binary in {self.archive.name} has no function {missing[0]}")
            found = np.array(instances.each[0].get([*self.states, *self.inputs]))
        except CallFailed as error:
            raise ConfigError("file", f"{self.archive.name} cannot be read at its start: {error}") from None
        finally:
            instances.close()
        for variable, value in zip([*self.states, *self.inputs], found, strict=True):
            if not np.isfinite(value):
                raise ConfigError("file", f"in {self.archive.name}, '{variable.name}' starts at {value}")
        return found[: len(self.states)], found[len(self.states) :]


class CoSimulation(Simulation):
    """The instances live from the first step to the last, so a batch that is only checked holds none."""

    switchable = False

    def __init__(self, batch: Batch, wiring: Wiring) -> None:
        super().__init__(batch, batch.model.initial.center, 1)
        if wiring.archive.once_per_process and batch.size > 1:
            raise ConfigError(
                "file",
                f"{wiring.archive.name} allows only one instance per process. "
                "Set batch=1, and training_runs=1 if a detector learns",
            )
        self._wiring = wiring
        self._sample, self._steps = 0, batch.model.sampling.count(batch.horizon) - 1
        self._instances: Instances | None = None
        self._going = list(range(batch.size))
        self._ending: dict[int, str] = {}
        """Why runs end whose last sample is the current one."""

    def advance(self, start: float, end: float, u: Floats) -> None:
        wiring = self._wiring
        if self._instances is None:
            self._instances = Instances(wiring.archive, wiring.values, len(self.state))
        for run, reason in self._ending.items():
            self.stop_run(run, reason)
        self.state, self._ending = self.state.copy(), {}
        point = float(wiring.archive.start + self._sample * exact(self.model.period))
        each, commands, going = self._instances.each, u.tolist(), []
        for run in self._going:
            try:
                if self._step(run, each[run], commands[run], start, point):
                    going.append(run)
            except CallFailed as error:
                self.stop_run(run, f"the FMU's step from {start:.12g} s failed: {error}", failed=True)
        self._going, self._sample = going, self._sample + 1
        if self._sample == self._steps or not going:
            self._instances.close()

    def _step(self, run: int, instance: Instance, command: list[float], start: float, point: float) -> bool:
        """Whether the run goes on. `point` is `start` on the FMU's clock."""
        inputs, states = self._wiring.inputs, self._wiring.states
        if fault := _not_finite(inputs, command):
            self.stop_run(run, f"the FMU's input {fault}", failed=True)
            return False
        values = [(variable, variable.nearest(x)) for variable, x in zip(inputs, command, strict=True)]
        ending = instance.step(values, point, self.model.period)  # the same length each time, to the last bit
        if ending is None:
            state = instance.get(states)
            if fault := _not_finite(states, state):
                raise CallFailed(instance.log.quoted(fault))
            self.state[run] = state
            return True
        when = f"{start + ending.after:.12g} s"
        reason = instance.log.quoted(f"the FMU asked to end at {when}, before the study's `horizon`")
        try:
            state = instance.get(states)
        except CallFailed:
            state = [math.nan] * len(states)
        # Models often end because a limit is passed, so a step cut short must not hide that harm.
        harmed = self._unsafe(np.array(state)) and not self._unsafe(self.state[run])
        if not _not_finite(states, state) and (harmed or not ending.short):
            self.state[run], self._ending[run] = state, reason
        else:
            self.stop_run(run, reason)
        return False

    def _unsafe(self, state: Floats) -> bool:
        return any((region.H @ state < region.h).all() for region in self.model.unsafe)


def _not_finite(variables: Sequence[Variable], values: Sequence[float]) -> str | None:
    if all(map(math.isfinite, values)):
        return None
    return next(f"'{v.name}' is {x}" for v, x in zip(variables, values, strict=True) if not math.isfinite(x))
