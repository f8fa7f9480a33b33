"""What a detector can promise about an attack, as data that each run is checked against."""

import math
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from testbed.errors import TestbedError
from testbed.jit import Floats
from testbed.model import Model


class NoGuarantee(TestbedError):
    """Raised by `Detector.guarantee` or `Attack.offset` when nothing can be promised.

    The study goes on and reports the reason. Write the message so that it completes the sentence "There is no
    guarantee, because ...".
    """


@dataclass(frozen=True)
class Offset:
    """A bias or a ramp, in the form in which guarantees are stated.

    The attack adds `sign * magnitude * profile(seconds since its start)` to some signals. The magnitude
    itself is left out, since it is what a guarantee bounds.

    Attributes:
        key: The attack's key that holds the magnitude, such as "size" or "slope".
        unit: The magnitude's unit.
        sign: 1 or -1.
        sensors: The names of the attacked sensors.
        actuators: The names of the attacked inputs.
        rise: Seconds until the profile reaches 1. It is 0 for a step, and inf for a ramp, whose profile is
            the time itself.
        earliest: The earliest start, in seconds. The first attacked sample comes less than one period after
            the start.
        latest: The latest start, in seconds.
        lasts: The seconds for which it can stay active within a run.

    Examples:
        >>> from attacks import Ramp
        >>> from plants import TrainGate
        >>> offset = Ramp(slope=-0.02, start=10).offset(TrainGate().model(), horizon=60)
        >>> offset.sensors, offset.unit, offset.sign, offset.lasts
        (('position',), 'm/s', -1, 50.0)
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
        """Give the attack's shape in time.

        Args:
            elapsed: Seconds since the start: a number, or an array of any shape.

        Returns:
            For each, the factor on the magnitude. It is 0 before the start.
        """
        return rising(elapsed, self.rise)

    def on_sensors(self, model: Model) -> Floats:
        """Give the attack's direction among the sensors.

        Args:
            model: The plant's model.

        Returns:
            (sensors,): `sign` for each attacked sensor, and 0 for the others.
        """
        return np.array([float(self.sign * (s.name in self.sensors)) for s in model.sensors])

    def on_actuators(self, model: Model) -> Floats:
        """Give the attack's direction among the inputs.

        Args:
            model: The plant's model.

        Returns:
            (inputs,): `sign` for each attacked input, and 0 for the others.
        """
        return np.array([float(self.sign * (s.name in self.actuators)) for s in model.inputs])


def rising(elapsed: Any, rise: float) -> Any:
    """`Offset.profile`, for this `rise`."""
    if rise == math.inf:
        return np.maximum(elapsed, 0.0)
    return np.clip(elapsed / rise, 0.0, 1.0) if rise else np.heaviside(elapsed, 1.0)


@dataclass(frozen=True)
class Promise:
    """The deadline of a guarantee: an alarm comes between the attack's start and this deadline.

    The deadline lies `within` seconds after a reference time. That is the first sample at least `after`
    seconds after the start, or with `event`, each time that the event happens so late. The attack must stay
    active until the deadline.

    Attributes:
        event: The name of a true event, observable or not.
        after: Seconds after the attack's start before which no reference time counts.
        within: Seconds from the reference time to the deadline.
        modes: Mode numbers. If given, the promise holds only where the true mode is among them from the
            sample before the reference time until the deadline.
        recurring: Without an event: every late enough sample is a reference time, and not just the first.
    """

    event: str | None = None
    after: float = 0.0
    within: float = 0.0
    modes: frozenset[int] | None = None
    recurring: bool = False


@dataclass(frozen=True)
class Guarantee:
    """A detector's statement that every attack above some magnitude raises an alarm by a deadline.

    Attributes:
        magnitude: The promises hold for any larger magnitude. It has the unit of the `Offset`.
        promises: The deadlines, at least one. Each of them holds.
        by: The deadlines in words, such as "at the event sensor_1".
        assumptions: What they rest on, in words, beyond a true model and noise within its bounds.
        details: Further results in words, such as the magnitude in each mode.

    Raises:
        NoGuarantee: If the magnitude is negative or not finite, or there is no promise.

    Examples:
        Any offset above 0.4 is detected within two seconds of its start:

        >>> from testbed import Guarantee, Promise
        >>> Guarantee(0.4, (Promise(within=2.0),), by="within 2 s").promises[0].within
        2.0
    """

    magnitude: float
    promises: tuple[Promise, ...]
    by: str
    assumptions: tuple[str, ...] = ()
    details: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.magnitude < math.inf or not self.promises:
            raise NoGuarantee("no magnitude makes an alarm certain")
