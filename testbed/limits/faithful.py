"""Whether a plant's own simulation keeps to its model's equations in a pair."""

import numpy as np

from testbed.engine.simulators.continuous import ContinuousSimulation
from testbed.engine.simulators.discrete import DiscreteSimulation
from testbed.jit import Floats
from testbed.limits.difference import step
from testbed.limits.pair import Pair
from testbed.limits.pilot import Pilot
from testbed.limits.problem import Problem
from testbed.limits.steered import NoLimit
from testbed.model import AffineFlow, AffineMap, Model, Opaque
from testbed.model.equations.program import at_rest, continuous, program
from testbed.sets.matrices import exponential

_ROUNDING = 1e-6
"""As a share of a state, which may be in single precision."""
_INTEGRATION = 0.1
"""The share of a step in continuous time by which a simulation's solver may err."""


def checked(problem: Problem, pilot: Pilot, pair: Pair) -> bool:
    """Whether every step is known to follow the model. Raises NoLimit if one is known not to."""
    if type(pilot.run.truth).advance in (DiscreteSimulation.advance, ContinuousSimulation.advance):
        return True
    model = problem.model
    if all(isinstance(mode.flow, Opaque) for mode in model.modes):
        return False
    whole = not any(continuous(mode.flow) for mode in model.modes)
    for attacked in (True, False):
        loop = pair.loop(problem.setup, attacked)
        loop.step()
        while (time := loop.time) < pair.deadline:
            x, mode, u = loop.truth.state[0].copy(), int(loop.truth.mode[0]), loop._applied[0].copy()
            if not loop.step():
                break
            switched = len(loop.true_events) or loop.truth.mode[0] != mode
            if switched or (allowed := _allowed(model, mode, x, u, loop.time - time)) is None:
                whole = False
                continue
            (middle, radius), now = allowed, loop.truth.state[0]
            rounding = _ROUNDING * (np.abs(x) + np.abs(now) + problem.scales.states)
            for j in np.flatnonzero(np.abs(now - middle) > radius + rounding).tolist():
                plant, state = type(problem.setup.plant).__name__, model.states[j].name
                raise NoLimit(
                    f"the simulation of the plant {plant} leaves its model: with its draws at their bounds, "
                    f"{state} is {abs(now - middle)[j]:.3g} away from its equation at {loop.time:g} s, "
                    f"and the model allows {radius[j]:.3g}"
                )
    return whole


def _allowed(model: Model, mode: int, x: Floats, u: Floats, seconds: float) -> tuple[Floats, Floats] | None:
    """The middle and the radius of a box around the next state, where the equations readily give one."""
    flow, noise, rain = model.modes[mode].flow, model.process_noise.bound, model.disturbance_range
    if isinstance(flow, Opaque) or not np.isfinite(rain.radius).all():
        return None
    if isinstance(flow, AffineFlow) and not flow.terms:
        A, G = step(flow, seconds)
        middle = A @ x + G @ (flow.B @ u + flow.c + flow.E @ rain.center)
        majorant = np.where(np.eye(len(x), dtype=bool), flow.A, np.abs(flow.A))
        spread = exponential(majorant, seconds)[1]
        radius = spread @ (noise + np.abs(flow.E) @ rain.radius)
        moved = np.abs(middle - x) + radius
        return middle, radius + _INTEGRATION * moved + spread @ np.abs(flow.A) @ moved
    uncertain = np.concatenate([0 * u, rain.radius, [(p.high - p.low) / 2 for p in model.parameters]])
    additive = isinstance(flow, AffineMap) and not (model.parameters and model.disturbances)
    if continuous(flow) or not np.isfinite(uncertain).all() or (uncertain.any() and not additive):
        return None
    held = np.concatenate([u, at_rest(model)[len(u) :]]) + np.vstack([0 * uncertain, np.diag(uncertain)])
    values = program(model).flows.values(np.full(len(held), mode), np.tile(x, (len(held), 1)), held)
    return values[0], noise + np.abs(values - values[0]).sum(axis=0)
