"""Learning the policy (9), and bounding d with it (10).

A datum says that the policy at a point lies between two values. With the Lipschitz constant L, each value is
the tip of a cone that the policy stays below or above. The known samples are exact and shared by all
observers. For the data that an observer gathers, the range is cut into cells, and each cell keeps its lowest
upper tip and its highest lower tip, so memory does not grow. Nothing is claimed outside the range.

Only upper bounds are coded: the lower bound of the policy is minus the upper bound of its negative.
"""

import math
from typing import NamedTuple

from testbed.jit import Floats, kernel
from testbed.sets.intervals import STEP_PAD, margin

WHERE, TIP = range(2)
"""A channel's memory is (cells, 2, 2): by cell, then the policy or its negative, then these."""


class Prior(NamedTuple):
    values: Floats
    """The policy at evenly spaced points from -reach to reach. There may be none."""
    reach: float
    lipschitz: float


@kernel
def policy_bounds(prior: Prior, memory: Floats, low: float, high: float, around: int) -> tuple[float, float]:
    """Bounds on the policy over [low, high], from the known samples and from the cells no further than
    `around` from those that it touches."""
    values, reach, L = prior
    if low < -reach or high > reach:
        return -math.inf, math.inf
    above = below = math.inf
    if len(values) > 0:
        gaps, above, below = len(values) - 1, -math.inf, -math.inf
        step = 2 * reach / gaps
        for k in range(_cell(low, reach, gaps), _cell(high, reach, gaps) + 1):
            start = k * step - reach
            a, b = max(low - start, 0.0), min(high - start, step)
            above = max(above, _ridge(values[k], values[k + 1], step, L, a, b))
            below = max(below, _ridge(-values[k], -values[k + 1], step, L, a, b))
    cells = len(memory)
    if cells > 0:
        middle, radius = (low + high) / 2, (high - low) / 2
        first, last = _cell(low, reach, cells) - around, _cell(high, reach, cells) + around
        for k in range(max(first, 0), min(last + 1, cells)):
            above = min(above, memory[k, 0, TIP] + L * (abs(middle - memory[k, 0, WHERE]) + radius))
            below = min(below, memory[k, 1, TIP] + L * (abs(middle - memory[k, 1, WHERE]) + radius))
    pad = margin(L * reach + abs(above) + abs(below), STEP_PAD)
    return -below - pad, above + pad


@kernel
def learn(prior: Prior, memory: Floats, low: float, high: float, d_low: float, d_high: float) -> None:
    """Take in that the policy is within [d_low, d_high] somewhere in [low, high]."""
    if len(memory) > 0 and -prior.reach <= low and high <= prior.reach:
        middle, epsilon = (low + high) / 2, prior.lipschitz * (high - low) / 2
        k = _cell(middle, prior.reach, len(memory))
        for side, tip in enumerate((d_high + epsilon, epsilon - d_low)):
            if tip < memory[k, side, TIP]:
                memory[k, side, WHERE], memory[k, side, TIP] = middle, tip


@kernel
def forget(memory: Floats) -> None:
    """Empty the memory (channels, cells, 2, 2) of one observer."""
    for j in range(memory.shape[0]):
        for k in range(memory.shape[1]):
            for side in range(2):
                memory[j, k, side, WHERE], memory[j, k, side, TIP] = 0.0, math.inf


@kernel
def _cell(x: float, reach: float, cells: int) -> int:
    return min(int((x + reach) / (2 * reach) * cells), cells - 1)


@kernel
def _ridge(left: float, right: float, step: float, L: float, a: float, b: float) -> float:
    """The highest point in [a, b] under both cones, whose tips are at 0 and at `step`."""
    x = min(max((step + (right - left) / L) / 2, a), b)
    return min(left + L * x, right + L * (step - x))
