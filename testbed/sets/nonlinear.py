"""Bounds on a nonlinear function over a box. The caller adds the margin for rounding.

Where the gradient has known bounds, there are two. A decomposition function f_d(x, y) rises with x, falls
with y and equals f where x = y, so on the box [lower, upper]

    f_d(lower, upper) <= f <= f_d(upper, lower).

A parallel affine abstraction puts f between two parallel planes. These are equation (5) and Proposition 2 of
Khajenejad, Jin and Yong, "Resilient Interval Observer for Simultaneous Estimation of States, Modes and Attack
Policies".
"""

import math

from testbed.jit import Floats, kernel
from testbed.kernels.lanes import where
from testbed.sets.intervals import largest


@kernel
def corners(least: Floats, most: Floats, x: Floats, y: Floats, z: Floats, opposite: Floats) -> float:
    """One row of (5), for a gradient within [least, most]. Writes two corners and returns the remainder c in
    f_d(x, y) = f(z) + c and f_d(y, x) = f(opposite) - c."""
    remainder = 0.0
    for j in range(len(x)):
        rising = least[j] + most[j] >= 0
        z[j], opposite[j] = where(rising, x[j], y[j]), where(rising, y[j], x[j])
        remainder += max(where(rising, -least[j], most[j]), 0.0) * (x[j] - y[j])
    return remainder


@kernel
def centred(least: Floats, most: Floats, lower: Floats, upper: Floats, slope: Floats) -> float:
    """One row of an abstraction in closed form, for a gradient within [least, most]. Writes the slope and
    returns the e in |f(x) - f(c) - slope (x - c)| <= e, where c is the middle of the box."""
    error = 0.0
    for j in range(len(lower)):
        slope[j] = (least[j] + most[j]) / 2
        error += (most[j] - least[j]) * (upper[j] - lower[j]) / 4
    return error


@kernel
def tanh_range(low: float, high: float) -> tuple[float, ...]:
    """The exact range of tanh on [low, high], that of its derivative, and its values at both ends."""
    a, b = math.tanh(low), math.tanh(high)
    return a, b, 1 - largest(a, b) ** 2, 1 - max(a, -b, 0.0) ** 2, a, b


@kernel
def sin_range(low: float, high: float) -> tuple[float, ...]:
    """The same for sin. Where the ends do not matter, their values are NaN."""
    if high - low >= 2 * math.pi or largest(low, high) > 1e9:
        return -1.0, 1.0, -1.0, 1.0, math.nan, math.nan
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
    return least, most, flattest, steepest, a, b
