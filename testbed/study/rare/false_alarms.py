"""Attack-free runs, judged by their peak scores."""

from typing import Any

import numpy as np

from testbed.engine.loop import Loop
from testbed.engine.random import Blend
from testbed.errors import ConfigError
from testbed.jit import Ints
from testbed.model.sampling import Sampling
from testbed.study.rare.subset import Judged, judged
from testbed.study.scenario import Scenario

_LEAST_SAMPLES = 8


def false_alarms(scenario: Scenario, numbers: Ints, blend: Blend) -> Judged:
    """The event is a study's `false_alarm`."""
    loop = scenario.loop(numbers, streams=blend).run()
    (tally,) = loop.tallies.values()
    alarm = scenario.rows(loop)["false_alarm"]
    event, unknown = alarm.fill_null(False).to_numpy(), alarm.is_null().to_numpy()
    return judged(tally.peak[0], event=event, unknown=unknown, **stops(loop))


def peaks(scenario: Scenario, numbers: Ints, blend: Blend) -> Judged:
    """There is no event, since the threshold is still to be found."""
    loop = scenario.loop(numbers, streams=blend).run()
    (tally,) = loop.tallies.values()
    unknown = np.isfinite(np.minimum(tally.failed_at, loop.status.diverged_at))
    return judged(tally.peak[0], unknown=unknown, **stops(loop))


def late_peaks(scenario: Scenario, numbers: Ints, blend: Blend) -> Judged:
    """The guide is the peak in the second half. A run that ends early has not been watched for that long."""
    loop = scenario.loop(numbers, streams=blend)
    (tally,) = loop.tallies.values()
    by_quarter = []
    for last in (ends := quarters(loop.model.sampling, scenario.horizon)):
        while loop.time < last and loop.step():
            pass
        by_quarter.append(tally.peak[0].copy())
        tally.peak[0] = -np.inf
    _, before, early, late = by_quarter
    unknown = np.isfinite(tally.failed_at) | (loop.status.last_sample < ends[-1])
    return judged(np.maximum(early, late), before=before, early=early, unknown=unknown, **stops(loop))


def quarters(sampling: Sampling, horizon: float) -> list[float]:
    """The time of the last sample in each."""
    if (samples := sampling.count(horizon)) < _LEAST_SAMPLES:
        raise ConfigError("horizon", f"should hold at least {_LEAST_SAMPLES} samples for a mean time")
    return [sampling.time(samples * k // 4 - 1) for k in (1, 2, 3, 4)]


def stops(loop: Loop) -> dict[str, Any]:
    """The arguments of `judged` that say which runs stopped."""
    (tally,) = loop.tallies.values()
    errors = {run: tally.reason(run) for run in np.flatnonzero(np.isfinite(tally.failed_at)).tolist()}
    diverged = np.isfinite(loop.status.diverged_at) & np.isinf(tally.detected_at)
    diverged &= np.isinf(tally.first_alarm) | np.isfinite(loop.intruder.started)
    return {"errors": errors, "diverged": diverged}
