"""The smallest magnitude that is detected with a given probability.

Pilot runs choose the magnitudes, and the study's own runs then measure the rate at each. The interval comes
from two fixed sequences of exact binomial tests at 2.5% each. One goes up from the near end for as long as
the rate is shown to be below the probability. The other comes down from where the pilot saw the rate peak,
for as long as it is shown to be above. A fixed sequence errs only if its first true hypothesis is rejected,
so it keeps its level whether or not the rate is monotone and although the magnitudes share their noise.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, betaincinv

from testbed.errors import ConfigError, TestbedError
from testbed.jit import Bools, Floats, Ints
from testbed.search.kind import SearchKind
from testbed.search.scope import Span, ranged, scope_of, takes, with_value
from testbed.search.trial import Deadline, Trial
from testbed.study.definition.study import Definition
from testbed.study.results import ResultFolder
from testbed.study.running.preparation import Plan
from testbed.study.running.runner import Runner
from testbed.study.running.tasks import LARGEST_BATCH
from testbed.study.scenario import Scenario
from testbed.study.summary import MOST_UNKNOWN, binomial_interval, rate_of

_TAIL, _PILOT_TAIL = 0.025, 0.001
_COARSE = np.array([0, 1 / 256, 1 / 64, 1 / 32, 1 / 16, *np.arange(1, 9) / 8])
_ZOOMS, _PER_ZOOM, _FINE = 4, 4, 17


class Smallest(SearchKind):
    tables, numbered = ("summary", "rates"), False

    def plan(self, study: Definition, runner: Runner) -> Plan:
        probability, by = self.options["probability"], self.options["by"]
        least = math.ceil(math.log(_TAIL) / math.log(max(probability, 1 - probability)))
        if study.runs < least:
            raise ConfigError(
                "runs", f"should be at least {least} to confirm a probability of {probability:g}"
            )
        scope = scope_of(study, runner.calibration, self.options["key"], by)
        assert scope.span is not None
        return self.planned(
            scope, partial(_search, scope.span, scope.bounds, study.runs, probability, Deadline(by))
        )

    def replay(self, results: ResultFolder, *_: object) -> NoReturn:  # type: ignore[override]
        raise TestbedError(f"{results.folder} holds a search for the smallest magnitude, which keeps no run")


@dataclass(frozen=True)
class Counts:
    """At each absolute magnitude, in rising order: runs detected, judged, and with a failed detector."""

    magnitude: Floats
    detected: Ints
    judged: Ints
    failed: Ints

    @property
    def rate(self) -> Floats:
        return np.where(self.judged > 0, self.detected / np.maximum(self.judged, 1), np.nan)

    def below(self, probability: float, tail: float) -> Bools:
        return bdtr(self.detected, self.judged, probability) <= tail

    def above(self, probability: float, tail: float) -> Bools:
        return bdtrc(self.detected - 1, self.judged, probability) <= tail

    def joined(self, other: "Counts") -> "Counts":
        order = np.unique(np.concatenate([self.magnitude, other.magnitude]), return_index=True)[1]
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Counts(*(np.concatenate(pair)[order] for pair in pairs))


class _Meter:
    """Counts detections at any magnitudes, in one batch where the attack can draw its key per run."""

    def __init__(self, scenario: Scenario, span: Span, runs: int, deadline: Deadline) -> None:
        self._scenario = scenario = replace(scenario, guarantees={})
        self._span, self._runs, self._deadline = span, runs, deadline
        self._ranged = ranged(scenario, span)
        self._whole = not takes(scenario.attack, span.key, span.near + (span.far - span.near) / math.pi)
        self.error: str | None = None
        self.diverged = 0
        """Those of the study's own runs that did so without an alarm."""

    def __call__(self, magnitudes: Floats, purpose: str) -> Counts:
        magnitudes = np.unique(magnitudes.round() if self._whole else magnitudes)
        span, runs = self._span, np.arange(self._runs)
        if self._ranged is not None:
            shares = np.repeat(span.share(span.sign * magnitudes), len(runs))
            flags = self._flags(
                replace(self._ranged, purpose=purpose), np.tile(runs, len(magnitudes)), shares
            )
        else:
            values = (span.sign * magnitudes).astype(int if self._whole else float).tolist()
            attacks = (with_value(self._scenario.attack, span.key, value) for value in values)
            scenarios = (replace(self._scenario, attack=attack, purpose=purpose) for attack in attacks)
            flags = np.hstack([self._flags(scenario, runs, None) for scenario in scenarios])
        detected, counted, unknown, failed = flags.reshape(4, len(magnitudes), -1).sum(axis=2)
        known = unknown <= MOST_UNKNOWN * counted  # as in a study's summary
        return Counts(magnitudes, detected * known, counted * known, failed)

    def _flags(self, scenario: Scenario, runs: Ints, shares: Floats | None) -> Bools:
        parts = []
        for first in range(0, len(runs), LARGEST_BATCH):
            part = slice(first, first + LARGEST_BATCH)
            script = {} if shares is None else {self._span.stream: shares[part, None, None]}
            trial = Trial(scenario, runs[part], script, self._deadline)
            outcome = trial.outcome()
            failed = outcome.failed & ~outcome.judged
            if failed.any():
                self.error = self.error or trial.tally.reason(int(failed.argmax()))
            if scenario.purpose == self._scenario.purpose:
                self.diverged += int(
                    np.isfinite(trial.loop.status.diverged_at[np.isinf(outcome.alarm)]).sum()
                )
            unknown = outcome.counted & ~outcome.judged
            parts.append([outcome.judged & ~outcome.missed, outcome.counted, unknown, failed])
        return np.hstack(parts)


def _search(
    span: Span,
    bounds: dict[str, float],
    runs: int,
    probability: float,
    deadline: Deadline,
    scenario: Scenario,
) -> dict[str, pd.DataFrame]:
    (name,) = scenario.detectors
    meter = _Meter(scenario, span, runs, deadline)
    coarse = abs(span.near) + _COARSE * abs(span.far - span.near)
    pilot = meter(coarse, "pilot")
    for _ in range(_ZOOMS):
        first, last, _peak = _band(pilot, probability)
        if not 0 < last - first < _PER_ZOOM:
            break
        inner = np.linspace(pilot.magnitude[first], pilot.magnitude[last], _PER_ZOOM + 2)[1:-1]
        pilot = pilot.joined(meter(inner, "pilot"))
    lower, upper, peak = pilot.magnitude[list(_band(pilot, probability))]
    counts = meter(np.concatenate([coarse, np.linspace(lower, upper, _FINE), [peak]]), scenario.purpose)
    false_alarms = _false_alarm_rate(scenario, runs)
    outcome, estimate, low, high = conclude(counts, probability, peak)
    if outcome == "below the range" and false_alarms >= probability:
        outcome, low, high = "false alarms", np.nan, np.nan
    low, high = (low, high) if span.sign > 0 else (-high, 0.0 - low)
    row = {
        "detector": name,
        "key": span.key,
        "probability": probability,
        "outcome": outcome,
        "smallest": span.sign * estimate,
        "smallest_low": low,
        "smallest_high": high,
        "falls_at": span.sign * _falls_at(counts),
        "false_alarm_rate": false_alarms,
        "failed_runs": int(counts.failed.sum()),
        "error": meter.error,
        "diverged_runs": meter.diverged,
        "guarantee": bounds[name],
    }
    pairs = zip(counts.detected.tolist(), counts.judged.tolist(), strict=True)
    intervals = np.array([binomial_interval(k, n) if n else (np.nan, np.nan) for k, n in pairs])
    rates = {
        "detector": name,
        span.key: span.sign * counts.magnitude + 0.0,
        "attacked_runs": counts.judged,
        "detection_rate": counts.rate,
        "detection_rate_low": intervals[:, 0],
        "detection_rate_high": intervals[:, 1],
    }
    return {"summary": pd.DataFrame([row]), "rates": pd.DataFrame(rates)}


def _band(pilot: Counts, probability: float) -> tuple[int, int, int]:
    """Positions: on either side of the first crossing, and at the peak before the rate falls back."""
    rate, end = np.nan_to_num(pilot.rate), len(pilot.magnitude)
    below = pilot.below(probability, _PILOT_TAIL)
    reaches = _first(rate >= probability, int(rate.argmax()))
    if rate[reaches] < probability and below[reaches]:
        return end - 1, end - 1, end - 1
    falls = reaches + _first(below[reaches:], end - reaches)
    rise = rate[reaches:falls]
    clear = pilot.above(probability, _PILOT_TAIL)[reaches:falls] | (rise == rise.max())
    last = reaches + _first(clear, 0)
    if not pilot.above(probability, _PILOT_TAIL)[last]:
        last = min(last + 1, end - 1)
    first = int(np.flatnonzero(below[:reaches]).max(initial=0))
    return first, last, falls - 1 - int(rise[::-1].argmax())


def conclude(counts: Counts, probability: float, peak: float) -> tuple[str, float, float, float]:
    """The outcome, the estimate and its interval. `peak` must not depend on these counts."""
    magnitude, rate = counts.magnitude, counts.rate
    if not counts.judged.any():
        return "not judged", np.nan, np.nan, np.nan
    shown_below = _first(~counts.below(probability, _TAIL), len(magnitude))
    downward = np.flatnonzero(magnitude <= peak)[::-1]
    shown_above = _first(~counts.above(probability, _TAIL)[downward], len(downward))
    low = magnitude[shown_below - 1] if shown_below else 0.0
    high = magnitude[downward[shown_above - 1]] if shown_above else np.inf
    judged = counts.judged > 0
    magnitude, rate = magnitude[judged], rate[judged]
    k = _first(rate >= probability, -1)
    if k <= 0:
        return "not reached" if k else "below the range", np.nan, low, high
    return "found", float(np.interp(probability, rate[k - 1 : k + 1], magnitude[k - 1 : k + 1])), low, high


def _falls_at(counts: Counts) -> float:
    """The first magnitude whose rate is shown to be lower than at a smaller one, by intervals that hold
    together at 95%. NaN if there is none."""
    k, n, tail = counts.detected, counts.judged, _TAIL / len(counts.judged)
    floor = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, tail), 0.0)
    fallen = bdtr(k, n, np.maximum.accumulate(floor)) <= tail
    return float(counts.magnitude[fallen.argmax()]) if fallen.any() else np.nan


def _false_alarm_rate(scenario: Scenario, runs: int) -> float:
    flags, quiet = [], replace(scenario, attack=None, guarantees={})
    for first in range(0, runs, LARGEST_BATCH):
        loop = quiet.loop(range(runs)[first : first + LARGEST_BATCH]).run()
        flags += quiet.rows(loop)["false_alarm"].to_pylist()
    return rate_of("share", pd.Series(flags, dtype="boolean"))["share"]


def _first(flags: Bools, otherwise: int) -> int:
    return int(flags.argmax()) if flags.any() else otherwise
