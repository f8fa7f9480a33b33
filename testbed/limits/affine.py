"""Pairs from the linear program, whose difference is shared between two runs."""

from dataclasses import replace

import numpy as np

from testbed.estimation.dynamics import UncertainAffine, augmented
from testbed.jit import Floats
from testbed.limits.difference import Difference, Program
from testbed.limits.pair import Pair
from testbed.limits.pilot import Pilot, Timing
from testbed.limits.problem import SLIVER, Problem, shares_of
from testbed.limits.steered import AT_REST, DISTURBANCES, PARAMETERS, PROCESS, SENSORS, START
from testbed.model import Box, Model
from testbed.model.claims import claimed_invariants
from testbed.model.flows import Affine


def known_affine(model: Model) -> bool:
    """Whether one exactly known affine flow holds in all modes. Then the program bounds every pair."""
    flows = [mode.flow for mode in model.modes if isinstance(mode.flow, Affine) and not mode.readings]
    if len(flows) < len(model.modes) or any(transition.reset for transition in model.transitions):
        return False
    rates = [UncertainAffine.of(model, flow) for flow in flows]
    return all(not rate.radius.any() and np.array_equal(rate.nominal, rates[0].nominal) for rate in rates)


def affine_pair(problem: Problem, pilot: Pilot, timing: Timing) -> tuple[Pair | None, bool]:
    """A pair in which both runs keep the pilot run's first flow, with the parameters at their middle; and
    whether it reaches the program's optimum, as it may not if events or invariants get in its way."""
    model = problem.model
    guarded = any(transition.observable and not transition.after for transition in model.transitions)
    telling = guarded and any(sample > timing.first for sample in timing.events)
    if telling or (flow := _flow(model, pilot, len(timing.profile))) is None:
        return None, False
    program = program_of(problem, pilot, timing, flow)
    if (best := program.solve()) is None:
        return None, False
    before = [sample for sample in timing.events if sample < timing.first]
    for difference in ([program.solve(equal_until=before[-1])] if before else []) + [best]:
        if difference is not None and (pair := _verified(problem, pilot, timing, difference)) is not None:
            optimal = best.unbounded == difference.unbounded and (
                difference.magnitude >= best.magnitude * (1 - 10 * SLIVER)
            )
            if difference.unbounded:  # a larger offset would take the state out of any bounds
                optimal = roomy(model) or (not problem.offset.actuators and not difference.start.any())
            exact = optimal and best.whole and pair.deadline == problem.times[len(timing.profile) - 1]
            endless = difference.unbounded
            flags = {"exact": exact, "unbounded": endless and optimal, "ceiling": endless and not optimal}
            return replace(pair, **flags), optimal  # type: ignore[arg-type]
    return None, False


def program_of(problem: Problem, pilot: Pilot, timing: Timing, flow: Affine) -> Program:
    model = problem.model
    box, own = model.initial, pilot.run.states[0, 0]
    start = [own - box.upper, own - box.lower] if problem.as_configured else [-2 * box.radius, 2 * box.radius]
    swing = np.where(pilot.disturbances & (not problem.as_configured), 2 * model.disturbance_range.radius, 0)
    return Program(problem, flow, timing.profile, np.where(pilot.states, start, 0.0), swing)


def _verified(problem: Problem, pilot: Pilot, timing: Timing, difference: Difference) -> Pair | None:
    tried = [difference]
    if difference.unbounded:
        tried = [
            difference.at(size) for size in problem.large(difference.magnitude * difference.states.any())
        ]
    for each in tried:
        attacked, attack_free = shared(problem, pilot, each)
        if (pair := problem.verified(each.magnitude, attacked | timing.draws, attack_free)) is not None:
            return pair
    return None


def _flow(model: Model, pilot: Pilot, samples: int) -> Affine | None:
    middle = {p.name: (p.low + p.high) / 2 for p in model.parameters}
    modes = [model.modes[q] for q in np.unique(pilot.run.modes[:samples])]
    flows = [mode.flow.at(middle) for mode in modes if isinstance(mode.flow, Affine) and not mode.readings]
    same = len(flows) == len(modes) and all(np.array_equal(augmented(f), augmented(flows[0])) for f in flows)
    return flows[0] if same else None


def roomy(model: Model) -> bool:
    """Whether nothing bounds the state."""
    boxes = [*claimed_invariants(model), *filter(None, [model.domain])]
    return not model.transitions and all(np.isinf([box.lower, box.upper]).all() for box in boxes)


def shared(problem: Problem, pilot: Pilot, difference: Difference) -> list[dict[str, Floats]]:
    """The choices of the attacked run and of the attack-free one."""
    model, runs = problem.model, []
    for side in (1, -1):
        run = pilot.zeros()
        run[PROCESS] = shares_of(side * difference.noise / 2, model.process_noise.bound)
        run[SENSORS] = shares_of(-side * difference.readings / 2, model.sensor_noise.bound)
        if difference.start.any() and not problem.as_configured:
            x0 = _within(model.initial, difference.start, side)
            run[START] = np.where(pilot.states, x0, np.nan)[None, None]
        elif difference.start.any() and side < 0:
            run[START] = (pilot.run.states[0, 0] - difference.start)[None, None]
        if difference.disturbances.any():
            rain = _within(model.disturbance_range, difference.disturbances, side)
            run[DISTURBANCES] = np.where(pilot.disturbances, rain, np.nan)[None]
        if pilot.generic and model.parameters and not problem.as_configured:
            run[PARAMETERS] = np.array([[[(p.low + p.high) / 2 for p in model.parameters]]])
        if problem.rests:
            apart = model.C @ difference.start + model.D @ difference.disturbances[0]
            run[AT_REST] = -side * apart[None, None] / 2
        runs.append(run)
    return runs


def _within(box: Box, difference: Floats, side: int) -> Floats:
    """One of two points in the box that differ by this much."""
    half = np.abs(difference) / 2
    middle = np.clip(box.center, box.lower + half, box.upper - half)
    return np.clip(middle + side * difference / 2, box.lower, box.upper)
