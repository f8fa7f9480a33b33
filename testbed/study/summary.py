"""Rates with exact intervals, and delay quantiles, for one point and detector."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from testbed.jit import Floats
from testbed.study.curves.times import UNALIKE, UNKNOWN, UNTESTED, Estimate, Mean, are_alike, mean_time

_COLUMNS = [
    *("run", "detector", "status", "attack_start", "first_alarm", "false_alarm", "detected", "delay"),
    *("unsafe_at", "harmed", "harm_delay", "stopped_at", "left_model_at", "guarantee_violated"),
    *("watched_until", "judged_samples", "false_alarm_samples"),
]
MOST_UNKNOWN = 0.05
"""If a larger share of its runs has no known outcome, a rate is not given."""
_QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


class Metrics(NamedTuple):
    """How a row of the summary is made, and which `columns` of the runs that reads."""

    summarise: Callable[[pd.DataFrame, pd.DataFrame, dict[str, Any], bool, Mapping[str, Any]], dict[str, Any]]
    columns: list[str]


def binomial_interval(successes: float, trials: float) -> tuple[float, float]:
    """The exact (Clopper-Pearson) two-sided 95% interval."""
    low = betaincinv(successes, trials - successes + 1, 0.025) if successes else 0.0
    high = betaincinv(successes + 1, trials - successes, 0.975) if successes < trials else 1.0
    return float(low), float(high)


def summarise(
    runs: pd.DataFrame,
    attack_free: pd.DataFrame,
    stated: dict[str, Any],
    relies: bool,
    setup: Mapping[str, Any],
) -> dict[str, Any]:
    """Which runs a rate covers never depends on their alarms. `stated` is the detector's guarantee as the
    manifest holds it, or empty if there is no detector, and `relies` whether the detector says that it relies
    on invariants or ranges. `setup` is the manifest's."""
    attacked = runs[runs["attack_start"].notna()]
    detected = detections(attacked, attack_free, relies)
    delay = attacked["delay"].where(detected.fillna(False))
    exposed = attacked if len(attacked) else runs
    harmed = attacked["harm_delay"].notna()
    harm_at = attacked["attack_start"] + attacked["harm_delay"]
    judged = attack_free["judged_samples"].to_numpy(float)
    left = int(attack_free["left_model_at"].count())
    violated = runs["guarantee_violated"].mask(runs["left_model_at"].notna() & bool(left))
    length = run_length(attack_free, setup["period"], setup.get("draws", False))
    return {
        "runs": len(runs),
        "attacked_runs": len(attacked) * (known_enough(detected) or not stated),
        **rate_of("detection_rate", detected),
        "attack_free_runs": len(attack_free) * (known_enough(attack_free["false_alarm"]) or not stated),
        **rate_of("false_alarm_rate", attack_free["false_alarm"]),
        **{f"delay_{name}": _quantile(delay, q) for name, q in _QUANTILES.items()},
        **rate_of("harm_rate", exposed["harmed"]),
        "unsafe_at_median": _quantile(harm_at if len(attacked) else runs["unsafe_at"], 0.5),
        "harmed_runs": int(harmed.sum()),
        **rate_of("caught_before_harm", caught_in_time(attacked, detected)[harmed]),
        "diverged_runs": int((runs["status"] == "diverged").sum()),
        "failed_runs": int((runs["status"] == "failed").sum()),
        "guarantee": np.nan if left else stated.get("magnitude", np.nan),
        "guaranteed_runs": int(violated.count()),
        "guarantee_violations": float(violated.sum()) if "magnitude" in stated else np.nan,
        **rate_of("attack_free_harm_rate", attack_free["harmed"]),
        "left_model_runs": left,
        **named("false_alarm_share", alarm_share(judged, attack_free["false_alarm_samples"])),
        **named("mean_run_length", length.after(setup["period"]) if stated else UNKNOWN),
    }


USUAL = Metrics(summarise, _COLUMNS)


def rate_of(name: str, outcomes: pd.Series) -> dict[str, float]:
    """The share of all runs whose outcome is known to be true. Its interval holds whatever the unknown
    outcomes are. Leaving those runs out would keep the ones that alarmed in time and drop the silent ones."""
    true, unknown, runs = int(outcomes.sum()), int(outcomes.isna().sum()), len(outcomes)
    values = (np.nan,) * 3
    if known_enough(outcomes):
        values = (true / runs, binomial_interval(true, runs)[0], binomial_interval(true + unknown, runs)[1])
    return named(name, values)


def named(name: str, estimate: Iterable[Any]) -> dict[str, Any]:
    """A value and the ends of its interval, as columns."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def alarm_share(judged: Floats, counts: pd.Series) -> Estimate:
    """Alarms come in bursts, so the run is the unit: the spread between runs gives a number of independent
    trials, for an interval that would be exact for those. Few bursts understate that spread, so the upper
    limit allows for one more as long as the longest. It also allows for any count that is unknown."""
    if not (total := judged.sum()) or not known_enough(counts):
        return UNKNOWN
    runs, known = np.count_nonzero(judged), counts.fillna(0).to_numpy(float)
    most = np.where(counts.isna(), judged, known)

    def limit(alarms: Floats, further: float) -> tuple[float, float]:
        share, trials = min((alarms.sum() + further) / total, 1.0), float(runs)
        if runs > 1 and 0 < share < 1:
            variance = (((alarms - share * judged) ** 2).sum() + further**2) / total**2 * runs / (runs - 1)
            student = (stdtrit(max(np.count_nonzero(alarms) - 1, 1), 0.975) / 1.959964) ** 2
            trials = max(trials, share * (1 - share) / max(variance, share * (1 - share) / total) / student)
        return binomial_interval(share * trials, trials)

    return known.sum() / total, limit(known, 0.0)[0], limit(most, max(most.max() - most.mean(), 0.0))[1]


def run_length(attack_free: pd.DataFrame, period: float, draws: bool) -> Mean:
    """Without the sample of the alarm. `draws` is whether each run has its own start or parameters."""
    alarm, until = (attack_free[key].to_numpy(float) for key in ("first_alarm", "watched_until"))
    known = known_enough(attack_free["false_alarm"])
    return mean_time(alarm, until, period, known, suspicion(attack_free, period, draws))


def suspicion(attack_free: pd.DataFrame, period: float, draws: bool) -> str:
    """Against one steady rate of alarms, at any threshold. Short bursts look like runs that differ, so that
    is suspected only where there is a cause. A detector that skips most samples may wait for events."""
    keys = ("first_alarm", "watched_until", "false_alarm_samples", "judged_samples")
    alarm, until, counts, judged = (attack_free[key].to_numpy(float, na_value=np.nan) for key in keys)
    if draws and not are_alike(alarm, until, counts):
        return UNALIKE
    return UNTESTED if 2 * judged.sum() < np.nansum(until) / period else ""


def known_enough(outcomes: pd.Series) -> bool:
    return bool(len(outcomes) and outcomes.isna().sum() <= MOST_UNKNOWN * len(outcomes))


def detections(attacked: pd.DataFrame, attack_free: pd.DataFrame, relies: bool) -> pd.Series:
    """A run that was harmed and then diverged in silence is a miss. An alarm tells nothing of the attack if
    the same run without it has left the model by then, and alarms for that reason."""
    detected = attacked["detected"].astype("boolean")
    detected[detected.isna() & (attacked["status"] == "diverged") & attacked["harm_delay"].notna()] = False
    # After a false alarm, the rows do not show whether there were more.
    excused = attack_free[(attack_free["false_alarm"].isna() | relies) & attack_free["first_alarm"].notna()]
    left_at = attacked["run"].map(excused.set_index("run")["left_model_at"])
    alarm_at = attacked["attack_start"] + attacked["delay"]
    return detected.mask((alarm_at >= left_at) | np.isclose(alarm_at, left_at, rtol=1e-7, atol=0))


def caught_in_time(attacked: pd.DataFrame, detected: pd.Series) -> pd.Series:
    """Whether each run was detected before its harm. One that was still silent then was not."""
    caught = (attacked["delay"].where(detected.fillna(False)) < attacked["harm_delay"]).astype("boolean")
    harm_at = attacked["attack_start"] + attacked["harm_delay"]
    return caught.mask(detected.isna() & ~((attacked["stopped_at"] > harm_at) & attacked["delay"].isna()))


def _quantile(times: pd.Series, q: float) -> float:
    """Without the rounding error of interpolating."""
    if not times.count():
        return np.nan
    time = float(times.quantile(q))
    return round(time, max(9, 5 - math.floor(math.log10(time or 1.0))))
