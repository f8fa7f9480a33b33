"""A model along the directions in which the estimator keeps bounds."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance

from testbed.detectors.set_membership.linear import rounded
from testbed.errors import NotApplicable
from testbed.jit import Floats
from testbed.model import AffineFlow, AffineMap, Box, Model, Polyhedron, Reset
from testbed.model.cache import per_model
from testbed.model.flows import Affine
from testbed.model.scales import scales
from testbed.sets.flowpipe import Jumps
from testbed.sets.intervals import HUGE, PAD, margin
from testbed.sets.matrices import spectral_radius
from testbed.sets.reachability import Reachability

FASTEST = 500.0
"""The largest spectral radius of |A| times the seconds between two samples."""
_SAME = 1e-14
"""Numbers that agree within this share are one number, written in two ways."""
_ALONG = 1e-6


@dataclass(frozen=True)
class Design:
    reachability: Reachability
    sensors: list[tuple[int, float, float]]
    """Each sensor's direction, the multiple of it that the sensor reads, and the bound of its noise."""
    prior: Floats
    """(2, directions + parameters): what is known at time 0."""
    invariants: Floats
    """(modes, 2, directions + parameters)."""
    sizes: Floats
    """(states,): the larger of each state's natural scale and its size at time 0."""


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
    sizes = np.maximum(scales(model).states, abs(model.initial.center) + model.initial.radius)
    rate = _rate(model, D, lifted, parameters, sizes) if continuous else None

    # In discrete time a state steps past faces that its guards do not watch, so only the guards count.
    claimed = [mode.invariant if continuous else Box.everywhere(n) for mode in model.modes]
    levels: list[list[float]] = [[] for _ in D]
    invariants = np.array([_box(D, Polyhedron.of(box), levels) for box in claimed])
    noise = (1 + PAD) * np.abs(D) @ model.process_noise.bound
    free = np.tile([[-np.inf], [np.inf]], (len(flows), 1, len(model.parameters)))
    return Design(
        Reachability(D, lifted, inputs, noise, _jumps(model, D, invariants, levels), rate),
        [(*_multiple(D, row), float(v)) for row, v in zip(model.C, model.sensor_noise.bound, strict=True)],
        np.hstack([extent(D, model.initial.center, model.initial.radius), parameters]),
        np.concatenate([invariants, free], axis=2),
        sizes,
    )


def extent(D: Floats, center: Floats, radius: Floats) -> Floats:
    """The bounds of D x over a box."""
    middle = (D * center).sum(axis=1)
    reach = (np.abs(D) * radius).sum(axis=1) + margin((np.abs(D) * (radius + np.abs(center))).sum(axis=1))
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


def _rate(model: Model, D: Floats, lifted: Floats, parameters: Floats, sizes: Floats) -> float:
    """A bound of the norm of A in every mode, for states of these sizes. The best units bring it down to the
    spectral radius, so more than twice that is never needed."""
    weights = np.append(1.0, np.abs(parameters).max(axis=0))[:, None, None]
    largest = (np.abs(lifted[..., :-1]) * weights).sum(axis=1).max(axis=0)
    rate = max(spectral_radius(largest), spectral_radius(largest[: D.shape[1]] @ abs(D)))
    if rate * (longest := max(model.intervals or [model.period])) > FASTEST * (1 + PAD):
        raise NotApplicable(f"slower dynamics than {rate:.3g} per second for samples {longest:g} s apart")
    along = np.where(D.any(axis=1), (abs(D) * sizes).max(axis=1), 1.0)
    with np.errstate(invalid="ignore"):  # SciPy casts the factors, which we do not use, to integers
        balanced = matrix_balance(rounded(largest * along / along[:, None]), permute=False)[0]
    return float(np.clip(balanced.sum(axis=1).max(), rate, 2 * rate))


def _jumps(model: Model, D: Floats, invariants: Floats, levels: list[list[float]]) -> Jumps:
    (size, n), transitions = D.shape, model.transitions
    source = np.array([model.mode_index(t.source) for t in transitions], np.int64)
    target = np.array([model.mode_index(t.target) for t in transitions], np.int64)
    regions, guards = invariants.copy(), np.empty((len(transitions), 2, size))
    resets, moves = np.empty((len(transitions), 2, size, size + 1)), np.empty((len(transitions), size), bool)
    for k, transition in enumerate(transitions):
        guard = transition.guard or Polyhedron.of(Box.everywhere(n))
        guards[k] = _box(D, guard, levels)
        if len(guard.h) == 1:  # a state that stays is outside the half-space
            region, outside = regions[source[k]], _box(D, Polyhedron(-guard.H, -guard.h), levels)
            region[:] = np.maximum(region[0], outside[0]), np.minimum(region[1], outside[1])
        reset = transition.reset or Reset(np.eye(n), np.zeros(n))
        resets[k] = _lifted(D, reset.A, reset.c)
        moves[k] = D[:, (abs(reset.A - np.eye(n)) > _SAME * np.eye(n)).any(axis=1) | (reset.c != 0)].any(
            axis=1
        )
    return Jumps(regions, source, target, guards, resets, moves)


def _lines(rows: Iterable[Floats]) -> Floats:
    """One row for each line, in their first order, with 1 as its largest entry."""
    lines: list[Floats] = []
    for row in rows:
        if not any(_parallel(line, row) for line in lines):
            lines.append(row / (row[np.argmax(np.abs(row))] or 1.0))
    return np.array(lines)


def _split(line: Floats, row: Floats) -> tuple[float, Floats]:
    """`row` as a multiple of `line`, and the rest."""
    first = np.argmax(line != 0)
    scale = float(row[first] / line[first]) if line[first] else 1.0
    return scale, row - scale * line


def _parallel(line: Floats, row: Floats) -> bool:
    scale, rest = _split(line, row)
    return scale != 0 and bool(np.all(abs(rest) <= _SAME * abs(row)))


def _multiple(D: Floats, row: Floats) -> tuple[int, float]:
    """The direction of which `row` is a multiple, and that multiple."""
    direction = next(k for k, line in enumerate(D) if _parallel(line, row))
    return direction, _split(D[direction], row)[0]


def _lifted(D: Floats, A: Floats, c: Floats) -> Floats:
    """[L l] with D (A x + c) = L D x + l. A row along a direction reads that, and any other the axes."""
    lifted, n = np.zeros((len(D), len(D) + 1)), len(A)
    for out, row, rounding in zip(lifted, D @ A, _SAME * abs(D) @ abs(A), strict=True):
        row[abs(row) <= rounding] = 0.0
        out[:n] = row
        for k in range(n, len(D)):
            scale, rest = _split(D[k], row)
            if np.all(abs(rest) <= _ALONG * abs(row) + rounding):
                out[:n], out[k] = np.where(abs(rest) > rounding, rest, 0.0), scale * D[k].any()
                break
    lifted[:, -1] = D @ c
    return lifted


def _box(D: Floats, polyhedron: Polyhedron, levels: list[list[float]]) -> Floats:
    """A polyhedron whose rows lie along the directions, as bounds of D x. `levels` gathers those of each
    direction, so that rounding leaves no gap between an invariant and the guard at which it ends."""
    box = np.tile([[-np.inf], [np.inf]], len(D))
    for row, h in zip(polyhedron.H, polyhedron.h, strict=True):
        direction, scale = _multiple(D, row)
        levels[direction].append(h / scale)
        level = next(known for known in levels[direction] if math.isclose(known, h / scale, rel_tol=_SAME))
        if scale > 0:
            box[1, direction] = min(box[1, direction], level)
        else:
            box[0, direction] = max(box[0, direction], level)
    return box
