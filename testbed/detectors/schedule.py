"""An offset as regular samples see it, for guarantees that are proved sample by sample."""

from typing import NamedTuple

import numpy as np

from testbed.engine.clock import TICKS_PER_SECOND, ticks
from testbed.engine.guarantee import Guarantee, Offset, Promise
from testbed.jit import Floats

HASTE = 1.02
"""A guarantee gives up this factor of its magnitude for an earlier deadline."""


class Schedule(NamedTuple):
    period: float
    first: int
    """The first attacked sample has a number from `first` to `last`."""
    last: int
    low: Floats
    """(samples,): bounds on the profile, from that sample on."""
    high: Floats

    def promised(self, magnitude: float, wait: int, assumptions: tuple[str, ...], *details: str) -> Guarantee:
        """For an alarm at most `wait` samples after the first attacked one."""
        within = wait * self.period
        by = f"within {within:.6g} s of the first attacked sample" if wait else "at the first attacked sample"
        return Guarantee(magnitude, (Promise(within=within),), by, assumptions, details)


def schedule(offset: Offset, period: float, most: int) -> Schedule:
    """With the samples for which the attack can last, or the first `most` of them."""
    step, earliest, latest = ticks(period), ticks(offset.earliest), ticks(offset.latest)
    early, late = (-earliest % step,) * 2 if earliest == latest else (0, step)
    count = -((late - ticks(min(offset.lasts, (most + 1) * period))) // step)
    since = step * np.arange(min(max(count, 1), most), dtype=float)
    low, high = (offset.profile((since + phase) / TICKS_PER_SECOND) for phase in (early, late))
    return Schedule(step / TICKS_PER_SECOND, -(-earliest // step), -(-latest // step), low, high)
