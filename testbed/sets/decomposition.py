"""Decomposition functions: bounds over a box on any function whose Jacobian has known bounds.

f_d(x, y) rises with x, falls with y and equals f where x = y, so on the box [lower, upper]

    f_d(lower, upper) <= f <= f_d(upper, lower).

Equation (5) of Khajenejad, Jin and Yong, "Resilient Interval Observer for Simultaneous Estimation of States,
Modes and Attack Policies". Rounding errors are the caller's to cover.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError
from testbed.jit import Floats, kernel

Function = Callable[[Floats], ArrayLike]
"""Maps one point (n,) to its value (m,)."""


@kernel
def corners(least: Floats, most: Floats, x: Floats, y: Floats, z: Floats, opposite: Floats) -> float:
    """One row of (5), for a gradient within [least, most]. Writes two corners and returns the remainder c in
    f_d(x, y) = f(z) + c and f_d(y, x) = f(opposite) - c."""
    remainder = 0.0
    for j in range(len(x)):
        if least[j] + most[j] >= 0:
            z[j], opposite[j] = x[j], y[j]
            remainder += max(-least[j], 0.0) * (x[j] - y[j])
        else:
            z[j], opposite[j] = y[j], x[j]
            remainder += max(most[j], 0.0) * (x[j] - y[j])
    return remainder


def decomposition(f: Function, least: ArrayLike, most: ArrayLike) -> Callable[[ArrayLike, ArrayLike], Floats]:
    """f_d, for a Jacobian (m, n) within [least, most] on the box that x and y span."""
    low, high = jacobian_bounds(least, most)

    def f_d(x: ArrayLike, y: ArrayLike) -> Floats:
        first, second = (np.array(point, dtype=float, ndmin=1) for point in (x, y))
        if not first.shape == second.shape == low.shape[1:]:
            raise ConfigError("", f"x and y should have one entry per column of the Jacobian, {low.shape[1]}")
        values = np.empty(len(low))
        for i in range(len(low)):
            z, opposite = np.empty((2, len(first)))
            values[i] = corners(low[i], high[i], first, second, z, opposite) + np.atleast_1d(f(z))[i]
        return values

    return f_d


def jacobian_bounds(least: ArrayLike, most: ArrayLike) -> tuple[Floats, Floats]:
    """Both as checked matrices."""
    low, high = (np.array(bound, dtype=float, ndmin=2, order="C") for bound in (least, most))
    if low.shape != high.shape or not np.all(np.isfinite(low) & np.isfinite(high) & (low <= high)):
        raise ConfigError("", "a Jacobian's bounds should be finite matrices of one shape, the least first")
    return low, high
