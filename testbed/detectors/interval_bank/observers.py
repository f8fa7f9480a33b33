"""The mode-matched observers of a batch: one step of (8) to (17) for each that is not yet ruled out.

Each mode has an observer for each of three hypotheses about the false data d:

    NO_ATTACK   d = 0
    POLICY      d is a Lipschitz function of the channel's argument, and agrees with the known samples
    ANY_ATTACK  d is an unknown input

After the modes comes a switching observer, which lets the mode change at every step. Restarts begin from its
box. Where the plant switches by itself, each of the others starts in its mode and then follows the events.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.detectors.interval_bank.learning import Prior, learn, policy_bounds
from testbed.detectors.interval_bank.propagation import Scratch, propagate
from testbed.detectors.interval_bank.system import Dynamics, Outputs
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.sets.intervals import STEP_PAD, capped, largest, margin, scaled

NO_ATTACK, POLICY, ANY_ATTACK = range(3)
RULED_OUT = 1 + 1e-9
"""The least misfit of an observer that has been ruled out."""
LARGEST_MISFIT = 1e6
MOST_ITERATIONS = 10
SETTLED = 1e-3
"""The update stops once no side of the box shrinks by more than this share."""


class Observers(NamedTuple):
    alive: Bools
    """(runs, 3, modes + 1)."""
    misfit: Floats
    """The same shape: the latest residual over its limit in (17), for the worst sensor."""
    lower: Floats
    """(runs, 3, modes + 1, states + channels)."""
    upper: Floats
    memory: Floats
    """(runs, modes, channels, cells, 2, 2): what each POLICY observer has learnt."""
    place: Ints
    """(runs, 3, modes + 1): where the events have led each."""


def nonzero_entries(M: Floats) -> Ints:
    """For each row, how many entries are not zero, and then their columns."""
    return np.column_stack([np.count_nonzero(M, axis=1), np.argsort(M == 0, axis=1, kind="stable")])


@kernel
def observe(
    dynamics: Dynamics,
    outputs: Outputs,
    prior: Prior,
    observers: Observers,
    u: Floats,
    y_before: Floats,
    y: Floats,
    switched: Ints,
    moved: bool,
    substitute: bool,
    scratch: Scratch,
    strips: Floats,
    entries: Ints,
) -> None:
    """Take in the sample y. Unless it is the first, the plant has `moved` under u since `y_before`.
    `switched` has the step of each run with an event, and -1 for the others. `strips` is room, (rows
    of M, 2), and `entries` is `nonzero_entries(M)`."""
    alive, misfit, lowers, uppers, memories, place = observers
    n, argument = len(dynamics.w), outputs.argument
    for r in range(len(y)):
        _strips(outputs.W, outputs.v, outputs.unit, y[r], strips)
        for kind in range(3):
            for q in range(alive.shape[2]):
                if not alive[r, kind, q]:
                    continue
                lower, upper, learns = lowers[r, kind, q], uppers[r, kind, q], kind == POLICY
                memory = memories[r, q if learns else 0]
                if moved:
                    either = substitute and kind != NO_ATTACK
                    flow = place[r, kind, q] if switched[r] < 0 else switched[r]
                    propagate(dynamics, outputs, flow, lower, upper, u[r], y_before[r], either, scratch)
                for j in range(n, len(lower)):
                    lower[j], upper[j] = (0.0, 0.0) if kind == NO_ATTACK else (-math.inf, math.inf)
                fit, possible = 0.0, True
                for iteration in range(MOST_ITERATIONS):
                    for j in range(len(argument) if learns else 0):  # (10), on the newest box
                        low, high = policy_bounds(prior, memory[j], lower[argument[j]], upper[argument[j]], 1)
                        lower[n + j], upper[n + j] = max(lower[n + j], low), min(upper[n + j], high)
                    if iteration == 0:
                        fit = _misfit(outputs.M, entries, outputs.v, outputs.unit, y[r], lower, upper)
                    shrunk, possible = _narrow(outputs.M, entries, outputs.row_order, strips, lower, upper)
                    if not (shrunk and possible):
                        break
                alive[r, kind, q] = possible
                misfit[r, kind, q] = min(fit, 1.0) if possible else max(fit, RULED_OUT)
                for j in range(len(argument) if learns and possible else 0):
                    learn(
                        prior, memory[j], lower[argument[j]], upper[argument[j]], lower[n + j], upper[n + j]
                    )


@kernel
def _strips(W: Floats, v: Floats, unit: Floats, y: Floats, strips: Floats) -> None:
    """The interval W (y +- v) of (15). A missing value could be anything."""
    for row in range(len(W)):
        least = most = 0.0
        for s in range(len(y)):
            if W[row, s] != 0.0:
                error = v[s] + margin(unit[s] + v[s] + min(abs(y[s]), 1e300), STEP_PAD)
                low, high = (-math.inf, math.inf) if math.isnan(y[s]) else capped(y[s] - error, y[s] + error)
                low, high = scaled(W[row, s], low, high)
                least, most = least + low, most + high
        strips[row, 0], strips[row, 1] = least, most


@kernel
def _misfit(
    M: Floats, entries: Ints, v: Floats, unit: Floats, y: Floats, lower: Floats, upper: Floats
) -> float:
    """The residual (16) over its limit (17)."""
    worst = 0.0
    for s in range(len(y)):
        least, most = -v[s] - STEP_PAD * unit[s], v[s] + STEP_PAD * unit[s]
        for b in range(entries[s, 0]):
            j = np.uint64(entries[s, b + 1])
            low, high = scaled(M[s, j], lower[j], upper[j])
            least, most = least + low, most + high
        if 0 < most - least < math.inf and not math.isnan(y[s]):
            worst = max(worst, abs(2 * y[s] - least - most) / (most - least))
    return min(worst, LARGEST_MISFIT)


@kernel
def _narrow(
    M: Floats, entries: Ints, row_order: Ints, strips: Floats, lower: Floats, upper: Floats
) -> tuple[bool, bool]:
    """One pass of the update (13): cut each entry of z to what each strip and the other entries allow.
    Returns whether the box shrank notably, and whether anything is left of it."""
    shrunk = False
    for j in range(len(lower)):
        if lower[j] > upper[j]:
            return False, False
    for k in range(len(row_order)):
        row = np.uint64(row_order[k])
        count = entries[row, 0]
        for a in range(count):
            i, least, most = np.uint64(entries[row, a + 1]), strips[row, 0], strips[row, 1]
            for b in range(count):
                if b != a:
                    other = np.uint64(entries[row, b + 1])
                    low, high = scaled(M[row, other], lower[other], upper[other])
                    pad = margin(largest(low, high), STEP_PAD)
                    least, most = least - high - pad, most - low + pad
            low, high = scaled(1 / M[row, i], least, most)
            low, high = capped(max(low, lower[i]), min(high, upper[i]))
            if low > high:
                return False, False
            shrunk |= high - low < (1 - SETTLED) * (upper[i] - lower[i])
            lower[i], upper[i] = low, high
        if not count and not strips[row, 0] <= 0.0 <= strips[row, 1]:
            return False, False
    return shrunk, True
