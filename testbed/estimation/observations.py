"""What the filters read of `testbed.Observation` and `testbed.Events`, which belong to the engine above."""

from typing import Protocol

from testbed.jit import Floats, Ints


class Events(Protocol):
    @property
    def run(self) -> Ints: ...
    @property
    def event(self) -> Ints: ...


class Observation(Protocol):
    @property
    def measured(self) -> Floats: ...
    @property
    def command(self) -> Floats: ...
    @property
    def events(self) -> Events: ...
