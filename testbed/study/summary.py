"""Rates with exact intervals, and delay quantiles, for one point and detector."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from testbed.engine.plant import Plant
from testbed.study import recordings

_COLUMNS = "detector status attack_start false_alarm detected delay unsafe_at guarantee_violated".split()  # noqa: SIM905

_QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


def columns(plant: Plant) -> list[str]:
    """What `summarise` reads of the runs of this plant."""
    return _COLUMNS if plant.recorded() is None else _COLUMNS + recordings.COLUMNS


def binomial_interval(successes: int, trials: int) -> tuple[float, float]:
    """The exact (Clopper-Pearson) two-sided 95% interval."""
    low = betaincinv(successes, trials - successes + 1, 0.025) if successes else 0.0
    high = betaincinv(successes + 1, trials - successes, 0.975) if successes < trials else 1.0
    return float(low), float(high)


def summarise(runs: pd.DataFrame, attack_free: pd.DataFrame, stated: dict[str, Any]) -> dict[str, Any]:
    """A null outcome counts neither way, so each rate comes with the number of runs behind it.
    `stated` is the detector's guarantee as the manifest holds it."""
    judged = runs[runs["detected"].notna()]
    harmed = judged[judged["unsafe_at"].notna()]
    alarm_at = (harmed["attack_start"] + harmed["delay"]).round(9)
    harm_known = runs[runs["unsafe_at"].notna() | (runs["status"] != "diverged")]
    false_alarms = attack_free["false_alarm"].dropna()
    usual = {
        "runs": len(runs),
        "attacked_runs": len(judged),
        **_rate("detection_rate", judged["detected"]),
        "attack_free_runs": len(false_alarms),
        **_rate("false_alarm_rate", false_alarms),
        **{f"delay_{name}": _quantile(runs["delay"], q) for name, q in _QUANTILES.items()},
        **_rate("harm_rate", harm_known["unsafe_at"].notna()),
        "unsafe_at_median": _quantile(runs["unsafe_at"], 0.5),
        "harmed_runs": len(harmed),
        **_rate("caught_before_harm", alarm_at < harmed["unsafe_at"]),
        "diverged_runs": int((runs["status"] == "diverged").sum()),
        "failed_runs": int((runs["status"] == "failed").sum()),
        "guarantee": stated.get("magnitude", np.nan),
        "guaranteed_runs": int(runs["guarantee_violated"].count()),
        "guarantee_violations": float(runs["guarantee_violated"].sum()) if "magnitude" in stated else np.nan,
    }
    return recordings.summarised(usual, runs, attack_free) if "s_score" in runs else usual


def _rate(name: str, outcomes: pd.Series) -> dict[str, float]:
    successes, trials = int(outcomes.sum()), len(outcomes)
    values = (successes / trials, *binomial_interval(successes, trials)) if trials else (np.nan,) * 3
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _quantile(values: pd.Series, q: float) -> float:
    present = values.dropna()
    return round(float(present.quantile(q)), 9) if len(present) else np.nan
