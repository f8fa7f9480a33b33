"""Where the true state of a discrete-time affine model can be, within a mode and at a guard."""

import numpy as np

from testbed.engine.simulators.discrete import affine_modes
from testbed.errors import NotApplicable
from testbed.jit import Floats
from testbed.model import Box, Model, Polyhedron, Transition
from testbed.model.cache import per_model
from testbed.model.sampled import crossings_of
from testbed.sets import Zonotope
from testbed.sets.programs import product


def step_spread(model: Model, mode: int, noise: bool = True) -> Zonotope:
    """{B u + c + w} in the mode at position `mode`, over all commands and all process noise."""
    _, B, c = (matrices[mode] for matrices in affine_modes(model))
    if not model.input_range.bounded:
        raise NotApplicable("a bounded range of commands")
    w = Zonotope(c, np.diag(model.process_noise.bound * noise))
    return Zonotope.of(model.input_range).mapped(B) + w


def resting_set(model: Model, number: int) -> Polyhedron:
    """The states at a sample that ends in this mode: its invariant, less each half-space guard that the
    mode cannot be entered in."""
    region = Polyhedron.of(model.modes[model.mode_index(number)].invariant)
    entries = [Polyhedron.of(model.initial)] if number in model.initial_modes else []
    for transition in (t for t in model.transitions if t.target == number):
        source = Polyhedron.of(model.modes[model.mode_index(transition.source)].invariant)
        hull = _hull(_arrival(model, transition, source, _axes(len(model.states))))
        if hull is not None:
            entries.append(Polyhedron.of(hull))
    for transition in (t for t in model.transitions if t.source == number):
        guard = transition.guard
        if guard is not None and len(guard.h) == 1 and all((entry & guard).empty for entry in entries):
            region &= Polyhedron(-guard.H, -guard.h)
    return region


def arrival(model: Model, transition: Transition, directions: Floats) -> Floats:
    """max d.x for each row d, over the states at the sample at which `transition` is taken, after its
    reset. These lie in the guard, one step from the resting set; or, if the switch falls between samples,
    up to one period from the guard. All -inf if it is never taken."""
    return _arrival(model, transition, resting_set(model, transition.source), directions)


def arrival_box(model: Model, transition: Transition) -> Box | None:
    return _hull(arrival(model, transition, _axes(len(model.states))))


@per_model
def arrival_boxes(model: Model) -> list[Box | None]:
    return [arrival_box(model, transition) for transition in model.transitions]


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


def _axes(size: int) -> Floats:
    return np.vstack([np.eye(size), -np.eye(size)])


def _hull(support: Floats) -> Box | None:
    """The box with these supports along the axes and against them, or None for an empty set."""
    upper, lower = np.split(support, 2)
    return None if np.any(support == -np.inf) else Box(np.minimum(-lower, upper), upper)
