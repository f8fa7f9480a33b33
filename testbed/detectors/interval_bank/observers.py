"""The mode-matched observers of a batch: one step of (8) to (17) for each that is not yet ruled out.

Each mode has an observer for each of three hypotheses about the false data d:

    NO_ATTACK   d = 0
    POLICY      d is a Lipschitz function of the channel's argument, and agrees with the known samples
    ANY_ATTACK  d is an unknown input

After the modes comes a switching observer, which lets the mode change at every step. Restarts begin from its
box. Where the plant switches by itself, each of the others starts in its mode and then follows the events.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from testbed.detectors.interval_bank.learning import Prior, learn, policy_bounds
from testbed.detectors.interval_bank.propagation import Scratch, propagate
from testbed.detectors.interval_bank.system import Dynamics, Outputs, System
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.kernels.lanes import WIDTH, Lanes, Row, lanes, leading, some, where
from testbed.sets.intervals import STEP_PAD, capped, largest, margin, scaled

NO_ATTACK, POLICY, ANY_ATTACK = range(3)
RULED_OUT = 1 + 1e-9
"""The least misfit of an observer that has been ruled out."""
LARGEST_MISFIT = 1e6
MOST_ITERATIONS = 10
SETTLED = 1e-3
"""The update stops once no side of the box shrinks by more than this share."""
FIT, STAGE = range(2)
OUT, DONE, SHRINKING = 0.0, 1.0, 2.0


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


class Room(NamedTuple):
    """Room for `observe`. Observers of one hypothesis in the same flow share a step, each in its lane."""

    first: Ints
    """(flows,): the first observer in each flow's queue, as run * (modes + 1) + start, or -1."""
    behind: Ints
    """(runs * (modes + 1),): the next in the same queue."""
    members: Ints
    """(WIDTH, 2): the run and the start of the observer in each lane."""
    box: Floats
    """(2, states + channels, WIDTH)."""
    u: Floats
    y: Floats
    """(2, sensors, WIDTH): the last sample and this one."""
    strips: Floats
    """(2, rows of M, WIDTH)."""
    status: Floats
    """(2, WIDTH): each lane's misfit, and whether it is OUT, DONE or still SHRINKING."""

    @classmethod
    def of(cls, system: System, observers: Observers, inputs: int) -> "Room":
        (runs, _, starts, size), (rows, sensors) = observers.lower.shape, system.outputs.W.shape
        queues = np.full(len(system.dynamics.linear), -1), np.full(runs * starts, -1)
        shapes = (2, size), (inputs,), (2, sensors), (2, rows), (2,)
        return cls(*queues, np.zeros((WIDTH, 2), np.int64), *(np.zeros((*shape, WIDTH)) for shape in shapes))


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
    room: Room,
    entries: Ints,
) -> None:
    """Take in the sample y. Unless it is the first, the plant has `moved` under u since `y_before`.
    `switched` has the step of each run with an event, and -1 for the others. `entries` is
    `nonzero_entries(M)`."""
    alive, misfit, lowers, uppers, memories, place = observers
    first, behind, members, box, us, ys, strips, status = room
    n, argument, starts = len(dynamics.w), outputs.argument, alive.shape[2]
    lower, upper, now, state = lanes(box[0]), lanes(box[1]), lanes(ys[1]), lanes(status)
    for kind in range(3):
        for r in range(len(y)):
            for q in range(starts):
                if alive[r, kind, q]:
                    flow = place[r, kind, q] if switched[r] < 0 else switched[r]
                    behind[r * starts + q], first[flow] = first[flow], r * starts + q
        policies = len(argument) if kind == POLICY else 0
        for flow in range(len(first)):
            while first[flow] >= 0:
                used: Any = np.int64(0)  # a plain 0 would have `propagate` compiled for it too
                while used < WIDTH and first[flow] >= 0:
                    r, q = divmod(first[flow], starts)
                    members[used, 0], members[used, 1] = r, q
                    for j in range(len(lower)):
                        box[0, j, used], box[1, j, used] = lowers[r, kind, q, j], uppers[r, kind, q, j]
                    for j in range(len(us)):
                        us[j, used] = u[r, j]
                    for s in range(len(now)):
                        ys[0, s, used], ys[1, s, used] = y_before[r, s], y[r, s]
                    used, first[flow] = used + 1, behind[first[flow]]

                if moved:
                    either = substitute and kind != NO_ATTACK
                    propagate(
                        dynamics, outputs, flow, lower, upper, lanes(us), lanes(ys[0]), either, scratch, used
                    )
                for j in range(n, len(lower)):
                    lower[j], upper[j] = (0.0, 0.0) if kind == NO_ATTACK else (-math.inf, math.inf)
                floor, ceiling = lanes(strips[0]), lanes(strips[1])
                _strips(outputs.W, outputs.v, outputs.unit, now, floor, ceiling)
                state[STAGE] = where(leading(used), SHRINKING, DONE)
                for iteration in range(MOST_ITERATIONS):
                    for lane in range(used if policies else 0):  # (10), on the newest box
                        for j in range(policies if status[STAGE, lane] == SHRINKING else 0):
                            memory, x = memories[members[lane, 0], members[lane, 1], j], argument[j]
                            low, high = policy_bounds(prior, memory, box[0, x, lane], box[1, x, lane], 1)
                            box[0, n + j, lane] = max(box[0, n + j, lane], low)
                            box[1, n + j, lane] = min(box[1, n + j, lane], high)
                    if iteration == 0:
                        state[FIT] = _misfit(outputs.M, entries, outputs.v, outputs.unit, now, lower, upper)
                    state[STAGE] = _narrow(
                        outputs.M, entries, outputs.row_order, floor, ceiling, lower, upper, state[STAGE]
                    )
                    if not some(state[STAGE] == SHRINKING):
                        break

                for lane in range(used):
                    r, q, fit = members[lane, 0], members[lane, 1], status[FIT, lane]
                    alive[r, kind, q] = possible = status[STAGE, lane] != OUT
                    misfit[r, kind, q] = min(fit, 1.0) if possible else max(fit, RULED_OUT)
                    for j in range(len(lower)):
                        lowers[r, kind, q, j], uppers[r, kind, q, j] = box[0, j, lane], box[1, j, lane]
                    for j in range(policies if possible else 0):
                        x, d = argument[j], n + j
                        learn(
                            prior,
                            memories[r, q, j],
                            box[0, x, lane],
                            box[1, x, lane],
                            box[0, d, lane],
                            box[1, d, lane],
                        )


@kernel
def _strips(W: Floats, v: Floats, unit: Floats, y: Row, floor: Row, ceiling: Row) -> None:
    """The interval W (y +- v) of (15). A missing value could be anything, and `capped` makes it so."""
    for row in range(len(W)):
        floor[row] = ceiling[row] = 0.0
        for s in range(len(y)):
            if W[row, s] != 0.0:
                error = v[s] + margin(unit[s] + v[s] + min(abs(y[s]), 1e300), STEP_PAD)
                low, high = scaled(W[row, s], *capped(y[s] - error, y[s] + error))
                floor[row] += low
                ceiling[row] += high


@kernel
def _misfit(M: Floats, entries: Ints, v: Floats, unit: Floats, y: Row, lower: Row, upper: Row) -> Lanes:
    """The residual (16) over its limit (17)."""
    worst = 0.0
    for s in range(len(y)):
        least, most = -v[s] - STEP_PAD * unit[s], v[s] + STEP_PAD * unit[s]
        for b in range(entries[s, 0]):
            j = entries[s, b + 1]
            low, high = scaled(M[s, j], lower[j], upper[j])
            least, most = least + low, most + high
        telling = (most - least > 0) & (most - least < math.inf) & (y[s] == y[s])
        worst = max(worst, abs(2 * y[s] - least - most) / where(telling, most - least, math.nan))
    return min(worst, LARGEST_MISFIT)


@kernel
def _narrow(
    M: Floats, entries: Ints, row_order: Ints, floor: Row, ceiling: Row, lower: Row, upper: Row, stage: Lanes
) -> Lanes:
    """One pass of the update (13), where the `stage` is SHRINKING: cut each entry of z to what each strip and
    the other entries allow. Returns the next stage."""
    going, shrunk = stage == SHRINKING, False
    for j in range(len(lower)):
        going &= lower[j] <= upper[j]
    for k in range(len(row_order)):
        row = row_order[k]
        count = entries[row, 0]
        for a in range(count):
            i, least, most = entries[row, a + 1], floor[row], ceiling[row]
            for b in range(count):
                if b != a:
                    other = entries[row, b + 1]
                    low, high = scaled(M[row, other], lower[other], upper[other])
                    pad = margin(largest(low, high), STEP_PAD)
                    least, most = least - high - pad, most - low + pad
            low, high = scaled(1 / M[row, i], least, most)
            low, high = capped(max(low, lower[i]), min(high, upper[i]))
            going &= low <= high
            shrunk |= high - low < (1 - SETTLED) * (upper[i] - lower[i])
            lower[i], upper[i] = where(going, low, lower[i]), where(going, high, upper[i])
        if not count:
            going &= (floor[row] <= 0.0) & (ceiling[row] >= 0.0)
    return where(going, where(going & shrunk, SHRINKING, DONE), where(stage == SHRINKING, OUT, stage))
