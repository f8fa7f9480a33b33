"""What a detector can promise about an attack, as data that each run is checked against."""

import math
from dataclasses import dataclass
from typing import overload

import numpy as np

from testbed.errors import TestbedError
from testbed.jit import Floats
from testbed.model import Model


class NoGuarantee(TestbedError):
    """Nothing can be promised. The message completes the sentence "There is no guarantee, because ..."."""


@dataclass(frozen=True)
class Offset:
    """An attack that adds sign * magnitude * profile(seconds since its start) to some signals. The magnitude
    itself is left out: it is what a guarantee bounds.

    key       the attack's key that holds the magnitude, such as size or slope
    unit      the magnitude's unit
    rise      seconds until the profile reaches 1: 0 for a step, inf for a ramp, whose profile is the time
    earliest  the range of the start. The first attacked sample comes less than one period after the start
    lasts     the seconds for which it can stay active within a run
    """

    key: str
    unit: str
    sign: int
    sensors: tuple[str, ...]
    actuators: tuple[str, ...]
    rise: float
    earliest: float
    latest: float
    lasts: float

    @overload
    def profile(self, elapsed: float) -> float: ...
    @overload
    def profile(self, elapsed: Floats) -> Floats: ...
    def profile(self, elapsed: float | Floats) -> float | Floats:
        if self.rise == math.inf:
            return np.maximum(elapsed, 0.0)
        return np.clip(elapsed / self.rise, 0.0, 1.0) if self.rise else np.heaviside(elapsed, 1.0)

    def on_sensors(self, model: Model) -> Floats:
        """What a magnitude of 1 adds to each sensor at a profile of 1."""
        return np.array([float(self.sign * (s.name in self.sensors)) for s in model.sensors])

    def on_actuators(self, model: Model) -> Floats:
        return np.array([float(self.sign * (s.name in self.actuators)) for s in model.inputs])


@dataclass(frozen=True)
class Promise:
    """An alarm comes between the attack's start and `within` seconds after an occasion.

    The occasion is each true `event` that happens at least `after` seconds after the start. Without an event
    it is the first sample that late, or with `recurring` each of them. The attack must stay active until
    the deadline. With `modes`, the true mode must be among these numbers from the sample before the occasion
    until the deadline.
    """

    event: str | None = None
    after: float = 0.0
    within: float = 0.0
    modes: frozenset[int] | None = None
    recurring: bool = False


@dataclass(frozen=True)
class Guarantee:
    """Each of `promises` holds for every attack whose magnitude exceeds `magnitude`.

    by           the promises in words, such as "at the event sensor_1"
    assumptions  what they rest on, beyond a true model and noise within its bounds
    details      further results in words, such as the magnitude in each mode
    """

    magnitude: float
    promises: tuple[Promise, ...]
    by: str
    assumptions: tuple[str, ...] = ()
    details: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.magnitude < math.inf or not self.promises:
            raise NoGuarantee("no magnitude makes an alarm certain")
