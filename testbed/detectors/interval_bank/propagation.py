"""State propagation (8): the box that holds the next state.

Each entry is the intersection of three bounds: the decomposition function and the affine abstraction of
Corollary 1, from the Jacobian's bounds on the present box, and the sum of each term's exact range.
Where a sensor shows d, all three are taken again with y - C x - v in place of d. That keeps the link between
x and d, which a box forgets.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.detectors.interval_bank.system import Dynamics, Outputs
from testbed.jit import Floats, Ints, kernel
from testbed.model.lure import SIN
from testbed.sets.intervals import STEP_PAD, capped, dot, largest, margin, scaled
from testbed.sets.nonlinear import centred, corners, sin_range, tanh_range


class Scratch(NamedTuple):
    """Room for one call of `propagate`."""

    terms: Floats
    """(terms, 7): the range of each, that of its derivative, the size of its argument, and that's range."""
    known: Floats
    """(terms, 3, 2): an argument and the function's value, at each end of that range and at a point between.
    The rows of the dynamics mostly ask for the same ones."""
    rows: Floats
    """(8, n)."""

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Scratch":
        terms = len(dynamics.H)
        return cls(np.empty((terms, 7)), np.full((terms, 3, 2), np.nan), np.empty((8, len(dynamics.w))))


@kernel
def propagate(
    dynamics: Dynamics,
    outputs: Outputs,
    q: int,
    lower: Floats,
    upper: Floats,
    u: Floats,
    y: Floats,
    substitute: bool,
    scratch: Scratch,
) -> None:
    """Move the x of the box z on by one step of flow q. `u` and `y` are of the sample being left."""
    linear, linear_spread, G, G_spread, H, codes, w, unit, origin = dynamics
    M, v, shown_by = outputs.M, outputs.v, outputs.shown_by
    terms, known, rows = scratch
    n, nz = len(w), len(lower)
    a, least, most, slope, top, bottom = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    x_low, x_high = rows[6], rows[7]
    bounded = True
    for j in range(n):
        x_low[j], x_high[j] = lower[j], upper[j]
        bounded &= upper[j] - lower[j] < math.inf
    for k in range(len(H)):
        low, high, extent = dot(H[k], x_low, x_high)
        ranges = sin_range(low, high) if codes[k] == SIN else tanh_range(low, high)
        terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3] = ranges
        terms[k, 4], terms[k, 5], terms[k, 6] = min(extent, 1 / STEP_PAD), low, high
    for i in range(n):
        # All that does not depend on x or d, and the error of taking each coefficient at its middle.
        known_low = known_high = linear[q, i, -1]
        error, extent = w[i] + linear_spread[q, i, -1], unit[i] + abs(known_low)
        for j in range(nz + len(u)):
            if linear_spread[q, i, j] == 0.0 and (j < nz or linear[q, i, j] == 0.0):
                continue
            low, high = capped(u[j - nz], u[j - nz]) if j >= nz else (lower[j], upper[j])
            if j < n:
                low, high = x_low[j] - origin[j], x_high[j] - origin[j]
            if linear_spread[q, i, j] != 0.0:
                error += linear_spread[q, i, j] * largest(low, high)
            if j >= nz:
                low, high = scaled(linear[q, i, j], low, high)
                known_low, known_high, extent = (
                    known_low + low,
                    known_high + high,
                    extent + largest(low, high),
                )
        terms_low = terms_high = 0.0
        curved = False
        for k in range(len(H)):
            if G[q, i, k] == 0.0 and G_spread[q, i, k] == 0.0:
                continue
            error += G_spread[q, i, k] * largest(terms[k, 0], terms[k, 1])
            extent += (abs(G[q, i, k]) + G_spread[q, i, k]) * (1 + terms[k, 4])
            low, high = scaled(G[q, i, k], terms[k, 0], terms[k, 1])
            terms_low, terms_high, curved = terms_low + low, terms_high + high, curved or G[q, i, k] != 0.0

        best_low, best_high, shown = -math.inf, math.inf, False
        for j in range(n, nz if substitute else n):
            s = shown_by[j - n]
            shown |= linear[q, i, j] != 0.0 and s >= 0 and not math.isnan(y[s])
        for substituted in range(1 + shown):
            for j in range(n):
                a[j] = linear[q, i, j]
            rest_low, rest_high, rest_extent = known_low, known_high, extent
            for j in range(n, nz):
                weight, s = linear[q, i, j], shown_by[j - n]
                if weight == 0.0:
                    continue
                low, high = lower[j], upper[j]
                if substituted and s >= 0 and not math.isnan(y[s]):
                    low, high = capped(y[s] - v[s], y[s] + v[s])
                    for m in range(n):
                        a[m] -= weight * M[s, m]
                low, high = scaled(weight, low, high)
                rest_low, rest_high = rest_low + low, rest_high + high
                rest_extent += largest(low, high)
            low, high, x_extent = dot(a, x_low, x_high)
            low, high = low + terms_low, high + terms_high
            if curved and bounded:
                _gradient(a, G[q, i], H, terms, least, most)
                remainder = corners(least, most, x_high, x_low, top, bottom)
                low = max(low, _value(a, G[q, i], H, codes, terms, known, bottom) - remainder)
                high = min(high, _value(a, G[q, i], H, codes, terms, known, top) + remainder)
                radius = centred(least, most, x_low, x_high, slope)
                for j in range(n):
                    radius += abs(slope[j]) * (x_high[j] - x_low[j]) / 2
                    top[j] = (x_low[j] + x_high[j]) / 2
                if 2 * radius < high - low:  # else it cannot be worth the sines
                    middle = _value(a, G[q, i], H, codes, terms, known, top)
                    low, high = max(low, middle - radius), min(high, middle + radius)
            pad = error + margin(error + rest_extent + x_extent, STEP_PAD)
            best_low = max(best_low, low + rest_low - pad)
            best_high = min(best_high, high + rest_high + pad)
        lower[i], upper[i] = capped(best_low, best_high)


@kernel
def _gradient(a: Floats, g: Floats, H: Floats, terms: Floats, least: Floats, most: Floats) -> None:
    """Bounds on the gradient of a x + g phi(H x)."""
    for j in range(len(a)):
        least[j] = most[j] = a[j]
    for k in range(len(g)):
        if g[k] != 0.0:
            for j in range(len(a)):
                if H[k, j] != 0.0:
                    low, high = scaled(g[k] * H[k, j], terms[k, 2], terms[k, 3])
                    least[j] += low
                    most[j] += high


@kernel
def _value(a: Floats, g: Floats, H: Floats, codes: Ints, terms: Floats, known: Floats, x: Floats) -> float:
    """a x + g phi(H x)."""
    value = 0.0
    for j in range(len(x)):
        value += a[j] * x[j]
    for k in range(len(g)):
        if g[k] != 0.0:
            s = 0.0
            for j in range(len(x)):
                s += H[k, j] * x[j]
            at = 0 if s == terms[k, 5] else 1 if s == terms[k, 6] else 2
            if known[k, at, 0] != s:
                known[k, at, 0], known[k, at, 1] = s, math.sin(s) if codes[k] == SIN else math.tanh(s)
            value += g[k] * known[k, at, 1]
    return value
