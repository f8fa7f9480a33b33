"""Time in whole ticks, and a fixed order within an instant."""

from collections.abc import Callable, Generator, Iterable, Sequence
from enum import IntEnum
from itertools import accumulate, cycle, takewhile

import simpy
from simpy.events import EventPriority

from testbed.model import Model

TICKS_PER_SECOND = 10**9


def ticks(seconds: float) -> int:
    return round(seconds * TICKS_PER_SECOND)


def periodic(period: float, horizon: float) -> range:
    """The ticks 0, period, 2 period, ... up to and including the horizon."""
    step = max(ticks(period), 1)
    rounding = ticks(horizon) // step  # each step is off by less than a tick
    return range(0, ticks(horizon) + min(rounding, step // 2) + 1, step)


def sample_instants(model: Model, horizon: float) -> Sequence[int]:
    """The ticks at which the plant is sampled."""
    if not model.intervals:
        return periodic(model.period, horizon)
    instants, last = accumulate(cycle(map(ticks, model.intervals)), initial=0), ticks(horizon + 1e-6)
    return list(takewhile(lambda instant: instant <= last, instants))


class Stage(IntEnum):
    """Within one instant, stages run in this order. They are SimPy priorities, above its own 0 and 1."""

    PLANT = 2
    SENSORS = 3
    CONTROLLER = 4
    ACTUATORS = 5
    DETECTORS = 6


class _Wait(simpy.Event):
    """A timeout with a priority. SimPy's own fire in the order of insertion, which depends on periods."""

    def __init__(self, env: simpy.Environment, delay: float, stage: Stage) -> None:
        super().__init__(env)
        self._ok, self._value = True, None
        env.schedule(self, EventPriority(stage), delay)


class Clock:
    """Calls each scheduled action at its instants, with the time in seconds."""

    def __init__(self) -> None:
        self._env = simpy.Environment()
        self._stopped = False

    def schedule(self, stage: Stage, instants: Iterable[int], action: Callable[[float], None]) -> None:
        def process() -> Generator[simpy.Event, None, None]:
            for instant in instants:
                yield _Wait(self._env, instant - self._env.now, stage)
                if self._stopped:
                    return
                action(instant / TICKS_PER_SECOND)

        self._env.process(process())

    def run(self) -> None:
        self._env.run()

    def stop(self) -> None:
        self._stopped = True
