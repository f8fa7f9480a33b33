"""What counts as what in a benchmark's stored runs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from testbed.jit import Bools, Floats, Ints
from testbed.study.results import ResultFolder

_COLUMNS = ["detector", "status", "attack_start", "first_alarm", "unsafe_at", "peak", "diagnosis"]


@dataclass(frozen=True)
class Outcomes:
    """One detector in one case. Each array is (runs,).

    hit          the run's first alarm came at or after the attack's start
    harmed       it became unsafe, and does not without the attack
    caught       a hit strictly before that
    named        its diagnosis names a signal, an event or a mode
    isolated     all that it names is attacked
    false_alarm  without the attack, the detector alarmed or failed
    positive     the rank of the run's largest score, among these and the `negative` ones without the attack
    cpu          seconds per run and sample
    """

    plant: str
    case: str
    detector: str
    attacked: Bools
    start: Floats
    hit: Bools
    delay: Floats
    harmed: Bools
    caught: Bools
    named: Bools
    isolated: Bools
    false_alarm: Bools
    positive: Floats
    negative: Floats
    failed: Bools
    failed_attack_free: Bools
    horizon: float
    cpu: float


def outcomes_of(results: ResultFolder) -> list[Outcomes]:
    """For each case, and each detector that applies to it."""
    manifest, found = results.manifest, []
    costs = results.read("costs").groupby(["point", "detector"])["seconds"].sum()
    runs, attack_free = (
        dict(list(results.read(table, ["point", *_COLUMNS]).groupby(["point", "detector"])))
        for table in ("runs", "attack_free")
    )
    for (number, name), rows in runs.items():
        baseline, case = manifest["points"][number]["baseline"], manifest["suite"]["cases"][number]
        suspects = manifest["suite"]["plants"][case["plant"]]["suspects"]
        setup, twins = manifest["setups"][str(baseline)], attack_free[baseline, name]
        samples = len(rows) * (int(setup["horizon"] / setup["period"] + 1e-9) + 1)
        judged = _judged(rows, twins, suspects, case["culprits"])
        cpu = costs[number, name] / samples
        found.append(Outcomes(case["plant"], case["case"], name, **judged, horizon=setup["horizon"], cpu=cpu))
    return found


def stacked(outcomes: Sequence[Outcomes], key: str) -> Any:
    """(cases, runs)"""
    return np.array([getattr(outcome, key) for outcome in outcomes])


def case_weights(outcomes: Sequence[Outcomes]) -> Floats:
    """(cases,): each plant weighs the same, and so do its cases."""
    plants = [outcome.plant for outcome in outcomes]
    return np.array([1 / plants.count(plant) for plant in plants])


def whole_case_weights(outcomes: Sequence[Outcomes]) -> Ints:
    """(cases,): in the same proportions, as whole numbers."""
    cases = np.rint(1 / case_weights(outcomes)).astype(int)
    return np.lcm.reduce(cases) // cases


def roc_inputs(outcomes: Sequence[Outcomes]) -> tuple[Floats, Bools, Floats, Floats]:
    positive, attacked, negative = (stacked(outcomes, key) for key in ("positive", "attacked", "negative"))
    return positive, attacked, negative, case_weights(outcomes)


def named_in(diagnosis: str, suspects: Sequence[str]) -> set[str]:
    """The suspects that stand in `diagnosis` as whole words, whatever else it says."""
    return {name for name in suspects if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", diagnosis)}


def _judged(
    rows: pd.DataFrame, twins: pd.DataFrame, suspects: Sequence[str], culprits: Sequence[str]
) -> dict[str, Any]:
    start, alarm, unsafe = (rows[key].to_numpy(float) for key in ("attack_start", "first_alarm", "unsafe_at"))
    attacked, hit = ~np.isnan(start), alarm >= start
    harmed = attacked & ~np.isnan(unsafe) & twins["unsafe_at"].isna().to_numpy()
    said = {text: named_in(text, suspects) for text in rows["diagnosis"].dropna().unique()}
    failed, failed_twins = ((table["status"] == "failed").to_numpy() for table in (rows, twins))
    peaks = pd.concat([rows["peak"], twins["peak"]]).fillna(-np.inf).to_numpy(float)
    positive, negative = np.split(np.unique(peaks, return_inverse=True)[1].astype(float), 2)
    return {
        "attacked": attacked,
        "start": start,
        "hit": hit,
        "delay": (alarm - start).round(9),
        "harmed": harmed,
        "caught": hit & (alarm < unsafe),
        "named": hit & rows["diagnosis"].isin([text for text, names in said.items() if names]).to_numpy(),
        "isolated": rows["diagnosis"]
        .isin([text for text, names in said.items() if names and names <= set(culprits)])
        .to_numpy(),
        "false_alarm": twins["first_alarm"].notna().to_numpy() | failed_twins,
        "positive": positive,
        "negative": np.where(failed_twins, np.inf, negative),  # above even an infinite score
        "failed": failed,
        "failed_attack_free": failed_twins,
    }
