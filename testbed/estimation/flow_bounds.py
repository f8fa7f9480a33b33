"""Where the state of a continuous-time affine model can be: in each mode, and soon after each switch.

All of it holds for every command, noise and parameter within the bounds, while the state keeps the
invariants and no switch is blocked or forced.
"""

from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.dynamics import UncertainAffine, held_bound, with_inputs
from testbed.jit import Floats
from testbed.model.automaton import Model, Transition
from testbed.sets import Box, Polyhedron
from testbed.sets.box import clipped, hull
from testbed.sets.intervals import CANCELLED, peak, support, weighted
from testbed.sets.matrices import exponential, majorant, paths

_MOST_ROUNDS = 300
_STAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)


def parameter_error(model: Model, flow: UncertainAffine, states: Box) -> Floats:
    """The most that the parameters add to each row, over these states and all commands."""
    z = with_inputs(model, states.lower, states.upper)
    return sum((peak(term, *z) for term in flow.terms.values()), np.zeros(len(states)))


def displacement(model: Model, flow: UncertainAffine, states: Box, seconds: float) -> Box:
    """Holds x(t) - x(0) for up to `seconds`, from any x(0) in `states`.

    That difference d follows d' = A d + f(x(0)). Each state's own rate moves it in that rate's direction, and
    the majorant of A bounds what the coupling adds.
    """
    n, f = len(states), _rates(model, flow, states)
    M = majorant(flow.nominal[:, :n]) + flow.radius[:, :n]
    own, total = (exponential(part, seconds)[1] for part in (np.diag(np.diag(M)), M))
    if not np.isfinite(total).all():
        return Box.everywhere(n)
    fastest = np.maximum(-f.lower, f.upper)
    linked = paths(M)
    coupled = linked & (~np.eye(n, dtype=bool) | ((linked & linked.T).sum(axis=1) > 1))
    coupling = support(np.abs(total - own) * coupled, -fastest, fastest)
    own = np.diag(own)
    return Box(own * np.minimum(f.lower, 0) - coupling, own * np.maximum(f.upper, 0) + coupling)


def outside(region: Polyhedron) -> Box:
    """The states that are not beyond a level of one state. For any other region, all states."""
    if len(region.h) != 1 or np.count_nonzero(row := region.H[0]) != 1:
        return Box.everywhere(region.H.shape[1])
    level = region.h[0] / row.sum()
    return Box(np.where(row > 0, level, -np.inf), np.where(row < 0, level, np.inf))


def regions(model: Model, flows: list[UncertainAffine]) -> list[Box]:
    """For each mode, a box that holds the state while it flows there.

    One box grows from the initial one until, at each face, each mode either ends or flows inward.
    """
    limits, box, n = [_limits(model, q) for q in range(len(flows))], model.initial, len(model.states)
    rounds = 0
    while True:
        needed = hull([box, *(_farthest(model, *mode, box) for mode in zip(flows, limits, strict=True))])
        falls, rises = needed.lower < box.lower, needed.upper > box.upper
        if not (falls | rises).any():
            return [clipped(box, limit) for limit in limits]
        # Going a little too far ends a slow approach, and going all the way ends a divergence.
        rounds, widest = rounds + 1, hull([needed, *limits])
        extra = 1e-3 * (needed.upper - needed.lower) if rounds < _MOST_ROUNDS else np.full(n, np.inf)
        extra[np.isinf(needed.upper - needed.lower) & (rounds < _MOST_ROUNDS)] = 0.0
        box = clipped(
            Box(needed.lower - np.where(falls, extra, 0), needed.upper + np.where(rises, extra, 0)), widest
        )


class Crossings(NamedTuple):
    """
    arrivals  by transition: the states up to one period after it, or None if it is never taken
    strides   by mode: how far the state can move within one period
    stay      a number of periods that no stay between two switches is as short as
    """

    arrivals: list[Polyhedron | None]
    strides: list[Box]
    stay: int


def crossings(model: Model, flows: list[UncertainAffine], boxes: list[Box]) -> Crossings:
    """Raises NotApplicable unless each step has at most one switch."""
    arrivals: list[Polyhedron | None] = []
    stay, anywhere, n = _STAYS[-1], hull([model.initial, *boxes]), len(model.states)
    for transition in model.transitions:
        if (guard := transition.guard) is None:
            raise NotApplicable("a guard on each switch of continuous-time dynamics")
        onward = [t.guard for t in model.transitions if t.source == transition.target and t.guard is not None]
        normals = np.vstack([np.eye(n), guard.H, *(each.H for each in onward)])
        normals = np.vstack([np.eye(n), -np.eye(n), normals[n:], -normals[n:]])
        entry = _entry(model, transition, guard, boxes, normals)
        if np.any(entry == -np.inf):
            arrivals.append(None)
            continue
        start = Box(np.minimum(-entry[n : 2 * n], entry[:n]), entry[:n])
        flow, kept = flows[model.mode_index(transition.target)], 0
        for periods in (k for k in _STAYS if k <= stay):
            move = displacement(model, flow, start, periods * model.period)
            levels = np.minimum(entry + move.support(normals), anywhere.support(normals))
            reached = Polyhedron(normals[levels < np.inf], levels[levels < np.inf])
            if not all((reached & each).empty for each in onward):
                break
            if not kept:
                arrivals.append(reached)
            kept = periods
        if not (stay := kept):
            raise NotApplicable(
                f"dynamics that switch at most once per sample, but another switch may follow "
                f"'{transition.event}' within {model.period:g} s. Shorten the period, move the guards apart, "
                "or bound the states and commands"
            )
    strides = [displacement(model, flow, box, model.period) for flow, box in zip(flows, boxes, strict=True)]
    return Crossings(arrivals, strides, stay)


def _entry(
    model: Model, transition: Transition, guard: Polyhedron, boxes: list[Box], normals: Floats
) -> Floats:
    """The support of the states at the instant of the switch: on the guard, or within it at time 0."""
    met = Polyhedron.of(boxes[model.mode_index(transition.source)]) & guard
    pieces = [met & Polyhedron(-guard.H, -guard.h) if len(guard.h) == 1 else met]
    if transition.source in model.initial_modes:
        pieces.append(Polyhedron.of(model.initial) & guard)
    return np.max([piece.support(normals) for piece in pieces], axis=0)


def _rates(model: Model, flow: UncertainAffine, states: Box) -> Box:
    """All values of dx/dt, with the noise."""
    lower, upper = with_inputs(model, states.lower, states.upper)
    rows = np.array([-flow.nominal, flow.nominal])
    terms = weighted(rows, np.where(rows > 0, upper, lower))
    ends = terms.sum(axis=2) + (parameter_error(model, flow, states) + held_bound(model))
    ends[np.abs(ends) < CANCELLED * np.abs(terms).sum(axis=2)] = 0.0  # a state at rest must not seem to drift
    return Box(np.minimum(-ends[0], ends[1]), ends[1])


def _limits(model: Model, mode: int) -> Box:
    """The invariant within the domain, up to each guard that is a level of one state."""
    box = clipped(model.modes[mode].invariant, model.domain)
    for transition in model.transitions:
        if transition.source == model.modes[mode].number and transition.guard is not None:
            box = clipped(outside(transition.guard), box)
    return box


def _farthest(model: Model, flow: UncertainAffine, limits: Box, box: Box) -> Box:
    """How far this mode can take each state, while the others stay in `box`."""
    states = clipped(box, limits)
    others = 1 - np.eye(*flow.nominal.shape)
    coupling = UncertainAffine(flow.nominal * others, {p: term * others for p, term in flow.terms.items()})
    drive = _rates(model, coupling, states)
    decay, doubt = -np.diag(flow.nominal), np.diag(flow.radius)
    stable = decay > doubt * (1 + CANCELLED)
    ends = np.where(stable, [decay - doubt, decay + doubt], 1.0)
    f = _rates(model, flow, states)
    lower = np.where(stable, (drive.lower / ends).min(axis=0), -np.inf)
    upper = np.where(stable, (drive.upper / ends).max(axis=0), np.inf)
    lower = np.where(f.lower >= 0, box.lower, np.maximum(lower, limits.lower))
    upper = np.where(f.upper <= 0, box.upper, np.minimum(upper, limits.upper))
    return Box(np.minimum(lower, box.lower), np.maximum(upper, box.upper))
