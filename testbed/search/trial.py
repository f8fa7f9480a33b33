"""A batch under one detector, judged against a deadline."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.engine.contracts import Verdict
from testbed.engine.random import Streams
from testbed.engine.script import Script, Scripted
from testbed.errors import below
from testbed.jit import Bools, Floats, Ints
from testbed.model import Model, Region
from testbed.model.equations.program import near_start, program, typical_slopes
from testbed.model.scales import scales
from testbed.study.scenario import Scenario

_LEAST_EXCESS, _MOST_EXCESS = 1e-6, 1e6


@dataclass(frozen=True)
class Deadline:
    """By when an alarm counts: the first true event named `by` from the attack's start on, or `by` seconds
    after the start. Without `by` it is the guarantee's deadline if `promised`, or else the run's end."""

    by: str | float | None = None
    promised: bool = False


@dataclass(frozen=True)
class Outcome:
    """Each is (runs,). Times are inf where the thing did not happen.

    counted   whether the attack started, and the deadline came or the run diverged first
    judged    whether the detector was then heard until the deadline or its alarm
    missed    whether it was silent from the attack's start until the deadline
    excess    how far the scores of its alarms until then lay above the threshold, summed; 0 for a miss
    harm      the greatest depth into the unsafe set from the start until the alarm or the deadline;
              negative outside the set
    severity  the same without its unit, by which runs are compared
    violated  whether the run breaks the detector's guarantee
    """

    counted: Bools
    judged: Bools
    missed: Bools
    excess: Floats
    harm: Floats
    severity: Floats
    violated: Bools
    failed: Bools
    start: Floats
    alarm: Floats
    due: Floats
    harm_at: Floats


class Trial:
    """The scenario has one detector. The loop stops once every run is past its deadline, unless it is traced.
    Without `graded`, an alarm settles a run too, which leaves `excess` and `peak` incomplete.

    peak  (runs,): the largest score from the attack's start until the deadline
    """

    def __init__(
        self,
        scenario: Scenario,
        runs: Ints,
        script: Script | Streams,
        deadline: Deadline,
        *,
        graded: bool = False,
        harm: bool = False,
        traced: int = 0,
    ) -> None:
        self.loop = loop = scenario.loop(
            runs, traced, script if callable(script) else partial(Scripted, script)
        )
        ((self._name, self.tally),) = loop.tallies.items()
        self._referee = loop.referees.get(self._name)
        self._deadline, self._graded, self._follows_harm = deadline, graded, harm
        with below("by"):
            self._event = loop.model.event_index(deadline.by) if isinstance(deadline.by, str) else None
        self._slack = loop.model.sampling.slack(scenario.horizon)
        self._to_the_end = deadline.by is None and not deadline.promised
        self._occurred = np.zeros(len(runs), dtype=bool)
        self._waited = np.zeros(len(runs), dtype=np.int64)
        self._open = np.ones(len(runs), dtype=bool)
        self._due, self._harm_at = np.full((2, len(runs)), np.inf)
        self._excess, self._depth = np.zeros(len(runs)), Depth(loop.model)
        self._severity, self._harm, self.peak = np.full((3, len(runs)), -np.inf)

    def outcome(self) -> Outcome:
        loop = self.loop
        while loop.step() and self._follow(loop.time):
            pass
        status, tally, start = loop.status, self.tally, loop.intruder.started
        alarm, stopped = tally.detected_at, np.minimum(tally.failed_at, status.diverged_at)
        if self._to_the_end:
            due = np.where(start <= status.last_sample, status.last_sample, np.inf)
            heard = np.isinf(stopped)
        else:
            due = np.where(self._due <= status.last_sample + self._slack, self._due, np.inf)
            heard = stopped > due
        # A run that ended in harm has no later chance of an alarm.
        over = np.isinf(due) & np.isfinite(status.harmed_at) & (status.cut | np.isfinite(status.diverged_at))
        due = np.where(over, status.last_sample, due)
        heard |= np.isfinite(status.harmed_at) & (status.diverged_at < tally.failed_at)
        in_time = alarm <= due + self._slack
        judged = np.isfinite(due) & (heard | in_time)
        counted = np.isfinite(due) | (start <= status.diverged_at) & np.isfinite(status.diverged_at)
        violated = np.zeros(len(due), dtype=bool)
        if self._referee is not None:
            promised = loop.alarm_due(self._name)
            above = self._referee.magnitude > self._referee.guarantee.magnitude
            violated = above & (alarm > promised) & (stopped > promised)
        failed = np.isfinite(tally.failed_at)
        missed = judged & ~in_time
        return Outcome(
            counted,
            judged,
            missed,
            self._excess,
            self._harm,
            self._severity,
            violated,
            failed,
            start,
            alarm,
            due,
            self._harm_at,
        )

    def _follow(self, time: float) -> bool:
        """Takes note of the latest sample. Returns whether the loop must go on."""
        loop, events = self.loop, self.loop.true_events
        if self._event is not None and len(events):
            after_start = events.time >= loop.intruder.started[events.run] - self._slack
            self._occurred[events.run[(events.event == self._event) & after_start]] = True
        elif self._deadline.by is None and self._deadline.promised:
            assert self._referee is not None
            self._occurred = np.isfinite(self._referee.due)
        by, tally, start = self._deadline.by, self.tally, loop.intruder.started
        status = loop.status
        watched = self._open & (status.alive | status.cut & (status.last_sample == time)) & (time >= start)
        self._open &= status.alive
        if isinstance(by, float):
            self._due = start + loop.model.sampling.span(by)
            self._open &= (in_time := time <= self._due + self._slack)
            watched &= in_time
        counting = self._open & (time >= start)
        verdict = tally.latest if self._graded and tally.error is None else None
        self._note(time, watched, verdict)
        if verdict is not None and verdict.alarm is not None and (loud := counting & verdict.alarm).any():
            over = (verdict.score[loud] - tally.threshold) / (abs(tally.threshold) or 1.0)
            self._excess[loud] += np.log1p(np.fmin(np.fmax(over, _LEAST_EXCESS), _MOST_EXCESS))
        if self._follows_harm:
            now, depth = self._depth(loop.truth.state)
            deeper = (
                counting & (tally.detected_at >= time) & (tally.failed_at > time) & (now > self._severity)
            )
            self._severity[deeper], self._harm[deeper], self._harm_at[deeper] = (
                now[deeper],
                depth[deeper],
                time,
            )
        if self._occurred.any():  # the detector hears of it only when the links have delivered
            self._waited += self._occurred
            reached = self._waited == loop.lag + 1
            self._due[reached] = time
            self._open &= ~reached
        unsettled = self._open
        if not self._graded and (self._to_the_end or self._follows_harm):
            unsettled = unsettled & np.isinf(tally.detected_at)
        return loop.trace is not None or bool(unsettled.any())

    def _note(self, time: float, watched: Bools, verdict: Verdict | None) -> None:
        """`watched` are the runs whose latest sample lies from their attack's start until their deadline."""
        if verdict is not None:
            np.fmax(self.peak, verdict.score, out=self.peak, where=watched & (self.tally.failed_at > time))


class Depth:
    """How far states (runs, states) are inside the unsafe set. Faces are compared in the states' natural
    scales, so that units do not decide which of them counts. For a curved face, the depth is by how much its
    condition is broken, in that condition's own unit."""

    def __init__(self, model: Model) -> None:
        self._unsafe, self._program, scale = model.unsafe, program(model), scales(model).states
        self._lengths: list[list[tuple[float, float]]] = []
        for k, region in enumerate(model.unsafe):
            if isinstance(region, Region):
                faces, start = self._program.unsafe, near_start(model)
                slopes = np.linalg.norm(typical_slopes(faces, [k], model)[0] * scale, axis=1)
                levels = np.nan_to_num(np.abs(faces.values(np.full(len(start), k), start)), posinf=0).max(
                    axis=0
                )
                lengths = [(slopes[i] or levels[i] or 1.0, 1.0) for i in range(len(region.faces))]
            else:
                lengths = [
                    (float(np.linalg.norm(row * scale)) or 1.0, float(np.linalg.norm(row)) or 1.0)
                    for row in region.H
                ]
            self._lengths.append(lengths)

    def __call__(self, x: Floats) -> Floats:
        """(2, runs): the distance from the nearest face of the region that `x` is deepest in, in those scales
        and in the states' units. Outside, it is minus the distance from the plane of the farthest face that
        excludes `x`."""
        deepest = np.full((2, len(x)), -np.inf)
        for k, lengths in enumerate(self._lengths):
            inside = np.full((2, len(x)), np.inf)
            for margin, length in zip(self._margins(k, x), lengths, strict=True):
                distance = margin / np.array(length)[:, None]
                inside = np.where(distance[0] >= inside[0], inside, distance)
            deepest = np.where(inside[0] > deepest[0], inside, deepest)
        return deepest

    def _margins(self, k: int, x: Floats) -> list[Floats]:
        """By face of region k, what is positive within it."""
        if isinstance(region := self._unsafe[k], Region):
            return list(-self._program.unsafe.values(np.full(len(x), k), x).T[: len(region.faces)])
        faces = zip(region.H, region.h, strict=True)
        return [level - sum(row[j] * x[:, j] for j in np.flatnonzero(row)) for row, level in faces]
