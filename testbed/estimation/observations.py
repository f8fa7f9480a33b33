"""What the filters read of `testbed.Observation` and `testbed.Events`, which belong to the engine above."""

from typing import Protocol

from testbed.errors import ConfigError
from testbed.jit import Floats, Ints


class Events(Protocol):
    @property
    def run(self) -> Ints: ...
    @property
    def event(self) -> Ints: ...
    @property
    def time(self) -> Floats: ...


class Observation(Protocol):
    @property
    def time(self) -> float: ...
    @property
    def measured(self) -> Floats: ...
    @property
    def command(self) -> Floats: ...
    @property
    def events(self) -> Events: ...


def require_shapes(seen: Observation, runs: int, sensors: int, inputs: int) -> None:
    """Kernels do not check bounds."""
    if seen.measured.shape != (runs, sensors) or seen.command.shape != (runs, inputs):
        wanted, given = (
            f"{runs, sensors} and {runs, inputs}",
            f"{seen.measured.shape} and {seen.command.shape}",
        )
        raise ConfigError("seen", f"its readings and commands should have the shapes {wanted}, not {given}")
    if len(run := seen.events.run) and not 0 <= run.min() <= run.max() < runs:
        raise ConfigError("seen", f"its events should belong to the runs 0 to {runs - 1}")
