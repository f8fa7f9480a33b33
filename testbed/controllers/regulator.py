"""The gain of the linear-quadratic regulator, for the loop as it really is.

Its state holds the plant's, the integrals of the errors, and the commands that are still on their way to the
actuators. A command is held for `hold` samples, and the cost counts every one of them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from testbed.engine.contracts import Batch, Link
from testbed.engine.goals.targets import Targets, is_affine
from testbed.errors import ConfigError, NotApplicable
from testbed.estimation.linearisation import Linearisation
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.model.sampling import periods
from testbed.model.scales import scales

_MOST_PENDING, _MOST_RETRIES = 400, 20


class Weights(NamedTuple):
    """W, U, and by sensor that of its error's integral."""

    states: Floats
    inputs: Floats
    integrals: Floats


class Gains(NamedTuple):
    """In u = target - K (deviations), as (modes, levels, inputs, columns). An affine plant has one level.

    slowest  (modes, levels): the largest magnitude of the closed loop's poles, per command
    """

    states: Floats
    integrals: Floats
    pending: Floats
    slowest: Floats


def arrivals(batch: Batch, hold: int) -> Floats:
    """(ages, inputs): the probability that a new command first acts so many samples after it was made."""
    model, shares = batch.model, []
    for name in model.input_names:
        link = batch.links.get(name, Link())
        every = periods(link.period or model.period, model.period)
        if every.denominator > 1 or hold % every:
            wanted = f"a whole multiple of the period of the link to {name}, which is {link.period:g} s"
            raise ConfigError("period", f"should be {wanted}, and that one of the sample period")
        delay, jitter = (float(periods(s or 0.0, model.period)) for s in (link.delay, link.jitter))
        loss = link.loss or 0.0
        retries = min(math.ceil(math.log(1e-3) / math.log(loss)), _MOST_RETRIES) if 0 < loss < 1 else 0
        ages = np.arange(math.ceil(delay + jitter) + retries * int(every) + 1)
        flying = ages[:, None] - ages[:: int(every)] - delay
        there = np.clip(flying / jitter, 0, 1) if jitter else flying >= 0
        arrived = 1 - np.prod(1 - (1 - loss) * there, axis=1)
        shares.append(np.diff(arrived, prepend=0.0) / (arrived[-1] or 1.0))
    longest = max(map(len, shares))
    if (longest - 1) * len(shares) > _MOST_PENDING:
        raise NotApplicable(f"links on which at most {_MOST_PENDING} commands are on their way at a time")
    return np.column_stack([np.pad(share, (0, longest - len(share))) for share in shares])


@per_model
def gains(model: Model, goal: Targets, weights: Weights, hold: int, ages: Floats) -> Gains:
    plant, (modes, levels, n), scale = Linearisation(model), goal.x.shape, scales(model)
    levels, m, summed = 1 if is_affine(model) else levels, len(model.inputs), weights.integrals > 0
    ends = np.cumsum([n, summed.sum(), (len(ages) - 1) * m])
    sizes = [scale.states, model.period * scale.sensors[summed], np.tile(scale.inputs, len(ages))]
    units, movable = np.concatenate(sizes), model.input_range.radius > 0
    cost = block_diag(
        weights.states, np.diag(weights.integrals[summed]), np.zeros([ends[2] - ends[1]] * 2), weights.inputs
    )
    K, slowest = np.zeros((modes, levels, m, ends[2])), np.zeros((modes, levels))
    for q, level in np.ndindex(modes, levels):
        x, u, mode = goal.x[q, level][None].copy(), goal.u[q, level][None].copy(), np.array([q])
        (_, A, B, _), (_, C) = plant.step(x, u, mode, model.period), plant.readings(x, mode)
        step = _augmented(A[0], B[0], model.period * C[0][summed], ages) * units / units[:, None]
        kept = np.concatenate([goal.matters[q], np.ones(ends[2] - n, dtype=bool), movable])
        part, where = np.ix_(kept, kept), f" in mode {model.modes[q].number}" * (modes > 1)
        gain, slowest[q, level] = _optimal(
            step[part], (cost * np.outer(units, units))[part], int(movable.sum()), hold, where, any(summed)
        )
        K[q, level][np.ix_(movable, kept[:-m])] = gain * scale.inputs[movable, None] / units[:-m][kept[:-m]]
        shown = C[0] * scale.states / scale.sensors[:, None]
        _require_detectable(step[:n, :n], shown, goal.matters[q], where)
    states, integrals, pending = map(np.ascontiguousarray, np.split(K, ends[:2], axis=-1))
    return Gains(states, integrals, pending, slowest)


def _augmented(A: Floats, B: Floats, summed: Floats, ages: Floats) -> Floats:
    """One sample of (x, integrals, the earlier commands from the newest on, the command that is held)."""
    (n, m), first = B.shape, len(A) + len(summed)
    step = block_diag(A, np.eye(len(summed)), np.zeros([(len(ages) - 1) * m] * 2), np.eye(m))
    step[n:first, :n] = summed
    slots = [len(step) - m, *range(first, len(step) - m, m)]
    for age, slot in enumerate(slots):
        step[:n, slot : slot + m] = B * ages[age]
        if age:
            step[slot : slot + m, slots[age - 1] : slots[age - 1] + m] = np.eye(m)
    return step


def _optimal(
    step: Floats, cost: Floats, m: int, hold: int, where: str, integrates: bool
) -> tuple[Floats, float]:
    total, power, n = np.zeros_like(cost), np.eye(len(step)), len(step) - m
    for _ in range(hold):
        total, power = total + power.T @ cost @ power, step @ power
    A, B = power[:n, :n], power[:n, n:]
    if found := _riccati(A, B, total / (np.abs(total).max() or 1.0)):
        return found
    if _riccati(A, B, np.eye(len(step))):
        raise ConfigError(
            "state_weight",
            f"gives no stable loop{where}. Put a weight on each state that drifts, and on each input",
        )
    what = "the integrals of the errors too; there can be no more of them than inputs" if integrates else ""
    what = what or "every motion that does not decay by itself"
    raise NotApplicable(f"a stabilisable plant{where}: the inputs must reach {what}")


def _require_detectable(A: Floats, C: Floats, matters: np.ndarray, where: str) -> None:
    """Of the states that matter, and of those through which the sensors see them."""
    links, kept = A != 0, matters.copy()
    seen = C.any(axis=0)
    while (more := links[seen].any(axis=0) & ~seen).any():
        seen |= more
    for used in (kept, kept | seen):
        rows = C[~C[:, ~used].any(axis=1)][:, used]
        rows = np.vstack([rows, np.zeros(used.sum())])
        if _riccati(A[np.ix_(used, used)].T, rows.T, np.eye(used.sum() + len(rows))):
            return
    raise NotApplicable(f"a detectable plant{where}: the sensors must show every motion that does not decay")


def _riccati(A: Floats, B: Floats, cost: Floats) -> tuple[Floats, float] | None:
    """The gain and the slowest pole, if the loop is stable. `cost` is on the state and then the command."""
    if not (n := len(A)):
        return np.zeros((B.shape[1], 0)), 0.0
    cost = (cost + cost.T) / 2
    try:
        with np.errstate(all="ignore"):
            S = solve_discrete_are(A, B, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
            K = np.linalg.solve(cost[n:, n:] + B.T @ S @ B, B.T @ S @ A + cost[n:, :n])
            slowest = float(np.abs(np.linalg.eigvals(A - B @ K)).max())
    except (np.linalg.LinAlgError, ValueError):
        return None
    return (K, slowest) if slowest < 1 - 1e-11 else None
