"""Seconds as counts of samples.

A float cannot hold 0.1 or 1/30, and 3 * 0.1 is not 0.3. So a setting in seconds is first turned into a number
of sample periods, and that number decides which samples a window, a delay or a controller covers.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from testbed.jit import Floats

SHORTEST_PERIOD = 1e-7
"""In seconds."""

_ROUNDING = 1e-12
"""The relative error of a time that has been through some arithmetic."""


@functools.lru_cache(maxsize=1024)
def exact(seconds: float) -> Fraction:
    """Find the fraction that a float stands for, so that times can be compared and added without rounding.

    Args:
        seconds: A finite time.

    Examples:
        >>> from testbed.toolkit import exact
        >>> exact(3 * 0.1), exact(1 / 30)
        (Fraction(3, 10), Fraction(1, 30))
    """
    value, denominator = Fraction(seconds), 10**4 * math.ceil(1 / (abs(seconds) or 1))
    for simple in (
        Fraction(f"{seconds:.12g}"),
        value.limit_denominator(denominator),
    ):
        if abs(simple - value) <= 1e-14 * abs(value):
            return simple
    return value


@functools.lru_cache(maxsize=1024)
def periods(seconds: float, period: float) -> Fraction:
    """Count how many periods make up a time. Use it in place of `seconds / period`.

    Args:
        seconds: A finite time.
        period: The sample period, in seconds.

    Returns:
        The count. It is whole, or a simple fraction, if only rounding speaks against that. Take `math.ceil`
        or `math.floor` of it for a number of samples.

    Examples:
        >>> from testbed.toolkit import periods
        >>> 0.3 / 0.1, periods(0.3, 0.1)
        (2.9999999999999996, Fraction(3, 1))
    """
    count = exact(seconds) / exact(period)
    for simple in (Fraction(round(count)), count.limit_denominator(16)):
        doubt = min(_doubt(seconds) + simple * _doubt(period), period / 100 / simple.denominator**2)
        if abs(simple - count) * period <= doubt:
            return simple
    return count


def _doubt(seconds: float) -> float:
    """A number with six digits or more, such as 0.0333333, is taken to be rounded in its last one."""
    _, digits, exponent = Decimal(f"{seconds:.12g}").normalize().as_tuple()
    return max(_ROUNDING * seconds, 10.0 ** int(exponent) / 2 if len(digits) >= 6 else 0.0)


class Sampling:
    """The instants at which a plant is sampled. Get it as `model.sampling`.

    Sample 0 is at time 0. The time of a sample is the float nearest to its exact time, so equal instants
    compare equal. All times are in seconds.

    Args:
        period: The time between two samples.
        intervals: In its place, the times from each sample to the next, repeated without end.

    Attributes:
        shortest: The shortest time between two samples.
        regular: Whether all those times are equal.
        ticks_per_second: The rate of a clock on whose ticks all samples fall.

    Examples:
        >>> from testbed.model import Sampling
        >>> Sampling(0.1).times(horizon=0.3).tolist()
        [0.0, 0.1, 0.2, 0.3]
    """

    def __init__(self, period: float, intervals: Sequence[float] | None = None) -> None:
        self.period = period
        steps = [exact(step) for step in intervals or [period]]
        self.shortest, self.regular = float(min(steps)), len(set(steps)) == 1
        self.ticks_per_second = math.lcm(exact(period).denominator, *(step.denominator for step in steps))
        *self._ticks, self._cycle = accumulate((int(s * self.ticks_per_second) for s in steps), initial=0)
        self._starts = np.array([tick / self.ticks_per_second for tick in (*self._ticks, self._cycle)])
        self._decimals = max(9, 4 - math.floor(math.log10(self.shortest)))
        self._slack, tick = 10.0**-self._decimals / 2, 1 / self.ticks_per_second
        if not self.regular and tick <= min(
            1e-6, self.shortest / 50
        ):  # time stamps, rounded in their last digit
            self._slack = max(self._slack, 1.01 * tick)

    def tick(self, sample: int) -> int:
        """Give the exact time of the sample numbered `sample`, in ticks."""
        cycles, position = divmod(sample, len(self._ticks))
        return cycles * self._cycle + self._ticks[position]

    def time(self, sample: int) -> float:
        """Give the time of the sample numbered `sample`."""
        return self.tick(sample) / self.ticks_per_second

    def count(self, horizon: float) -> int:
        """Count the samples from time 0 up to and including `horizon`."""
        if self.regular:
            return math.floor(periods(horizon, self.shortest)) + 1
        cycles, rest = divmod(horizon + self.slack(horizon), self._starts[-1])
        return int(cycles) * len(self._ticks) + int(np.searchsorted(self._starts[:-1], rest, "right"))

    def ticks(self, horizon: float) -> Iterator[int]:
        """Go through the exact times of all samples up to and including `horizon`, in ticks."""
        return map(self.tick, range(self.count(horizon)))

    def times(self, horizon: float) -> Floats:
        """Give the times (samples,) of all samples up to and including `horizon`."""
        return np.array([tick / self.ticks_per_second for tick in self.ticks(horizon)])

    def last(self, horizon: float) -> float:
        """Give the time of the last sample up to and including `horizon`."""
        return self.time(self.count(horizon) - 1)

    def span(self, seconds: float) -> float:
        """Turn a duration of `seconds` into exactly the number of periods that it stands for.

        With irregular sampling it is left as it is.
        """
        if not self.regular or seconds == math.inf:
            return seconds
        return float(periods(seconds, self.shortest) * exact(self.shortest))

    def slack(self, time: float) -> float:
        """Say how far a computed time may lie from the sample at `time` and still count as that sample's."""
        return max(self._slack, _ROUNDING * time)

    def tidy(self, times: ArrayLike) -> Floats:
        """Remove the rounding error from computed times.

        Args:
            times: An array of any shape.

        Returns:
            A sample's own time for those within its `slack`, and whole nanoseconds for the others (finer, for
            periods below 1e-5 s).
        """
        times = np.asarray(times, dtype=float)
        tidied = np.array(times.round(self._decimals))
        with np.errstate(invalid="ignore"):
            slack = np.maximum(self.slack(0.0), _ROUNDING * np.abs(times))
            cycles, rest = np.divmod(times + slack, self._starts[-1])
            position = np.searchsorted(self._starts[:-1], rest, "right") - 1
            near = rest - self._starts[position] <= 2 * slack
        samples, which = np.unique((cycles * len(self._ticks) + position)[near], return_inverse=True)
        tidied[near] = np.array([self.time(int(sample)) for sample in samples])[which]
        return tidied
