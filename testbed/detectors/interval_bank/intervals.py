"""Scalar intervals. A lower end is never +inf and an upper end never -inf, so sums are never NaN."""

import math

from testbed.jit import kernel
from testbed.model.lure import SIN

ROUNDING = 1e-12
"""Every bound gives way by this share of the terms that were summed for it, and of its natural scale."""
HUGE = 1e100


@kernel
def scaled(weight: float, low: float, high: float) -> tuple[float, float]:
    if weight == 0.0:
        return 0.0, 0.0
    return (weight * low, weight * high) if weight > 0 else (weight * high, weight * low)


@kernel
def size(low: float, high: float) -> float:
    return max(-low, high)


@kernel
def tamed(low: float, high: float) -> tuple[float, float]:
    """The interval, widened until no product with it can overflow."""
    return min(low, HUGE) if low >= -HUGE else -math.inf, max(high, -HUGE) if high <= HUGE else math.inf


@kernel
def phi(code: int, s: float) -> float:
    return math.sin(s) if code == SIN else math.tanh(s)


@kernel
def ranges(code: int, low: float, high: float) -> tuple[float, float, float, float]:
    """The exact range of phi on [low, high], then that of its derivative."""
    if code != SIN:
        a, b = math.tanh(low), math.tanh(high)
        return a, b, 1 - size(a, b) ** 2, 1 - max(a, -b, 0.0) ** 2
    if high - low >= 2 * math.pi or size(low, high) > 1e9:
        return -1.0, 1.0, -1.0, 1.0
    a, b, da, db = math.sin(low), math.sin(high), math.cos(low), math.cos(high)
    least, most, flattest, steepest = min(a, b), max(a, b), min(da, db), max(da, db)
    for quarter in range(math.ceil(low / (math.pi / 2)), math.floor(high / (math.pi / 2)) + 1):
        if quarter % 4 == 0:
            steepest = 1.0
        elif quarter % 4 == 1:
            most = 1.0
        elif quarter % 4 == 2:
            flattest = -1.0
        else:
            least = -1.0
    return least, most, flattest, steepest
