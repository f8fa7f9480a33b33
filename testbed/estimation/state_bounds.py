"""Where the true state of a discrete-time affine model can be: in a mode, at a switch, and by each sample.

All of it holds for every command, noise and parameter within the bounds, while the state keeps the
invariants and no switch is blocked or forced. `flow_bounds` answers for the time between two samples.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from testbed.errors import ConfigError, NotApplicable
from testbed.estimation.discretisation import crossings_of, discretise
from testbed.estimation.dynamics import UncertainAffine, affine_maps, affine_modes, with_inputs
from testbed.estimation.flow_bounds import outside
from testbed.estimation.rounding import padding
from testbed.jit import Bools, Floats
from testbed.model import Box, Model, Polyhedron, Reset, Transition
from testbed.model.cache import per_model
from testbed.model.expressions import Region
from testbed.model.sampling import periods
from testbed.sets import Zonotope
from testbed.sets.box import hull
from testbed.sets.intervals import CANCELLED, support, weighted
from testbed.sets.matrices import product

_MOST_SAMPLES = 5_000
_SIDES = np.array([-1.0, 1.0])[:, None, None]


def reachable_states(model: Model, horizon: float) -> dict[int, Box]:
    """For each mode, a box that holds the true state at every sample up to a time, without any measurement.

    It holds for all starts, commands, noise and parameters within the model's bounds, while the state keeps
    its invariants and no switch is blocked or forced. The box is carried forward by interval arithmetic. That
    is tight where no state enters another with a negative weight, and can grow far too wide where the state
    oscillates.

    Args:
        model: A model that `discretise` accepts.
        horizon: The time of the last sample that counts, in seconds.

    Returns:
        A box over the states, in their units, by the number of each mode that can be reached by then.

    Raises:
        NotApplicable: If `discretise` refuses the model, if it switches and the commands have no bounds, or
            if a switch takes effect within its own step.

    Examples:
        Within 10 s the train cannot get further than 10.7 m, so it is still in its first mode:

        >>> from plants import TrainGate
        >>> from testbed.estimation import reachable_states
        >>> boxes = reachable_states(TrainGate().model(), horizon=10)
        >>> list(boxes), boxes[1].upper.round(1).tolist()
        ([1], [10.6, 1.2])
    """
    if not 0 <= horizon < math.inf:
        raise ConfigError("horizon", f"should be finite and not negative, not {horizon}")
    model = discretise(model)
    if any(transition.early for transition in model.transitions):
        raise NotApplicable("steps that follow the mode in which they begin")
    ends = _first_boxes(model)
    for boxes, _ in islice(_by_mode(model), math.floor(periods(horizon, model.period))):
        ends = np.maximum(ends, boxes)
    return {
        number: Box(0.0 - lower, upper)
        for number, lower, upper in zip(
            model.mode_numbers, *_widened(ends, padding(model).states), strict=True
        )
        if (upper > -np.inf).all()
    }


@per_model
def earliest_samples(model: Model) -> dict[str, float]:
    """For each event, a sample before which it cannot happen; inf if never."""
    found: dict[str, float] = {}
    between = crossings_of(model) is not None
    for sample, (_, taken) in enumerate(_by_mode(model), 1):
        for transition, possible in zip(model.transitions, taken, strict=False):
            if possible or sample == _MOST_SAMPLES:
                found.setdefault(transition.event, sample - between)
        if len(found) == len(model.events):
            break
    return {event: found.get(event, math.inf) for event in model.events}


def reached_by(model: Model, steps: Sequence[UncertainAffine], samples: int) -> Box:
    """Holds every state up to that sample, if each step is any of `steps` and ends within an invariant."""
    limits = hull([mode.invariant for mode in model.modes])
    if samples > _MOST_SAMPLES:
        return limits
    ends, moves = _ends(model.initial)[:, None], [_Move(0, 0, step, limits) for step in steps]
    for boxes, _ in islice(_forward(model, moves, ends, np.inf, cumulative=True), samples):
        ends = boxes
    return Box(-ends[0, 0], ends[1, 0])


def safe_states(model: Model) -> Box:
    """The invariants' hull. Where it is open, a limit on a single state in the safety property closes it."""
    ends = _ends(hull([mode.invariant for mode in model.modes]))
    for safe in (_ends(outside(region)) for region in model.unsafe if not isinstance(region, Region)):
        ends = np.where(np.isinf(ends) & (safe >= -ends[::-1]), safe, ends)
    return Box(-ends[0], ends[1])


def ahead(model: Model, mode: int, start: Box, directions: Floats) -> Iterator[Floats]:
    """max d.x for each row d, after 1, 2, ... steps from `start` in the mode at position `mode`."""
    A, spread, drift = affine_modes(model).A[mode], step_spread(model, mode), np.zeros(len(directions))
    while True:
        drift += spread.support(directions)
        directions = product(directions, A)
        yield start.support(directions) + drift


def step_spread(model: Model, mode: int, noise: bool = True) -> Zonotope:
    """{B u + c + w} in the mode at position `mode`, over all commands and all process noise."""
    _, B, c = (matrices[mode] for matrices in affine_modes(model))
    if not model.input_range.bounded:
        raise NotApplicable("a bounded range of commands")
    w = Zonotope(c, np.diag(model.process_noise.bound * noise))
    return Zonotope.of(model.input_range).mapped(B) + w


def states_in_mode(model: Model, number: int) -> Polyhedron:
    """The states at a sample that ends in this mode: its invariant, less each half-space guard that the
    mode cannot be entered in."""
    region = Polyhedron.of(model.modes[model.mode_index(number)].invariant)
    entries = [Polyhedron.of(model.initial)] if number in model.initial_modes else []
    for transition in (t for t in model.transitions if t.target == number):
        source = Polyhedron.of(model.modes[model.mode_index(transition.source)].invariant)
        box = _hull(_arrival(model, transition, source, _axes(len(model.states))))
        if box is not None:
            entries.append(Polyhedron.of(box))
    for transition in (t for t in model.transitions if t.source == number):
        guard = transition.guard
        if guard is not None and len(guard.h) == 1 and all((entry & guard).empty for entry in entries):
            region &= Polyhedron(-guard.H, -guard.h)
    return region


def arrival(model: Model, transition: Transition, directions: Floats) -> Floats:
    """max d.x for each row d, over the states at the sample at which `transition` is taken, after its
    reset. These lie in the guard, one step from `states_in_mode`; or, if the switch falls between samples,
    up to one period from the guard. All -inf if it is never taken."""
    return _arrival(model, transition, states_in_mode(model, transition.source), directions)


@per_model
def arrival_boxes(model: Model) -> list[Box | None]:
    return [_hull(arrival(model, t, _axes(len(model.states)))) for t in model.transitions]


def hull_of(region: Polyhedron) -> Box | None:
    return _hull(region.support(_axes(region.H.shape[1])))


def _arrival(model: Model, transition: Transition, origin: Polyhedron, directions: Floats) -> Floats:
    """One linear program per direction, over the last state and the step's generators."""
    if (between := crossings_of(model)) is not None:
        states = between.arrivals[model.transitions.index(transition)]
        return np.full(len(directions), -np.inf) if states is None else states.support(directions)
    n, mode = len(model.states), model.mode_index(transition.source)
    spread = step_spread(model, mode)
    step = np.hstack([affine_modes(model).A[mode], spread.generators])
    unit = np.ones(spread.generators.shape[1])
    program = Polyhedron.of(Box(np.r_[np.full(n, -np.inf), -unit], np.r_[np.full(n, np.inf), unit]))
    program &= origin.preimage(np.eye(n, step.shape[1]), np.zeros(n))
    if transition.guard is not None:
        program &= transition.guard.preimage(step, spread.center)
    offset = spread.center
    if transition.reset is not None:
        step, offset = transition.reset.A @ step, transition.reset.A @ offset + transition.reset.c
    return program.support(product(directions, step)) + directions @ offset


class _Move(NamedTuple):
    """A step from one of several boxes to another. It ends within `limits`, which are None if it is never
    taken. A switch between two samples has a `stride`, the most that the state moves before it meets the
    guard, and can end anywhere within its limits."""

    source: int
    target: int
    step: UncertainAffine
    limits: Box | None
    guard: Polyhedron | None = None
    stride: Box | None = None


def _by_mode(model: Model) -> Iterator[tuple[Floats, Bools]]:
    """`_forward` with one box per mode. The first moves are the transitions."""
    steps, between = [UncertainAffine.of(model, flow) for flow in affine_maps(model)], crossings_of(model)
    moves = []
    for t, limits in zip(model.transitions, arrival_boxes(model), strict=True):
        q, target = model.mode_index(t.source), model.mode_index(t.target)
        stride = None if between is None else between.strides[q]
        moves.append(_Move(q, target, steps[q]._replace(reset=t.reset), limits, t.guard, stride))
    moves += [
        _Move(q, q, steps[q], hull_of(states_in_mode(model, m))) for q, m in enumerate(model.mode_numbers)
    ]
    return _forward(model, moves, _first_boxes(model), padding(model).states)


def _forward(
    model: Model, moves: Sequence[_Move], boxes: Floats, pad: Floats | float, cumulative: bool = False
) -> Iterator[tuple[Floats, Bools]]:
    """The boxes at each further sample, and which moves can lead there, until no box grows.

    Boxes (2, boxes, states) are kept as -lower and upper, so a hull is a maximum and an intersection a
    minimum. A move is ruled out if it misses its guard or its limits by more than `pad`. With `cumulative`,
    each box also holds the earlier ones.
    """
    n, nowhere = len(model.states), np.full((2, len(model.states)), -np.inf)
    source, target = np.array([(move.source, move.target) for move in moves]).T
    rows = _SIDES[..., None] * np.array([move.step.nominal for move in moves])
    radius = np.array([move.step.radius for move in moves])
    resets = [move.step.reset or Reset(np.eye(n), np.zeros(n)) for move in moves]
    A, c = _SIDES[..., None] * np.array([r.A for r in resets]), _SIDES * np.array([r.c for r in resets])
    limits = np.stack([_ends(move.limits) if move.limits else nowhere for move in moves], axis=1)
    strides = np.stack([_ends(move.stride) if move.stride else nowhere for move in moves], axis=1)
    between = np.array([[move.stride is not None] for move in moves])
    guards = [(k, move.guard) for k, move in enumerate(moves) if move.guard is not None]
    while True:
        taken = ~(boxes[1, source] == -np.inf).any(axis=1)
        start = np.where(taken[:, None], boxes[:, source], 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = with_inputs(model, -start[0], start[1])
            error = weighted(radius, np.maximum(-low, high)[:, None]).sum(axis=2) + model.process_noise.bound
            moved = np.where(between, start + strides, support(rows, low, high) + error)
            wide = _widened(moved, pad)
            for k, guard in guards:
                taken[k] &= not np.any(support(-guard.H, -wide[0, k], wide[1, k]) < -guard.h)
            moved = np.where(between, limits, np.fmin(support(A, -moved[0], moved[1]) + c, limits))
            taken &= ~(_widened(moved[1], pad) < -moved[0]).any(axis=1)
        before, boxes = boxes, boxes.copy() if cumulative else np.full_like(boxes, -np.inf)
        np.maximum.at(boxes.swapaxes(0, 1), target[taken], moved.swapaxes(0, 1)[taken])
        yield boxes, taken
        if (boxes <= before).all():
            return


def _first_boxes(model: Model) -> Floats:
    first = np.isin(model.mode_numbers, list(model.initial_modes))
    return np.where(first[:, None], _ends(model.initial)[:, None], -np.inf)


def _ends(box: Box) -> Floats:
    return np.array([-box.lower, box.upper])


def _widened(ends: Floats, pad: Floats | float) -> Floats:
    return ends + np.maximum(pad, CANCELLED * np.where(np.isfinite(ends), np.abs(ends), 0.0))


def _axes(size: int) -> Floats:
    return np.vstack([np.eye(size), -np.eye(size)])


def _hull(supports: Floats) -> Box | None:
    """The box with these supports along the axes and against them, or None for an empty set."""
    upper, lower = np.split(supports, 2)
    return None if np.any(supports == -np.inf) else Box(np.minimum(-lower, upper), upper)
