"""Each run's outcome, kept up to date sample by sample so that memory does not grow with the horizon."""

import traceback
from pathlib import Path

import numpy as np

from testbed.engine.detector import Monitor, Verdict
from testbed.engine.observation import Observation
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Box, Model


class Fate:
    """What truly happened to each run. Times are inf where the thing has not happened."""

    def __init__(self, model: Model, runs: int) -> None:
        n = len(model.states)
        self.alive: Bools = np.ones(runs, dtype=bool)
        self.last_sample: Floats = np.full(runs, -np.inf)
        self.unsafe_at: Floats = np.full(runs, np.inf)
        self.diverged_at: Floats = np.full(runs, np.inf)
        domain = model.domain if model.domain is not None else Box.everywhere(n)
        self._sets = (
            np.nan_to_num(domain.lower),
            np.nan_to_num(domain.upper),
            np.vstack([np.zeros((0, n)), *(region.H for region in model.unsafe)]),
            np.concatenate([np.zeros(0), *(region.h for region in model.unsafe)]),
            np.cumsum([0, *(len(region.h) for region in model.unsafe)]),
        )

    def update(self, time: float, state: Floats) -> bool:
        """Returns whether any run goes on."""
        return _follow(
            *self._sets, time, state, self.alive, self.last_sample, self.unsafe_at, self.diverged_at
        )


class Tally:
    """One detector's record in each run. A detector that raises or scores NaN has failed in that run, and
    is not listened to from then on."""

    def __init__(self, monitor: Monitor, runs: int) -> None:
        self.monitor = monitor
        self.first_alarm: Floats = np.full(runs, np.inf)
        self.detected_at: Floats = np.full(runs, np.inf)
        self.failed_at: Floats = np.full(runs, np.inf)
        self.peak: Floats = np.full((2, runs), -np.inf)
        """The largest score before the attack, and from its start on."""
        self.diagnosis: Ints = np.full((2, runs), -1)
        """The first diagnosis from the first false alarm on, and from the detection on."""
        self.error: str | None = None
        self._runs = runs
        self._no_diagnosis = np.full(runs, -1)

    def step(self, time: float, seen: Observation, alive: Bools, attack_start: Floats) -> Verdict | None:
        """Let the monitor judge `seen`, which may be from before `time`."""
        if self.error is not None:
            return None
        try:
            verdict = self._checked(self.monitor.step(seen))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            self.error = f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
            self.failed_at[alive & np.isinf(self.failed_at)] = time
            return None
        assert verdict.alarm is not None
        diagnosis = self._no_diagnosis if verdict.diagnosis is None else verdict.diagnosis
        record = (self.first_alarm, self.detected_at, self.failed_at, self.peak, self.diagnosis)
        _count(time, verdict.score, verdict.alarm, diagnosis, alive, attack_start, *record)
        return verdict

    def _checked(self, verdict: Verdict) -> Verdict:
        """Kernels do not check bounds, so shapes are checked here."""
        if not isinstance(verdict, Verdict):
            raise TypeError(f"step should return a Verdict, not {type(verdict).__name__}")
        score = np.asarray(verdict.score, dtype=float)
        alarm = score > self.monitor.threshold if verdict.alarm is None else np.asarray(verdict.alarm, bool)
        diagnosis = None if verdict.diagnosis is None else np.asarray(verdict.diagnosis, np.int64)
        for name, array in (("score", score), ("alarm", alarm), ("diagnosis", diagnosis)):
            if array is not None and array.shape != (self._runs,):
                raise ValueError(f"the {name} should have the shape ({self._runs},), not {array.shape}")
        return Verdict(score, alarm, diagnosis, verdict.modes, verdict.lower, verdict.upper, verdict.extras)


@kernel
def _follow(
    lower: Floats,
    upper: Floats,
    H: Floats,
    h: Floats,
    rows: Ints,
    time: float,
    x: Floats,
    alive: Bools,
    last_sample: Floats,
    unsafe_at: Floats,
    diverged_at: Floats,
) -> bool:
    for j in range(x.shape[1]):
        for r in range(len(x)):
            if not lower[j] <= x[r, j] <= upper[j] and alive[r]:
                alive[r] = False
                if not np.isfinite(x[r]).all():
                    diverged_at[r] = time
    going = False
    for r in range(len(x)):
        if not alive[r]:
            continue
        going = True
        last_sample[r] = time
        for region in range(len(rows) - 1 if unsafe_at[r] > time else 0):
            for row in range(rows[region], rows[region + 1]):
                value = 0.0
                for j in range(x.shape[1]):
                    value += H[row, j] * x[r, j]
                if value >= h[row]:
                    break
            else:
                unsafe_at[r] = time
    return going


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
) -> None:
    for r in range(len(score)):
        if not alive[r] or failed_at[r] < time:
            continue
        if np.isnan(score[r]):
            failed_at[r] = time
            continue
        phase = int(time >= attack_start[r])
        peak[phase, r] = max(peak[phase, r], score[r])
        if alarm[r]:
            first_alarm[r] = min(first_alarm[r], time)
            if phase:
                detected_at[r] = min(detected_at[r], time)
        if diagnosis[r] >= 0 and kept_diagnosis[phase, r] < 0:
            alarmed_at = detected_at[r] if phase else first_alarm[r]
            if alarmed_at <= time:
                kept_diagnosis[phase, r] = diagnosis[r]
