"""Parallel affine abstractions, A x + lower <= f(x) <= A x + upper on a box, of any function whose Jacobian
has known bounds.

Proposition 2 and Corollary 1 of the paper named in `decomposition`. The caller covers rounding errors.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, TestbedError
from testbed.jit import Floats, kernel
from testbed.sets.box import Box
from testbed.sets.decomposition import Function, decomposition, jacobian_bounds

MOST_POINTS = 100_000


class Abstraction(NamedTuple):
    A: Floats
    lower: Floats
    upper: Floats

    def over(self, box: Box) -> tuple[Floats, Floats]:
        """The bounds on f in `box` (Proposition 1)."""
        return self.lower - box.support(-self.A), self.upper + box.support(self.A)


@kernel
def centred(least: Floats, most: Floats, lower: Floats, upper: Floats, slope: Floats) -> float:
    """One row of an abstraction in closed form, for a gradient within [least, most]. Writes the slope and
    returns the e in |f(x) - f(c) - slope (x - c)| <= e, where c is the middle of the box."""
    error = 0.0
    for j in range(len(lower)):
        slope[j] = (least[j] + most[j]) / 2
        error += (most[j] - least[j]) * (upper[j] - lower[j]) / 4
    return error


def abstraction(f: Function, least: ArrayLike, most: ArrayLike, box: Box, points: int = 2) -> Abstraction:
    """The linear program (2) for each row of f, on a grid of `points` per axis; 2 gives the vertices.

    Within a cell, f is no further from the interpolation of its corners than sigma, the error of `centred`.
    """
    from scipy.optimize import linprog

    low, high = jacobian_bounds(least, most)
    n = len(box)
    if not box.bounded or low.shape[1] != n:
        raise ConfigError(
            "box", f"should be bounded, with one side per column of the Jacobian, {low.shape[1]}"
        )
    if points < 2 or points**n > MOST_POINTS:
        raise ConfigError("points", f"should be at least 2, and give at most {MOST_POINTS} points in all")
    grid = np.array(list(itertools.product(*np.linspace(box.lower, box.upper, points).T)))
    values = np.array([np.atleast_1d(f(x)) for x in grid], dtype=float)
    if values.shape[1] != len(low) or not np.isfinite(values).all():
        raise ConfigError("f", f"should give one finite value per row of the Jacobian, {len(low)}")
    # The solver's tolerances are absolute, so it sees the box and each row's values with a size of 1.
    ones, zeros, radius = np.ones((len(grid), 1)), np.zeros((len(grid), 1)), box.radius + (box.radius == 0)
    offsets = (grid - box.center) / radius
    between = np.block([[offsets, ones, zeros], [-offsets, zeros, -ones]])
    A, sigma, cell = np.empty(low.shape), np.empty(len(low)), 2 * box.radius / (points - 1)
    for i, row in enumerate(values.T):
        sigma[i] = centred(low[i], high[i], np.zeros(n), cell, A[i])
        heights = (row - row.min()) / (np.ptp(row) or 1.0)
        best = linprog([*np.zeros(n), -1, 1], between, np.append(heights, -heights), bounds=(None, None))
        if not best.success:
            raise TestbedError(f"the abstraction's linear program failed: {best.message}")
        A[i] = best.x[:n] * np.ptp(row) / radius
    errors = values - grid @ A.T  # from the slopes alone, so the solver's tolerance does not matter
    return Abstraction(A, errors.min(axis=0) - sigma, errors.max(axis=0) + sigma)


def enclosure(f: Function, least: ArrayLike, most: ArrayLike, box: Box, points: int = 2) -> Box:
    """Corollary 1: the tighter of the decomposition function's and the abstraction's bounds on f in `box`."""
    lower, upper = abstraction(f, least, most, box, points).over(box)
    f_d = decomposition(f, least, most)
    lower, upper = np.maximum(lower, f_d(box.lower, box.upper)), np.minimum(upper, f_d(box.upper, box.lower))
    return Box(np.minimum(lower, upper), np.maximum(lower, upper))  # on a point, rounding can cross them
