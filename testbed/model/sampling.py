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
    """The number that a float stands for: 3 * 0.1 is 3/10, and 1 / 30 is one thirtieth."""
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
    """How many periods make up `seconds`, which is finite. Take `math.ceil` or `math.floor` of this for a
    number of samples. It is whole, or a simple fraction, if only rounding speaks against that."""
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
    """The instants at which a plant is sampled: every `period` seconds, or after each of `intervals` in turn.
    The time of a sample is the float nearest to its exact time, so equal instants compare equal."""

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
        """The exact time of the sample with this number, in ticks."""
        cycles, position = divmod(sample, len(self._ticks))
        return cycles * self._cycle + self._ticks[position]

    def time(self, sample: int) -> float:
        return self.tick(sample) / self.ticks_per_second

    def count(self, horizon: float) -> int:
        """The number of samples from time 0 up to and including `horizon`."""
        if self.regular:
            return math.floor(periods(horizon, self.shortest)) + 1
        cycles, rest = divmod(horizon + self.slack(horizon), self._starts[-1])
        return int(cycles) * len(self._ticks) + int(np.searchsorted(self._starts[:-1], rest, "right"))

    def ticks(self, horizon: float) -> Iterator[int]:
        return map(self.tick, range(self.count(horizon)))

    def times(self, horizon: float) -> Floats:
        return np.array([tick / self.ticks_per_second for tick in self.ticks(horizon)])

    def last(self, horizon: float) -> float:
        """The time of the last sample."""
        return self.time(self.count(horizon) - 1)

    def span(self, seconds: float) -> float:
        """A setting in seconds, made exactly the number of regular periods that it stands for."""
        if not self.regular or seconds == math.inf:
            return seconds
        return float(periods(seconds, self.shortest) * exact(self.shortest))

    def slack(self, time: float) -> float:
        """How far a computed time may lie from the sample at `time` and still be that sample's."""
        return max(self._slack, _ROUNDING * time)

    def tidy(self, times: ArrayLike) -> Floats:
        """Computed times without their rounding error: a sample's own time for those within its slack, and
        whole nanoseconds for the others (finer, for periods below 1e-5 s)."""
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
