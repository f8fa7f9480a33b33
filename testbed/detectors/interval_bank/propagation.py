"""State propagation (8): the box that holds the next state, for an observer in each lane.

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
from testbed.kernels.lanes import WIDTH, Lanes, Mask, Row, lanes, leading, some, where
from testbed.model.lure import SIN
from testbed.sets.intervals import STEP_PAD, capped, dot, largest, margin, scaled
from testbed.sets.nonlinear import centred, corners, sin_range, tanh_range

LEAST, MOST, FLATTEST, STEEPEST, AT_LOW, AT_HIGH, LOW, HIGH, SIZE, LAST, AT_LAST = range(11)
"""What is kept of a term: its range, that of its derivative, its value at each end of its argument's range,
these ends, the argument's size, and the last other argument that was asked for, with its value."""


class Scratch(NamedTuple):
    """Room for one call of `propagate`."""

    terms: Floats
    """(terms, 11, WIDTH)."""
    rows: Floats
    """(8, n, WIDTH)."""

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Scratch":
        terms = np.zeros((len(dynamics.H), AT_LAST + 1, WIDTH))
        terms[:, LAST] = np.nan
        return cls(terms, np.empty((8, len(dynamics.w), WIDTH)))


@kernel
def propagate(
    dynamics: Dynamics,
    outputs: Outputs,
    q: int,
    lower: Row,
    upper: Row,
    u: Row,
    y: Row,
    substitute: bool,
    scratch: Scratch,
    used: int,
) -> None:
    """Move the x of the box z on by one step of flow q, in the first `used` lanes. `u` and `y` are of the
    sample being left."""
    linear, linear_spread, G, G_spread, H, codes, w, unit, origin = dynamics
    M, v, shown_by = outputs.M, outputs.v, outputs.shown_by
    terms, rows = scratch
    n, nz = len(w), len(lower)
    a, least, most, slope = lanes(rows[0]), lanes(rows[1]), lanes(rows[2]), lanes(rows[3])
    top, bottom, x_low, x_high = lanes(rows[4]), lanes(rows[5]), lanes(rows[6]), lanes(rows[7])
    bounded = leading(used)
    for j in range(n):
        x_low[j], x_high[j] = lower[j], upper[j]
        bounded &= upper[j] - lower[j] < math.inf
    for k in range(len(H)):
        kept, term = terms[k], lanes(terms[k])
        term[LOW], term[HIGH], extent = dot(H[k], x_low, x_high)
        term[SIZE], needed = min(extent, 1 / STEP_PAD), False
        for i in range(n):
            needed |= G[q, i, k] != 0.0 or G_spread[q, i, k] != 0.0
        for lane in range(used if needed else 0):
            ends = kept[LOW, lane], kept[HIGH, lane]
            for entry, value in enumerate(sin_range(*ends) if codes[k] == SIN else tanh_range(*ends)):
                kept[entry, lane] = value
    for i in range(n):
        # All that does not depend on x or d, and the error of taking each coefficient at its middle.
        known_low = known_high = linear[q, i, -1]
        error, extent = w[i] + linear_spread[q, i, -1], unit[i] + abs(linear[q, i, -1])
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
                known_low, known_high = known_low + low, known_high + high
                extent += largest(low, high)
        terms_low = terms_high = 0.0
        curved = False
        for k in range(len(H)):
            if G[q, i, k] == 0.0 and G_spread[q, i, k] == 0.0:
                continue
            term = lanes(terms[k])
            error += G_spread[q, i, k] * largest(term[LEAST], term[MOST])
            extent += (abs(G[q, i, k]) + G_spread[q, i, k]) * (1 + term[SIZE])
            low, high = scaled(G[q, i, k], term[LEAST], term[MOST])
            terms_low, terms_high, curved = terms_low + low, terms_high + high, curved or G[q, i, k] != 0.0

        best_low, best_high, shown = -math.inf, math.inf, False
        for j in range(n, nz if substitute else n):
            shown |= linear[q, i, j] != 0.0 and shown_by[j - n] >= 0
        for substituted in range(1 + shown):
            for j in range(n):
                a[j] = linear[q, i, j]
            rest_low, rest_high, rest_extent = known_low, known_high, extent
            for j in range(n, nz):
                weight, s = linear[q, i, j], shown_by[j - n]
                if weight == 0.0:
                    continue
                low, high = lower[j], upper[j]
                if substituted and s >= 0:
                    read, (y_low, y_high) = y[s] == y[s], capped(y[s] - v[s], y[s] + v[s])
                    low, high = where(read, y_low, low), where(read, y_high, high)
                    for m in range(n):
                        a[m] -= where(read, weight * M[s, m], 0.0)
                low, high = scaled(weight, low, high)
                rest_low, rest_high = rest_low + low, rest_high + high
                rest_extent += largest(low, high)
            low, high, x_extent = _dot(a, x_low, x_high)
            low, high = low + terms_low, high + terms_high
            if curved and some(bounded):
                g = G[q, i]
                _gradient(a, g, H, terms, least, most)
                remainder = corners(least, most, x_high, x_low, top, bottom)
                low = where(
                    bounded, max(low, _value(a, g, H, codes, terms, bottom, bounded) - remainder), low
                )
                high = where(
                    bounded, min(high, _value(a, g, H, codes, terms, top, bounded) + remainder), high
                )
                radius = centred(least, most, x_low, x_high, slope)
                for j in range(n):
                    radius += abs(slope[j]) * (x_high[j] - x_low[j]) / 2
                    top[j] = (x_low[j] + x_high[j]) / 2
                narrower = bounded & (2 * radius < high - low)  # else it cannot be worth the sines
                if some(narrower):
                    middle = _value(a, g, H, codes, terms, top, narrower)
                    low = where(narrower, max(low, middle - radius), low)
                    high = where(narrower, min(high, middle + radius), high)
            pad = error + margin(error + rest_extent + x_extent, STEP_PAD)
            best_low = max(best_low, low + rest_low - pad)
            best_high = min(best_high, high + rest_high + pad)
        lower[i], upper[i] = capped(best_low, best_high)


@kernel
def _dot(a: Row, lower: Row, upper: Row) -> tuple[Lanes, Lanes, Lanes]:
    """`dot`, for weights that differ between the lanes."""
    least = most = magnitude = 0.0
    for j in range(len(a)):
        low = a[j] * where(a[j] > 0, lower[j], where(a[j] < 0, upper[j], 0.0))
        high = a[j] * where(a[j] > 0, upper[j], where(a[j] < 0, lower[j], 0.0))
        least, most, magnitude = least + low, most + high, magnitude + max(-low, high)
    return least, most, magnitude


@kernel
def _gradient(a: Row, g: Floats, H: Floats, terms: Floats, least: Row, most: Row) -> None:
    """Bounds on the gradient of a x + g phi(H x)."""
    for j in range(len(a)):
        least[j] = most[j] = a[j]
    for k in range(len(g)):
        if g[k] != 0.0:
            term = lanes(terms[k])
            for j in range(len(a)):
                if H[k, j] != 0.0:
                    low, high = scaled(g[k] * H[k, j], term[FLATTEST], term[STEEPEST])
                    least[j] += low
                    most[j] += high


@kernel
def _value(a: Row, g: Floats, H: Floats, codes: Ints, terms: Floats, x: Row, wanted: Mask) -> Lanes:
    """a x + g phi(H x), where it is `wanted`. The rows of the dynamics mostly ask for the same arguments."""
    value = 0.0
    for j in range(len(x)):
        value += a[j] * x[j]
    for k in range(len(g)):
        if g[k] != 0.0:
            kept, term, s = terms[k], lanes(terms[k]), 0.0
            for j in range(len(x)):
                s += H[k, j] * x[j]
            phi = where(s == term[LOW], term[AT_LOW], where(s == term[HIGH], term[AT_HIGH], math.nan))
            new = wanted & (phi != phi) & (s != term[LAST])
            if some(new):
                term[LAST], term[AT_LAST] = where(new, s, term[LAST]), where(new, math.nan, term[AT_LAST])
                for lane in range(WIDTH):
                    if math.isnan(kept[AT_LAST, lane]):
                        at = kept[LAST, lane]
                        kept[AT_LAST, lane] = math.sin(at) if codes[k] == SIN else math.tanh(at)
            value += g[k] * where(phi == phi, phi, term[AT_LAST])
    return value
