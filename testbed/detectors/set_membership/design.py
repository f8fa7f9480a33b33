"""A model along the directions in which the estimator keeps bounds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance

from testbed.errors import NotApplicable
from testbed.jit import Floats
from testbed.model import AffineFlow, AffineMap, Box, Model, Polyhedron, Reset
from testbed.model.cache import per_model
from testbed.model.flows import Affine
from testbed.sets.flowpipe import Jumps
from testbed.sets.intervals import HUGE, PAD, TINY
from testbed.sets.reachability import Reachability

FASTEST = 500.0
"""The largest |A| times the seconds between two samples."""


@dataclass(frozen=True)
class Design:
    reachability: Reachability
    sensors: list[tuple[int, float, float]]
    """Each sensor's direction, the multiple of it that the sensor reads, and the bound of its noise."""
    prior: Floats
    """(2, directions + parameters): what is known at time 0."""
    invariants: Floats
    """(modes, 2, directions + parameters)."""


@per_model
def design(model: Model) -> Design:
    flows = _checked_flows(model)
    n, continuous = len(model.states), isinstance(flows[0], AffineFlow)
    guards = [t.guard for t in model.transitions if t.guard is not None]
    needed = _lines([*np.eye(n), *model.C, *(row for guard in guards for row in guard.H)])
    products = (row for flow in flows for term in flow.terms.values() for row in term.A if row.any())
    D = _lines([*needed, *products])[: len(needed) + 2 * n]

    lifted = np.zeros((len(flows), 1 + len(model.parameters), len(D), len(D) + 1))
    inputs = np.zeros((*lifted.shape[:3], len(model.inputs)))
    for q, flow in enumerate(flows):
        for p, part in enumerate([flow, *(flow.terms.get(p.name) for p in model.parameters)]):
            if part is not None:
                lifted[q, p], inputs[q, p] = _lifted(D, part.A, part.c), D @ part.B
    parameters = np.array(
        [[p.low for p in model.parameters], [p.high for p in model.parameters]], dtype=float
    )
    rate = _rate(model, lifted, parameters) if continuous else None

    # In discrete time a state steps past faces that its guards do not watch, so only the guards count.
    claimed = [mode.invariant if continuous else Box.everywhere(n) for mode in model.modes]
    invariants = np.array([_box(D, Polyhedron.of(box)) for box in claimed])
    noise = (1 + PAD) * np.abs(D) @ model.process_noise.bound
    free = np.tile([[-np.inf], [np.inf]], (len(flows), 1, len(model.parameters)))
    return Design(
        Reachability(D, lifted, inputs, noise, _jumps(model, D, invariants), rate),
        [(*_multiple(D, row), float(v)) for row, v in zip(model.C, model.sensor_noise.bound, strict=True)],
        np.hstack([extent(D, model.initial.center, model.initial.radius), parameters]),
        np.concatenate([invariants, free], axis=2),
    )


def extent(D: Floats, center: Floats, radius: Floats) -> Floats:
    """The bounds of D x over a box."""
    middle = (D * center).sum(axis=1)
    reach = (np.abs(D) * (radius + PAD * (radius + np.abs(center)))).sum(axis=1) + TINY
    return np.array([middle - reach, middle + reach])


def _checked_flows(model: Model) -> list[Affine]:
    flows: list[Affine] = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineFlow)]
    if not flows:
        flows = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineMap)]
    if len(flows) < len(model.modes):
        raise NotApplicable("affine dynamics in every mode, all in continuous or all in discrete time")
    if model.disturbances:
        raise NotApplicable("a model without disturbances, for which it has no bounds")
    if any(parameter.varying for parameter in model.parameters):
        raise NotApplicable("parameters that are constant over a run")
    if not all(-HUGE < p.low <= p.high < HUGE for p in model.parameters):
        raise NotApplicable("a finite interval for each parameter")
    if not np.all(np.abs([model.initial.lower, model.initial.upper]) < HUGE):
        raise NotApplicable("a bounded set of initial states")
    if isinstance(flows[0], AffineMap) and any(t.guard is None for t in model.transitions):
        raise NotApplicable("a guard on every transition of a discrete-time model")
    if any(t.early for t in model.transitions):
        raise NotApplicable("steps that follow the mode in which they begin")
    return flows


def _rate(model: Model, lifted: Floats, parameters: Floats) -> float:
    """A bound of |A| in every mode, in units that keep it small."""
    weights = np.append(1.0, np.abs(parameters).max(axis=0))[:, None, None]
    largest = (np.abs(lifted[..., :-1]) * weights).sum(axis=1).max(axis=0)
    rate = float(matrix_balance(largest, permute=False)[0].sum(axis=1).max())
    if rate * (longest := max(model.intervals or [model.period])) > FASTEST:
        raise NotApplicable(f"slower dynamics than {rate:.3g} per second for samples {longest:g} s apart")
    return rate


def _jumps(model: Model, D: Floats, invariants: Floats) -> Jumps:
    (size, n), transitions = D.shape, model.transitions
    source = np.array([model.mode_index(t.source) for t in transitions], np.int64)
    target = np.array([model.mode_index(t.target) for t in transitions], np.int64)
    regions, guards = invariants.copy(), np.empty((len(transitions), 2, size))
    resets, moves = np.empty((len(transitions), 2, size, size + 1)), np.empty((len(transitions), size), bool)
    for k, transition in enumerate(transitions):
        guard = transition.guard or Polyhedron.of(Box.everywhere(n))
        guards[k] = _box(D, guard)
        if len(guard.h) == 1:  # a state that stays is outside the half-space
            region, outside = regions[source[k]], _box(D, Polyhedron(-guard.H, -guard.h))
            region[:] = np.maximum(region[0], outside[0]), np.minimum(region[1], outside[1])
        reset = transition.reset or Reset(np.eye(n), np.zeros(n))
        resets[k] = _lifted(D, reset.A, reset.c)
        moves[k] = D[:, (reset.A - np.eye(n)).any(axis=1) | (reset.c != 0)].any(axis=1)
    return Jumps(regions, source, target, guards, resets, moves)


def _lines(rows: Iterable[Floats]) -> Floats:
    """One row for each line, in their first order, with 1 as its largest entry."""
    return np.array(list(dict.fromkeys(tuple(row / _scale(row)) for row in rows)))


def _scale(row: Floats) -> float:
    return float(row[np.argmax(np.abs(row))]) or 1.0


def _multiple(D: Floats, row: Floats) -> tuple[int, float]:
    """The direction of which `row` is a multiple, and that multiple."""
    return int(np.flatnonzero(np.equal(D, row / _scale(row)).all(axis=1))[0]), _scale(row)


def _lifted(D: Floats, A: Floats, c: Floats) -> Floats:
    """[L l] with D (A x + c) = L D x + l. A row along a direction reads that, and any other the axes."""
    lifted = np.zeros((len(D), len(D) + 1))
    for out, row in zip(lifted, D @ A, strict=True):
        scales = (D @ row) / np.maximum((D * D).sum(axis=1), TINY)
        rests = row - scales[:, None] * D
        best = np.argmin(np.abs(rests).sum(axis=1))
        if np.abs(rests[best]).sum() < 1e-6 * np.abs(row).sum():
            out[: len(row)] = rests[best]
            out[best] += scales[best]
        else:
            out[: len(row)] = row
    lifted[:, -1] = D @ c
    return lifted


def _box(D: Floats, polyhedron: Polyhedron) -> Floats:
    """A polyhedron whose rows lie along the directions, as bounds of D x."""
    box = np.tile([[-np.inf], [np.inf]], len(D))
    for row, level in zip(polyhedron.H, polyhedron.h, strict=True):
        direction, scale = _multiple(D, row)
        if scale > 0:
            box[1, direction] = min(box[1, direction], level / scale)
        else:
            box[0, direction] = max(box[0, direction], level / scale)
    return box
