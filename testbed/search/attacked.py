"""Attacked runs, judged by how near they come to a miss, or to harm before an alarm."""

from functools import partial

import numpy as np

from testbed.engine.contracts import Verdict
from testbed.engine.random import Blend, Stream, Streams
from testbed.jit import Bools, Floats, Ints
from testbed.search.trial import Deadline, Depth, Outcome, Trial
from testbed.study.rare.false_alarms import stops
from testbed.study.rare.repeats import Question
from testbed.study.rare.subset import Judged, judged
from testbed.study.scenario import Scenario

_PILOT_RUNS = 200


def miss(deadline: Deadline, threshold: float) -> Question:
    """The guide is minus the peak score from the attack's start until the deadline."""
    return Question(partial(_misses, deadline), -threshold)


def harm(scenario: Scenario, deadline: Deadline, batch: int) -> Question:
    """The guide is minus the sum of two shortfalls, each in units of its spread over some ordinary runs: how
    far the state stays from the unsafe set, and how far the score has passed the threshold by then."""
    parts = np.array_split(np.arange(_PILOT_RUNS), -(-_PILOT_RUNS // batch))
    pilot = np.hstack([_Approach(scenario, runs, Stream, deadline).nearest() for runs in parts])
    return Question(partial(_harms, deadline, [_spread(values) for values in pilot]), 0.0)


def _spread(values: Floats) -> float:
    values = values[np.isfinite(values)]
    size = float(np.abs(values).max(initial=0.0))
    spread = float(np.subtract(*np.quantile(values, [0.84, 0.16]))) if size else 0.0
    return spread if spread > 1e-9 * size else size or 1.0


def _misses(deadline: Deadline, scenario: Scenario, numbers: Ints, blend: Blend) -> Judged:
    trial = Trial(scenario, numbers, blend, deadline, graded=True)
    found = trial.outcome()
    unknown = found.counted & ~found.judged
    return judged(
        -trial.peak, event=found.missed, unknown=unknown, counted=found.counted, **stops(trial.loop)
    )


def _harms(
    deadline: Deadline, spreads: list[float], scenario: Scenario, numbers: Ints, blend: Blend
) -> Judged:
    trial = _Approach(scenario, numbers, blend, deadline)
    depth, margin = trial.nearest()
    status, tally, found = trial.loop.status, trial.tally, trial.found
    last = np.where(np.isfinite(status.diverged_at), status.diverged_at, status.last_sample)
    harmed, counted, silent = trial.harmed, found.start <= last, tally.detected_at >= status.harmed_at
    event = harmed & silent & (tally.failed_at > status.harmed_at)
    # As in a study, harm is unknown in a run that diverged, or has been unsafe since before the attack.
    open_ended = np.isfinite(status.diverged_at) & ~found.judged | trial.always_unsafe
    unknown = counted & ~event & silent & (harmed | open_ended)
    guide = np.where(harmed, 0, np.minimum(depth, 0)) / spreads[0] + np.minimum(margin, 0) / spreads[1]
    return judged(
        np.where(event, 0, guide), event=event, unknown=unknown, counted=counted, **stops(trial.loop)
    )


class _Approach(Trial):
    """Follows each run to its harm, or else to where it comes nearest, whether or not there is an alarm."""

    found: Outcome

    def __init__(self, scenario: Scenario, runs: Ints, streams: Streams, deadline: Deadline) -> None:
        super().__init__(scenario, runs, streams, deadline, graded=True)
        self._measure = Depth(self.loop.model)
        self._nearest, self._peak_before = np.full((2, len(runs)), -np.inf)
        self.harmed, self.always_unsafe = np.zeros(len(runs), dtype=bool), np.ones(len(runs), dtype=bool)

    def nearest(self) -> Floats:
        """(2, runs): the depth in the unsafe set then, and the threshold less the peak score before then."""
        self.found = self.outcome()
        return np.array([self._nearest, self.tally.threshold - self._peak_before])

    def _note(self, time: float, watched: Bools, verdict: Verdict | None) -> None:
        status, depth = self.loop.status, self._measure(self.loop.truth.state)[0]
        now = watched & (status.harmed_at == time)
        nearer = now | watched & ~self.harmed & ~status.unsafe & (depth > self._nearest)
        self._nearest[nearer], self._peak_before[nearer] = depth[nearer], self.peak[nearer]
        self.harmed |= now
        self.always_unsafe &= status.unsafe | ~watched
        super()._note(time, watched, verdict)
