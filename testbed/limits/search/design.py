"""The size of a search, and where it starts. Its budget is in work, so that it always finds the same."""

import itertools

import numpy as np

from testbed.engine.contracts.control import EachRun
from testbed.limits.affine import known_affine
from testbed.limits.held import Plan, gain_of
from testbed.limits.pilot import Pilot, Timing
from testbed.limits.problem import Problem
from testbed.limits.search.climber import Climber
from testbed.limits.search.dials import Dials
from testbed.model.equations.program import continuous
from testbed.model.flows import Nonlinear, Opaque

WORK = 6e6
"""Its unit is about a microsecond, as estimated from the sizes of batches and programs."""
MOST_VALUES = 2e7
"""In the histories of one batch, which bounds the memory."""
_MOST_DIALS, _MOST_PIECES, _MOST_CLIMBERS = 130, 32, 64
_CORNER = 0.97
"""Noise that is held here leaves a little room to move both runs either way."""
_HELD_REACH = 3.0
"""In bounds. Noise that must also make up for a holding feedback is chosen from at least this range."""


class Design:
    """
    easy    whether the model is known and affine, so that the starts hardly matter
    until   the time up to which a deadline is waited for
    gain    on the shares of the process noise, which holds the twins of an unstable plant together
    values  in the histories of one climber
    """

    def __init__(self, problem: Problem, pilot: Pilot, effort: float, plan: Plan | None) -> None:
        self._problem, self._pilot, self._effort, self._plan = problem, pilot, effort, plan
        model, simulated = problem.model, pilot.run.sample + 1
        self.easy = known_affine(model) and bool(pilot.timings)
        self.budget = effort * WORK / (2 if self.easy else 1)
        self._usual = longest = max((len(timing.profile) for timing in pilot.timings), default=simulated)
        certain = problem.steady(pilot.ranged) and (
            problem.promises is not None or pilot.run.status.alive.all()
        )
        self._samples = longest if certain else min(int(1.5 * longest) + 2, len(problem.times))
        self.until = float(problem.times[self._samples - 1])
        self.gain = plan.gain if plan else gain_of(problem, pilot, self._samples)
        reach = (
            None if self.gain is None else max(_HELD_REACH, 1.5 * np.abs(plan.shares).max() if plan else 0)
        )
        finer = effort**0.3 / (2 if self.easy else 1)
        for pieces in range(max(round(_MOST_PIECES * finer), 1), 0, -1):
            self.dials = dials = Dials(problem, pilot, self._samples, pieces, reach)
            self.values = 2 * (dials.size + 2) * longest * (2 * len(model.states) + len(model.sensors))
            affordable = self.values <= MOST_VALUES and self.cost(1) - self.cost(0) <= self.budget / 12
            if affordable and dials.size - dials.steady <= _MOST_DIALS * finer:
                break

    def cost(self, climbers: int) -> float:
        """Of simulating one round."""
        run, flows = self._pilot.run, [mode.flow for mode in self._problem.model.modes]
        each = 1
        if isinstance(run.controller, EachRun) or any(isinstance(flow, Opaque) for flow in flows):
            each = 200
        elif self._pilot.generic and continuous(flows[0]):
            each = 30 if any(isinstance(flow, Nonlinear) for flow in flows) else 5
        return 100 * self._usual + 0.03 * each * self.values * climbers

    def climbers(self) -> list[Climber]:
        """The most promising first, and as many as the budget carries."""
        problem, pilot, dials = self._problem, self._pilot, self.dials
        model, rng, own = problem.model, np.random.default_rng(0), int(pilot.run.modes[0, 0])
        others = [q for q in map(model.mode_index, model.initial_modes) if q != own and pilot.generic]
        modes = [(q, q) for q in (own, *others)]
        mixed = [] if model.transitions else list(itertools.permutations((own, *others), 2))
        timings = pilot.timings or [Timing(pilot.draws, np.zeros(self._samples), [])]
        starts = [(dials.own, pair, timings[0]) for pair in modes]
        starts += [(dials.own, modes[0], timing) for timing in timings[1:]]
        if dials.size > dials.steady:
            starts += [(dials.alike(rng, noise), modes[0], timings[0]) for noise in (_CORNER, -_CORNER)]
        starts += [(dials.own, (a, b), timings[0]) for a, b in mixed]
        for k in range(
            0 if self.easy else round(max(self._effort, 1) * min(3 * dials.steady + 2, _MOST_CLIMBERS))
        ):
            starts.append((dials.alike(rng), modes[k % len(modes)], timings[k % len(timings)]))
        each = self.cost(1) - self.cost(0) + 3000 + 3 * dials.size**2
        count = max(int(self.budget / (5 * each)), 1) if self.values <= MOST_VALUES else 0
        loose = any(pilot.run.passages) or (bool(model.observable_events) and not self.easy)
        unit = problem.natural_magnitude(self.until)
        found = [Climber(np.append(z, 0.0), pair, timing, unit, loose) for z, pair, timing in starts[:count]]
        if (plan := self._plan) is not None and count:
            z = np.append(dials.nearest(plan.choices(1.0), plan.timing), plan.difference.magnitude)
            found.append(Climber(z, modes[0], plan.timing, unit, loose))
        return found
