"""Attack-free runs, judged by their peak scores."""

import math
from typing import Any

import numpy as np

from testbed.engine.contracts.link import links_by_signal
from testbed.engine.loop import Loop
from testbed.engine.random import Blend
from testbed.errors import ConfigError
from testbed.jit import Ints
from testbed.model.sampling import exact, periods
from testbed.study.rare.subset import Judged, judged
from testbed.study.scenario import Scenario

_LEAST_SAMPLES = 8
_MANY_PERIODS = 100
"""In a horizon of so many, one packet more or less in its second half changes the rate by 2% at most."""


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
    for last in (ends := quarters(scenario, loop)):
        while loop.time < last and loop.step():
            pass
        by_quarter.append(tally.peak[0].copy())
        tally.peak[0] = -np.inf
    _, before, early, late = by_quarter
    unknown = np.isfinite(tally.failed_at) | (loop.status.last_sample < ends[-1])
    return judged(np.maximum(early, late), before=before, early=early, unknown=unknown, **stops(loop))


def quarters(scenario: Scenario, loop: Loop) -> list[float]:
    """The time of the last sample in each. They hold whole cycles of the sampling, the links and the
    controller, since alarms may come at only some samples of a cycle."""
    model, horizon = loop.model, scenario.horizon
    if (samples := model.sampling.count(horizon)) < _LEAST_SAMPLES:
        raise ConfigError("horizon", f"should hold at least {_LEAST_SAMPLES} samples for a mean time")
    steps = [exact(step) / exact(model.period) for step in model.intervals or [model.period]]
    links = links_by_signal(scenario.links, model).values()
    own = [periods(link.period, model.period) for link in links if link.period] + [loop.control_ratio]
    cycle = len(steps) * math.lcm(*((period / sum(steps)).numerator for period in own if period))
    if samples < 4 * cycle:
        if horizon < (enough := _MANY_PERIODS * float(max(own)) * model.period):
            least = min(model.sampling.time(4 * cycle), enough)
            raise ConfigError(
                "horizon",
                f"should be at least {least:g} s for a mean time, so that each quarter of the run holds "
                "whole periods of the links and the controller",
            )
        cycle = 1
    return [model.sampling.time(samples // cycle * k // 4 * cycle - 1) for k in (1, 2, 3, 4)]


def stops(loop: Loop) -> dict[str, Any]:
    """The arguments of `judged` that say which runs stopped."""
    (tally,) = loop.tallies.values()
    errors = {run: tally.reason(run) for run in np.flatnonzero(np.isfinite(tally.failed_at)).tolist()}
    diverged = np.isfinite(loop.status.diverged_at) & np.isinf(tally.detected_at)
    diverged &= np.isinf(tally.first_alarm) | np.isfinite(loop.intruder.started)
    return {"errors": errors, "diverged": diverged}
