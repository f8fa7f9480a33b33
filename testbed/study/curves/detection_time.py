"""The probability of an alarm within a given time from the attack's start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.study.curves.case import Case
from testbed.study.curves.roc import exact_interval
from testbed.study.curves.times import survival
from testbed.study.summary import named

_MOST_ROWS = 1000


def detection_time(case: Case, thresholds: Sequence[float] | None = None) -> dict[str, Any]:
    """Kaplan-Meier. Only the horizon censors a run: one that ends before it in silence is a miss for good. A
    run whose outcome is unknown is a miss too, and widens the interval as in the summary."""
    if np.isnan(case.summary["detection_rate"]):
        return {
            "time": [np.nan],
            **named("detection_rate", [np.nan] * 3),
            "runs": 0,
            "note": case.why_no_rate,
        }
    outcomes = case.detected
    runs = case.attacked.loc[outcomes.index]
    start, delay = (runs[key].to_numpy(float) for key in ("attack_start", "delay"))
    seen, unknown = outcomes.fillna(False).to_numpy(bool), outcomes.isna().to_numpy()
    digits = 6 - int(np.floor(np.log10(case.period)))
    room = np.fmax((case.setup["horizon"] - start).round(max(digits, 9)), delay)
    times, _, alarms, quiet = survival(np.where(seen, delay, room), seen)
    steps = np.flatnonzero(alarms)
    if len(steps) > _MOST_ROWS:
        steps = steps[np.linspace(0, len(steps) - 1, _MOST_ROWS).astype(int)]
    time = np.unique([0.0, *times[steps], room.max()])
    rate = 1 - np.append(1.0, quiet)[times.searchsorted(time, "right")]
    # The runs that the horizon would have let go on so long. Without censoring, the interval is exact.
    trials = len(room) - np.sort(room).searchsorted(time).astype(np.int64)
    if (trials == len(room)).all():
        rate = (rate * trials).round() / trials
    low, high = exact_interval(rate * trials, (rate + unknown.mean()) * trials, trials)
    if np.isnan(case.summary["detection_rate_low"]):  # the runs are one trial, repeated
        low = high = np.full(len(time), np.nan)
    return {"time": time, **named("detection_rate", (rate, low, high)), "runs": trials, "note": ""}
