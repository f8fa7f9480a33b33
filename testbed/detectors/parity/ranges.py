"""Boxes that hold the state. The detector's soundness needs none, but its guarantee does."""

import numpy as np

from testbed.detectors.parity.steps import Steps
from testbed.jit import Floats
from testbed.model import Box, Model

_MOST_STEPS = 5000


def times(weights: Floats, bounds: Floats) -> Floats:
    """The product by entries, in which zero times infinity is zero."""
    return weights * np.where(weights == 0, 0.0, bounds)


def support(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """The largest value of each of `rows` (..., rows, n) over a box (..., n) whose sides may be infinite."""
    return times(rows, np.where(rows > 0, upper[..., None, :], lower[..., None, :])).sum(axis=-1)


def peak(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """The same for the magnitude."""
    return np.maximum(support(rows, lower, upper), support(-rows, lower, upper))


def invariant_states(model: Model) -> Box:
    boxes = [mode.invariant for mode in model.modes]
    return Box(np.min([box.lower for box in boxes], axis=0), np.max([box.upper for box in boxes], axis=0))


def safe_states(model: Model) -> Box:
    """The invariants' hull. Where it is open, a limit on a single state in the safety property closes it."""
    box = invariant_states(model)
    lower, upper = box.lower.copy(), box.upper.copy()
    for region in model.unsafe:
        if len(region.h) == 1 and np.count_nonzero(row := region.H[0]) == 1:
            i = int(np.abs(row).argmax())
            side = lower if row[i] > 0 else upper
            if np.isinf(side[i]) and lower[i] <= region.h[0] / row[i] <= upper[i]:
                side[i] = region.h[0] / row[i]
    return Box(lower, upper)


def with_inputs(model: Model, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds of z = (x, d, u, 1), from those of x."""
    d, u = model.disturbance_range, model.input_range
    return np.concatenate([lower, d.lower, u.lower, [1.0]]), np.concatenate([upper, d.upper, u.upper, [1.0]])


def reached_states(model: Model, steps: Steps, samples: int) -> Box:
    """Holds every state up to that sample, by interval arithmetic over all steps within the invariants."""
    limits, n = invariant_states(model), len(model.states)
    if samples > _MOST_STEPS:
        return limits
    every = [steps[s] for s in sorted({move.signature for moves in steps.moves for move in moves})]
    nominal = np.array([step.nominal for step in every])
    radius = np.array([sum(map(np.abs, step.terms.values()), 0 * step.nominal) for step in every])
    A = np.array([np.eye(n) if step.reset is None else step.reset.A for step in every])
    c = np.array([np.zeros(n) if step.reset is None else step.reset.c for step in every])
    ends, sides = (
        np.array([-model.initial.lower, model.initial.upper]),
        np.array([-1.0, 1.0])[:, None, None, None],
    )
    rows, spread, most = sides * nominal, sides * A, np.array([-limits.lower, limits.upper])
    with np.errstate(over="ignore"):
        for _ in range(samples):
            low, high = with_inputs(model, -ends[0], ends[1])
            error = times(radius, np.maximum(-low, high)).sum(axis=-1) + model.process_noise.bound
            moved = support(rows, low, high) + error
            moved = (support(spread, -moved[0], moved[1]) + sides[..., 0] * c).max(axis=1)
            before, ends = ends, np.maximum(ends, np.minimum(moved, most))
            if np.array_equal(before, ends):
                break
    return Box(-ends[0], ends[1])
