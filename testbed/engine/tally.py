"""Each run's outcome, kept up to date sample by sample so that memory does not grow with the horizon."""

import math
from time import thread_time

import numpy as np

from testbed.engine.contracts import Monitor, Observation, Verdict
from testbed.errors import USER_FAULTS, described
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Model

EXACT_RECORDS, RECORD_STEP = 32, 2 ** (1 / 24)
"""So many of a run's records are all kept. Of the later ones that come within this factor in time, only the
last is. So a threshold that is passed later than that seems to be passed up to 3% too late."""


class Records:
    """The samples at which the score of each of the first `runs` runs was higher than ever before. They give
    the time of the first alarm at any threshold. In an `attacked` run they begin with the attack.

    time, score  (runs, room), each filled up to the run's `count`
    """

    def __init__(self, runs: int, attacked: bool = False, samples: float = 1) -> None:
        """The horizon is at most so many `samples` long, if all were as close as the closest."""
        room = EXACT_RECORDS + 3 + math.ceil(math.log(max(samples / (EXACT_RECORDS - 1), 1), RECORD_STEP))
        self.phase = int(attacked)
        self.entries: Floats = np.empty((runs, room, 2))
        self.time, self.score = self.entries[..., 0], self.entries[..., 1]
        self.count: Ints = np.zeros(runs, dtype=np.int64)
        self._merging_until: Floats = np.zeros(runs)


class Habits:
    """How a detector's alarms relate to its score, in each of the first `runs` runs.

    own_rule      the first alarm was not the first score above the threshold
    holds         later on, an alarm and a score above the threshold did not go together
    varies        it gave two different finite scores
    falls, rises  how often the score just after an alarm began was below that just before it, or above
    """

    def __init__(self, runs: int) -> None:
        self.own_rule, self.holds, self.varies = np.zeros((3, runs), dtype=bool)
        self.falls, self.rises, self._streak = np.zeros((3, runs), dtype=np.int64)
        self._before, self._alarmed = np.full(runs, np.nan), np.zeros(runs, dtype=bool)
        self._first = np.full(runs, np.nan)

    def step(self, verdict: Verdict, threshold: float, alive: Bools) -> None:
        found = self.own_rule, self.holds, self.falls, self.rises, self._streak, self._before, self._alarmed
        assert verdict.alarm is not None
        _notice(verdict.score, verdict.alarm, float(threshold), alive, *found)
        score = verdict.score[: len(self.varies)]
        judged = np.isfinite(score) & alive[: len(score)]
        np.copyto(self._first, score, where=judged & np.isnan(self._first))
        self.varies |= judged & (score != self._first)


class Tally:
    """One detector's record in each run. A detector that raises or scores NaN has failed in that run, and
    is not listened to from then on. A calibrated `threshold` replaces its own alarms."""

    def __init__(self, monitor: Monitor, model: Model, runs: int, threshold: float | None = None) -> None:
        self.monitor, self._threshold = monitor, threshold
        self.seconds = 0.0
        """The CPU time that the monitor has taken."""
        self.first_alarm: Floats = np.full(runs, np.inf)
        self.detected_at: Floats = np.full(runs, np.inf)
        self.failed_at: Floats = np.full(runs, np.inf)
        self.peak: Floats = np.full((2, runs), -np.inf)
        """The largest score before the attack, and from its start on."""
        self.diagnosis: Ints = np.full((2, runs), -1)
        """The first diagnosis from the first false alarm on, and from the detection on."""
        self.samples: Ints = np.zeros((2, runs), dtype=np.int64)
        """Before the attack: those with a score above -inf or an alarm, and those with an alarm."""
        self.records = Records(0)
        self.habits: Habits | None = None
        self.latest: Verdict | None = None
        self.error: str | None = None
        self._raised_at = np.inf
        self._runs = runs
        self._widths = {"modes": len(model.modes), "lower": len(model.states), "upper": len(model.states)}
        self._no_diagnosis, self._news = np.full(runs, -1), np.empty(runs, dtype=bool)

    @property
    def threshold(self) -> float:
        return self.monitor.threshold if self._threshold is None else self._threshold

    def step(self, time: float, seen: Observation, alive: Bools, attack_start: Floats) -> Verdict | None:
        """Let the monitor judge `seen`, which may be from before `time`."""
        if self.error is not None:
            return None
        try:
            began = thread_time()
            verdict = self.monitor.step(seen)
            self.seconds += thread_time() - began
            verdict = self.latest = self._checked(verdict)
        except MemoryError:  # no fault of the detector, so these runs are not stored as its failures
            raise
        except USER_FAULTS as error:
            self.error, self._raised_at = described(error), time
            self.failed_at[alive & np.isinf(self.failed_at)] = time
            return None
        assert verdict.alarm is not None
        diagnosis = self._no_diagnosis if verdict.diagnosis is None else verdict.diagnosis
        record = (self.first_alarm, self.detected_at, self.failed_at, self.peak, self.diagnosis)
        alarm = self._counted(time, verdict.alarm)
        highs = self.records
        kept = (self.samples, highs.phase, highs.entries, highs.count, highs._merging_until)
        _count(time, verdict.score, alarm, diagnosis, alive, attack_start, *record, *kept, self._news)
        if self.habits is not None:
            self.habits.step(verdict, self.threshold, alive)
        return verdict

    def _counted(self, time: float, alarm: Bools) -> Bools:
        """Those of this sample's alarms that count."""
        return alarm

    def reason(self, run: int) -> str:
        """Why the detector failed in the run at this position."""
        if self.error is not None and self.failed_at[run] == self._raised_at:
            return self.error
        return self.monitor.errors.get(run, "the score is NaN")

    def _checked(self, verdict: Verdict) -> Verdict:
        """Kernels do not check bounds, so shapes are checked here."""
        if not isinstance(verdict, Verdict):
            raise TypeError(f"step should return a Verdict, not {type(verdict).__name__}")
        score = np.asarray(verdict.score, dtype=float)
        if verdict.alarm is not None and self._threshold is None:
            alarm = np.asarray(verdict.alarm, bool)
        else:
            alarm = score > self.threshold
        diagnosis = None if verdict.diagnosis is None else np.asarray(verdict.diagnosis, np.int64)
        for name, array in (("score", score), ("alarm", alarm), ("diagnosis", diagnosis)):
            if array is not None and array.shape != (self._runs,):
                raise ValueError(f"the {name} should have the shape ({self._runs},), not {array.shape}")
        for name, width in self._widths.items():
            if (array := getattr(verdict, name)) is not None and np.shape(array) != (self._runs, width):
                raise ValueError(f"{name} should have the shape {(self._runs, width)}, not {np.shape(array)}")
        for name, array in verdict.extras.items():
            if np.shape(array) != (self._runs,):
                raise ValueError(
                    f"the extra {name} should have the shape ({self._runs},), not {np.shape(array)}"
                )
        if diagnosis is not None and diagnosis[diagnosis.argmax()] >= len(self.monitor.diagnoses):
            raise ValueError(f"the diagnosis {diagnosis.max()} is no position in the monitor's `diagnoses`")
        return Verdict(score, alarm, diagnosis, verdict.modes, verdict.lower, verdict.upper, verdict.extras)


@kernel
def _count(
    time: float,
    score: Floats,
    alarm: Bools,
    diagnosis: Ints,
    alive: Bools,
    attack_start: Floats,
    first_alarm: Floats,
    detected_at: Floats,
    failed_at: Floats,
    peak: Floats,
    kept_diagnosis: Ints,
    samples: Ints,
    recorded_phase: int,
    records: Floats,
    record_count: Ints,
    merging_until: Floats,
    news: Bools,
) -> None:
    for r in range(len(score)):  # without a branch, so that several runs are looked at together
        heard, before = alive[r] & (failed_at[r] >= time), time < attack_start[r]
        early, late = peak[0, r], peak[1, r]
        samples[0, r] += heard & before & ((score[r] > -np.inf) | (alarm[r] & (score[r] == -np.inf)))
        usual = (score[r] <= (early if before else late)) & (first_alarm[r] > time)  # false for NaN
        news[r] = heard & (alarm[r] | (not usual))
    for r in range(len(score)):
        if not news[r]:
            continue
        if np.isnan(score[r]):
            failed_at[r] = time
            continue
        phase = np.uint64(time >= attack_start[r])
        if score[r] > peak[phase, r]:
            peak[phase, r] = score[r]
            if r < len(record_count) and phase == recorded_phase:
                n, start = record_count[r], attack_start[r] if phase else 0.0
                if n <= EXACT_RECORDS or (time > merging_until[r] and n < records.shape[1]):
                    n = record_count[r] = n + 1
                    merging_until[r] = start + RECORD_STEP * (time - start)
                records[r, n - 1, 0], records[r, n - 1, 1] = time, score[r]
        if alarm[r]:
            first_alarm[r] = min(first_alarm[r], time)
            if phase:
                detected_at[r] = min(detected_at[r], time)
            else:
                samples[1, r] += 1
        if diagnosis[r] >= 0 and kept_diagnosis[phase, r] < 0:
            alarmed_at = detected_at[r] if phase else first_alarm[r]
            if alarmed_at <= time:
                kept_diagnosis[phase, r] = diagnosis[r]


@kernel
def _notice(
    score: Floats,
    alarm: Bools,
    threshold: float,
    alive: Bools,
    own_rule: Bools,
    holds: Bools,
    falls: Ints,
    rises: Ints,
    streak: Ints,
    before: Floats,
    alarmed: Bools,
) -> None:
    for r in range(len(falls)):
        if not alive[r] or np.isnan(score[r]):
            continue
        if alarm[r] != (score[r] > threshold):
            (holds if alarmed[r] else own_rule)[r] = True
        if streak[r] == 1:
            falls[r] += score[r] < before[r]
            rises[r] += score[r] > before[r]
        if alarm[r]:
            streak[r], alarmed[r] = streak[r] + 1, True
        else:
            streak[r], before[r] = 0, score[r]
