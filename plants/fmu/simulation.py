"""A batch of runs as one FMU instance each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plants.fmu.archive import Archive, Variable
from plants.fmu.instances import Instance, Instances, Value
from testbed import Batch, ConfigError, Simulation
from testbed.jit import Floats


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
            found = np.array(instances.each[0].get([*self.states, *self.inputs]))
        except Exception as error:
            instances.each[0].failed(error)
            raise ConfigError("file", f"{self.archive.name} cannot be read at its start: {error}") from None
        finally:
            instances.close()
        for variable, value in zip([*self.states, *self.inputs], found, strict=True):
            if not np.isfinite(value):
                raise ConfigError("file", f"in {self.archive.name}, '{variable.name}' starts at {value}")
        return found[: len(self.states)], found[len(self.states) :]


class CoSimulation(Simulation):
    """The instances live from the first step to the last, so a batch that is only checked holds none.
    A run whose step fails has the state NaN from then on, which the engine reports as diverged."""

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
        self._last = batch.model.sampling.last(batch.horizon)
        self._instances: Instances | None = None
        self._going = list(range(batch.size))

    def advance(self, start: float, end: float, u: Floats) -> None:
        if self._instances is None:
            self._instances = Instances(self._wiring.archive, self._wiring.values, len(self.state))
        length = self.model.period  # end - start would differ in its last bits from step to step
        each, commands = self._instances.each, u.tolist()
        state = np.full_like(self.state, np.nan)
        for run in self._going:
            if all(map(math.isfinite, commands[run])):
                state[run] = self._stepped(each[run], start, length, commands[run])
        self.state, self._going = state, np.flatnonzero(np.isfinite(state).all(axis=1)).tolist()
        if end >= self._last or not self._going:
            self._instances.close()

    def _stepped(
        self, instance: Instance, start: float, length: float, u: list[float]
    ) -> list[float] | float:
        from fmpy.fmi1 import FMICallException

        try:
            instance.set(zip(self._wiring.inputs, u, strict=True))
            return instance.get(self._wiring.states) if instance.step(start, length) else np.nan
        except FMICallException as error:
            instance.failed(error)
            return np.nan
