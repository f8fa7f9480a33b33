"""Exact time, and a fixed order within an instant."""

from collections.abc import Callable, Generator, Iterable
from enum import IntEnum

import simpy
from simpy.events import EventPriority

from testbed.errors import no_exit


class Stage(IntEnum):
    """Within one instant, stages run in this order. They are SimPy priorities, above its own 0 and 1."""

    PLANT = 2
    """With its sensors."""
    CONTROLLER = 3
    DETECTORS = 4
    """With the actuators before them."""


class _Wait(simpy.Event):
    """A timeout with a priority. SimPy's own fire in the order of insertion, which depends on periods."""

    def __init__(self, env: simpy.Environment, delay: float, stage: Stage) -> None:
        super().__init__(env)
        self._ok, self._value = True, None
        env.schedule(self, EventPriority(stage), delay)


class Clock:
    """Calls each scheduled action at its instants, which are whole ticks, with the time in seconds."""

    def __init__(self, ticks_per_second: int) -> None:
        self._ticks_per_second = ticks_per_second
        self._env = simpy.Environment()
        self._stopped = False
        self._error: BaseException | None = None

    def schedule(self, stage: Stage, instants: Iterable[int], *actions: Callable[[float], None]) -> None:
        """Several actions follow each other directly, and share the cost of one event."""

        def process() -> Generator[simpy.Event, None, None]:
            for instant in instants:
                yield _Wait(self._env, instant - self._env.now, stage)
                time = instant / self._ticks_per_second
                try:
                    for action in actions:
                        if not self._stopped:
                            action(time)
                except BaseException as error:  # SimPy would raise a copy, which not every class survives
                    self._error, self._stopped = error, True

        self._env.process(process())

    def run_through(self, instant: int) -> bool:
        """Do all that is due up to `instant`, that included. Returns whether the clock still runs."""
        while not self._stopped and self._env.peek() <= instant:
            self._env.step()
        if self._error is not None:
            with no_exit():
                raise self._error
        return not self._stopped

    def stop(self) -> None:
        self._stopped = True
