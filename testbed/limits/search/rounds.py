"""The rounds of the search.

Each simulates every climber's pair in one batch, along with a copy for each dial that is nudged. Those give
the slopes for its next step. The weaker climbers drop out as the rounds go on. At the end the engine checks
the best pairs, each run on its own.
"""

from dataclasses import replace

import numpy as np

from testbed.engine.simulators.continuous import Chatter
from testbed.jit import Floats
from testbed.limits.held import Plan
from testbed.limits.pair import Pair
from testbed.limits.pilot import Pilot
from testbed.limits.problem import Problem
from testbed.limits.search.climber import Climber, Found, Point
from testbed.limits.search.conditions import Conditions
from testbed.limits.search.design import MOST_VALUES, Design
from testbed.limits.search.step import Linear
from testbed.limits.steered import MODE
from testbed.limits.twins import Twins

_CLIMB, _MEND = 24, 8
"""The most rounds that raise the magnitude, and that then remove the excess."""
_NUDGE = 1e-5
_CHECKED = 4


def search(problem: Problem, pilot: Pilot, effort: float, floor: float, plan: Plan | None) -> Pair | None:
    """The best pair that is found, if its magnitude is above `floor`."""
    design = Design(problem, pilot, effort, plan)
    batches = _Batches(problem, pilot, design)
    going = climbers = design.climbers()
    for count in range(1, _CLIMB + _MEND + 1):
        if not going:
            break
        batches.simulate(going)
        lead = max([floor, *(found.magnitude for climber in climbers for found in climber.found)])
        going = sorted((c for c in going if not c.done), key=lambda climber: -climber.merit)
        work = batches.work + sum(climber.work for climber in climbers)
        late = count >= _CLIMB or (count > 2 and work + 3 * design.cost(len(going)) > design.budget)
        if late:
            going = going[: 1 if design.easy else 2]
        elif count % 3 == 0:
            going = going[: max(len(going) // 2, 1 if design.easy else 2)]
        for climber in going:
            climber.plan(late, lead)
        going = [c for c in going if not c.done and (count < 6 or c.trial[-1] > lead)]
    candidates = sorted((found for c in climbers for found in c.found), key=lambda found: -found.magnitude)
    for magnitude, attacked, attack_free, ceiling in candidates[:_CHECKED]:
        if magnitude > floor and (pair := problem.verified(magnitude, attacked, attack_free)) is not None:
            return replace(pair, ceiling=ceiling)
    return None


class _Batches:
    def __init__(self, problem: Problem, pilot: Pilot, design: Design) -> None:
        self._problem, self._pilot, self._design, self.work = problem, pilot, design, 0.0
        self._conditions = Conditions(problem, held=design.gain is not None)

    def simulate(self, climbers: list[Climber]) -> None:
        """Lets each judge its trial. Endless switching in one run fails the batch, which is then halved."""
        try:
            if len(climbers) == 1 or len(climbers) * self._design.values <= MOST_VALUES:
                return self._together(climbers)
        except Chatter:
            if len(climbers) == 1:
                return climbers[0].judge(None)
        self.simulate(climbers[: len(climbers) // 2])
        return self.simulate(climbers[len(climbers) // 2 :])

    def _together(self, climbers: list[Climber]) -> None:
        design, copies = self._design, self._design.dials.size + 2
        nudges = [_nudges(climber) for climber in climbers]
        nudged = np.eye(copies, copies - 1, -1)
        z = np.concatenate([c.trial + nudged * own for c, own in zip(climbers, nudges, strict=True)])
        modes = np.repeat([climber.modes for climber in climbers], copies, axis=0)
        choices = design.dials.choices(z[:, :-1], modes, [climber.timing for climber in climbers])
        self.work += design.cost(len(climbers))
        twins = Twins(self._problem, z[:, -1], choices, design.gain).follow(design.until)
        for k, climber in enumerate(climbers):
            climber.judge(self._point(twins, slice(k * copies, (k + 1) * copies), climber, nudges[k]))

    def _point(self, twins: Twins, copies: slice, climber: Climber, nudges: Floats) -> Point | None:
        """Also keeps the pair, if it is real and the climber's best."""
        pair, magnitude = copies.start, float(climber.trial[-1])
        if np.isinf(twins.compared_until(pair)):
            return None
        ways = self._conditions.ways(twins, copies, climber.loose)
        if not np.isfinite(excess := ways[0].excess()):
            return None
        point = Point(climber.trial, excess, [Linear(rows, nudges) for rows in ways])
        real = not excess and twins.kept(pair) and all(magnitude > found.magnitude for found in climber.found)
        if real and not (
            climber.loose and self._conditions.ways(twins, slice(pair, pair + 1), False)[0].excess()
        ):
            attacked, attack_free = (self._pilot.zeros() | run for run in twins.apart(pair))
            if self._problem.as_configured:
                attacked.pop(MODE, None)
            found = Found(magnitude, attacked, attack_free, climber.at_ceiling(point))
            climber.found = [*climber.found[-1:], found]
        return point


def _nudges(climber: Climber) -> Floats:
    """Each dial is nudged towards its middle."""
    z, magnitude = climber.trial[:-1], climber.trial[-1]
    return _NUDGE * np.append(np.where(z > 0, -1.0, 1.0), max(magnitude, 1e-3 * climber.unit))
