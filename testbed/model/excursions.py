"""Where the state of a continuous-time affine model can be: in each mode, and soon after each switch.

All of it holds for every command, noise and parameter within the bounds, while the state keeps the
invariants and no switch is blocked or forced.
"""

from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.jit import Bools, Floats
from testbed.model.automaton import Model, Transition
from testbed.model.flows import Affine
from testbed.sets import Box, Polyhedron
from testbed.sets.programs import CANCELLED

_MOST_ROUNDS = 300
_TERMS = 16
_STAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)


class Rates(NamedTuple):
    """A flow as nominal z + sum of delta_p terms[p] z, for z = (x, u, 1) and |delta_p| <= 1."""

    nominal: Floats
    terms: Floats

    @classmethod
    def of(cls, model: Model, flow: Affine) -> "Rates":
        def joined(part: Affine) -> Floats:
            return np.column_stack([part.A, part.B, part.c])

        used = [p for p in model.parameters if p.name in flow.terms]
        nominal = joined(flow.at({p.name: (p.low + p.high) / 2 for p in used}))
        terms = [joined(flow.terms[p.name]) * (p.high - p.low) / 2 for p in used]
        return cls(nominal, np.reshape(terms, (len(used), *nominal.shape)))

    def error(self, model: Model, states: Box) -> Floats:
        """The most that the parameters add to each row."""
        return sum((peak(model, term, states) for term in self.terms), np.zeros(len(self.nominal)))

    def extent(self, model: Model, states: Box) -> Box:
        """All values of the flow, with its noise."""
        z, margin = _arguments(model, states), self.error(model, states) + model.process_noise.bound
        rows = np.array([-self.nominal, self.nominal])
        ends = z.support(rows) + margin
        terms = np.abs(rows * np.where(rows > 0, z.upper, np.where(rows < 0, z.lower, 0.0))).sum(axis=2)
        ends[np.abs(ends) < CANCELLED * terms] = 0.0  # a state at rest must not seem to drift
        return Box(np.minimum(-ends[0], ends[1]), ends[1])

    def move(self, model: Model, states: Box, seconds: float) -> Box:
        """Holds x(t) - x(0) for up to `seconds`, from any x(0) in `states`.

        That difference d follows d' = A d + f(x(0)). Each state's own rate moves it in that rate's
        direction, and the majorant of A bounds what the coupling adds.
        """
        n, f = len(states), self.extent(model, states)
        M = majorant(self.nominal[:, :n]) + np.abs(self.terms[:, :, :n]).sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            own, total = (integral(part, seconds) for part in (np.diag(np.diag(M)), M))
        if not np.isfinite(total).all():
            return Box.everywhere(n)
        fastest = np.maximum(-f.lower, f.upper)
        linked = paths(M)
        coupled = linked & (~np.eye(n, dtype=bool) | ((linked & linked.T).sum(axis=1) > 1))
        coupling = Box(-fastest, fastest).support(np.abs(total - own) * coupled)
        own = np.diag(own)
        return Box(own * np.minimum(f.lower, 0) - coupling, own * np.maximum(f.upper, 0) + coupling)


def peak(model: Model, rows: Floats, states: Box) -> Floats:
    """The largest |rows (x, u, 1)| over these states and all commands."""
    z = _arguments(model, states)
    return np.maximum(z.support(rows), z.support(-rows))


def majorant(A: Floats) -> Floats:
    """M with |exp(A t)| <= exp(M t)."""
    return np.where(np.eye(len(A), dtype=bool), A, np.abs(A))


def paths(A: Floats) -> Bools:
    """Whether a chain of nonzero entries leads from j to i, or i is j."""
    return np.linalg.matrix_power((A != 0) | np.eye(len(A), dtype=bool), len(A))


def exponential(A: Floats) -> Floats:
    """exp(A) by its series and squaring. Pade's method takes norms and pivots, which depend on the units of
    the states and leave rounding errors where the result is zero."""
    squarings = max(int(np.frexp(np.abs(np.linalg.eigvals(np.abs(A))).max())[1]) + 1, 0)
    small, change = np.ldexp(A, -squarings), np.zeros_like(A)  # without I, slow states keep their digits
    for k in range(len(A) + _TERMS, 0, -1):
        change = (small + small @ change) / k
    for _ in range(squarings):
        change = 2 * change + change @ change
    return np.eye(len(A)) + change


def integral(A: Floats, seconds: float) -> Floats:
    """The integral of exp(A t) from 0 to `seconds`."""
    n = len(A)
    return exponential(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * seconds)[:n, n:].copy()


def clipped(box: Box, limits: Box | None) -> Box:
    """The intersection, or if that is empty the nearest part of `limits`."""
    if limits is None:
        return box
    return Box(*(np.clip(side, limits.lower, limits.upper) for side in (box.lower, box.upper)))


def hull(boxes: list[Box]) -> Box:
    return Box(np.min([box.lower for box in boxes], axis=0), np.max([box.upper for box in boxes], axis=0))


def regions(model: Model, rates: list[Rates]) -> list[Box]:
    """For each mode, a box that holds the state while it flows there.

    One box grows from the initial one until, at each face, each mode either ends or flows inward.
    """
    limits, box, n = [_limits(model, q) for q in range(len(rates))], model.initial, len(model.states)
    rounds = 0
    while True:
        needed = hull([box, *(_resting(model, *mode, box) for mode in zip(rates, limits, strict=True))])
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


def crossings(model: Model, rates: list[Rates], boxes: list[Box]) -> Crossings:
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
        flow, kept = rates[model.mode_index(transition.target)], 0
        for periods in (k for k in _STAYS if k <= stay):
            move = flow.move(model, start, periods * model.period)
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
    strides = [flow.move(model, box, model.period) for flow, box in zip(rates, boxes, strict=True)]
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


def _arguments(model: Model, states: Box) -> Box:
    u = model.input_range
    return Box(np.r_[states.lower, u.lower, 1.0], np.r_[states.upper, u.upper, 1.0])


def _limits(model: Model, mode: int) -> Box:
    """The invariant within the domain, up to each guard that is a level of one state."""
    box = clipped(model.modes[mode].invariant, model.domain)
    for transition in model.transitions:
        guard = transition.guard
        if transition.source != model.modes[mode].number or guard is None:
            continue
        if len(guard.h) == 1 and np.count_nonzero(row := guard.H[0]) == 1:
            level = guard.h[0] / row.sum()
            box = clipped(Box(np.where(row > 0, level, -np.inf), np.where(row < 0, level, np.inf)), box)
    return box


def _resting(model: Model, rates: Rates, limits: Box, box: Box) -> Box:
    """How far this mode can take each state, while the others stay in `box`."""
    states, n = clipped(box, limits), len(box)
    others = 1 - np.eye(*rates.nominal.shape)
    drive = Rates(rates.nominal * others, rates.terms * others).extent(model, states)
    decay, doubt = -np.diag(rates.nominal), np.abs(rates.terms[:, range(n), range(n)]).sum(axis=0)
    stable = decay > doubt * (1 + CANCELLED)
    ends = np.where(stable, [decay - doubt, decay + doubt], 1.0)
    f = rates.extent(model, states)
    lower = np.where(stable, (drive.lower / ends).min(axis=0), -np.inf)
    upper = np.where(stable, (drive.upper / ends).max(axis=0), np.inf)
    lower = np.where(f.lower >= 0, box.lower, np.maximum(lower, limits.lower))
    upper = np.where(f.upper <= 0, box.upper, np.minimum(upper, limits.upper))
    return Box(np.minimum(lower, box.lower), np.maximum(upper, box.upper))
