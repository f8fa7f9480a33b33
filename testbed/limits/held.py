"""Pairs of an unstable plant, which would magnify any error in the linear program's solution. Feedback
through the process noise holds the two runs to the difference that the program has planned."""

from dataclasses import dataclass

import numpy as np

from testbed.jit import Floats
from testbed.limits.affine import program_of, shared
from testbed.limits.difference import Difference
from testbed.limits.holding import holding_gain
from testbed.limits.pair import Pair
from testbed.limits.pilot import Pilot, Timing, one_step
from testbed.limits.problem import Problem
from testbed.limits.steered import AT_REST, PROCESS, SENSORS
from testbed.limits.twins import Twins
from testbed.model import AffineFlow, AffineMap, Opaque
from testbed.model.equations.program import at_rest, continuous, program

_SHARES = (0.999, 0.97, 0.8, 0.4)
"""Of the plan, in the order in which they are tried. The rest of each bound is left to the feedback."""


@dataclass(frozen=True)
class Plan:
    """The program's solution for the plant as it is linearised at its start."""

    problem: Problem
    pilot: Pilot
    timing: Timing
    difference: Difference
    gain: Floats

    @property
    def shares(self) -> Floats:
        """(samples, states): the attacked run's process noise, before the feedback takes its part."""
        return np.asarray(self.choices(1.0)[PROCESS][0])

    def choices(self, share: float) -> dict[str, Floats]:
        """For `Twins`, with this share of the difference."""
        difference = self.difference.at(share * self.difference.magnitude)
        runs = [run | self.timing.draws for run in shared(self.problem, self.pilot, difference)]
        found = {}
        for name in (name for name in runs[1] if name not in (SENSORS, AT_REST)):
            found[name] = np.concatenate([runs[0].get(name, np.nan * runs[1][name]), runs[1][name]])
        push = difference.states @ self.gain.T
        found[PROCESS] += np.array([push, -push])
        return found

    def pair(self) -> Pair | None:
        problem = self.problem
        for share in _SHARES:
            magnitude = share * self.difference.magnitude
            twins = Twins(problem, np.array([magnitude]), self.choices(share), self.gain).follow()
            if np.isfinite(twins.due[0]):
                attacked, attack_free = (self.pilot.zeros() | run for run in twins.apart(0))
                pair = problem.verified(magnitude, attacked, attack_free)
                if pair is not None and pair.as_configured >= problem.as_configured:
                    return pair
        return None


def gain_of(problem: Problem, pilot: Pilot, samples: int) -> Floats | None:
    """From the difference of the states to the shares of the process noise. None unless it is needed."""
    x = problem.scales.states
    if not (pilot.states.all() and problem.model.process_noise.bound.any()):
        return None
    A, G, _ = np.split(one_step(problem, pilot.run.states[0, 0]), [len(x), 2 * len(x)], axis=1)
    gain = holding_gain(A * x / x[:, None], 2 * G / x[:, None], samples)
    return None if gain is None else gain / x


def plan_of(problem: Problem, pilot: Pilot) -> Plan | None:
    """None unless the plant needs holding, and has equations and linear sensors."""
    model, first = problem.model, pilot.run.modes[0, :1]
    if not pilot.timings or any(isinstance(mode.flow, Opaque) or mode.readings for mode in model.modes):
        return None
    timing, n = pilot.timings[0], len(model.states)
    if (gain := gain_of(problem, pilot, len(timing.profile))) is None:
        return None
    (slopes,) = program(model).flows.jacobians(first, pilot.run.states[0, :1], at_rest(model)[None])
    if model.disturbances or not np.isfinite(slopes).all():
        return None
    kind = AffineFlow if continuous(model.modes[0].flow) else AffineMap
    difference = program_of(problem, pilot, timing, kind(slopes[:, :n], slopes[:, n:])).solve()
    if difference is None or difference.unbounded or not difference.magnitude:
        return None
    return Plan(problem, pilot, timing, difference, gain)
