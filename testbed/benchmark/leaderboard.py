"""The leaderboard and the paired comparisons, from a benchmark's stored runs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from testbed.benchmark import statistics
from testbed.benchmark.definition import BASELINES
from testbed.benchmark.outcomes import (
    Outcomes,
    case_weights,
    outcomes_of,
    roc_inputs,
    stacked,
    whole_case_weights,
)
from testbed.study.results import ResultFolder

RANKED, PARTIAL, TOO_LOUD, BASELINE, NOT_APPLICABLE = STANDINGS = (
    "ranked",
    "some plants",
    "too many false alarms",
    "baseline",
    "not applicable",
)
"""In the order in which they are listed."""

_COMPARISON = {
    **dict.fromkeys(("level", "plant", "detector", "rival"), "string"),
    "plants": "int64",
    **dict.fromkeys(("difference", "p_value"), "float64"),
}


def tables(results: ResultFolder) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The leaderboard, and the comparisons."""
    manifest, outcomes = results.manifest, outcomes_of(results)
    suite, loud = manifest["suite"], _too_loud(manifest, outcomes)
    rows: list[dict[str, Any]] = []
    pairs: list[dict[str, Any]] = []
    for scope in _scopes(suite):
        inside = within(outcomes, scope["plant"], scope["case"])
        by_detector = {name: [o for o in inside if o.detector == name] for name in suite["detectors"]}
        plants = 1 if scope["plant"] else len(suite["plants"])
        ranked = _ranked(
            [
                {"detector": name, "rank": None, "standing": _standing(name, own, plants, loud)}
                | _measures(own, scope["level"])
                for name, own in by_detector.items()
            ]
        )
        rows += [scope | row for row in ranked]
        if scope["level"] != "case":
            listed = [by_detector[row["detector"]] for row in ranked]
            pairs += [scope | pair for pair in _pairs(listed)]
    counts = dict.fromkeys(("rank", "attacked_runs", "harmed_runs", "failed_runs"), "Int64")
    board = pd.DataFrame(rows).astype(counts)
    comparisons = pd.DataFrame(pairs, columns=list(_COMPARISON)).astype(_COMPARISON)
    return board, comparisons.assign(p_adjusted=statistics.holm(comparisons["p_value"].to_numpy()))


def within(outcomes: Sequence[Outcomes], plant: str | None, case: str | None) -> list[Outcomes]:
    return [o for o in outcomes if plant in (None, o.plant) and case in (None, o.case)]


def _scopes(suite: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield {"level": "overall", "plant": None, "case": None}
    yield from ({"level": "plant", "plant": plant, "case": None} for plant in suite["plants"])
    yield from ({"level": "case", "plant": case["plant"], "case": case["case"]} for case in suite["cases"])


def _too_loud(manifest: dict[str, Any], outcomes: Sequence[Outcomes]) -> set[tuple[str, str]]:
    """The plants and detectors where calibration could set no threshold, and the own one alarms too often."""
    calibrated = {
        point["values"]["plant"]: manifest["setups"][str(point["baseline"])]["calibrated"]
        for point in manifest["points"]
    }
    return {
        (o.plant, o.detector)
        for o in outcomes
        if o.detector not in calibrated[o.plant]
        and o.false_alarm.mean() > manifest["suite"]["false_alarm_rate"]
    }


def _standing(name: str, own: Sequence[Outcomes], plants: int, loud: set[tuple[str, str]]) -> str:
    if not own:
        return NOT_APPLICABLE
    if name in BASELINES:
        return BASELINE
    if any((outcome.plant, name) in loud for outcome in own):
        return TOO_LOUD
    return RANKED if len({outcome.plant for outcome in own}) == plants else PARTIAL


def _measures(own: Sequence[Outcomes], level: str) -> dict[str, Any]:
    if not own:
        return {"plants": 0}
    weight, per_plant = case_weights(own)[:, None], list({o.plant: o for o in own}.values())
    attacked, hit, harmed, delay = (stacked(own, key) for key in ("attacked", "hit", "harmed", "delay"))
    false_alarm = stacked(per_plant, "false_alarm")
    failed = int(stacked(own, "failed").sum() + stacked(per_plant, "failed_attack_free").sum())
    diagnosed = hit & stacked(own, "named").any()
    estimates = {
        "detection_rate": statistics.share(hit, weight * attacked),
        "false_alarm_rate": statistics.share(false_alarm, np.ones(false_alarm.shape)),
        "delay": statistics.UNKNOWN if level == "overall" else statistics.median(delay, weight * hit),
        "relative_delay": statistics.median(delay / stacked(own, "horizon")[:, None], weight * hit),
        "caught_before_harm": statistics.share(stacked(own, "caught"), weight * harmed),
        "roc_area": statistics.area(*roc_inputs(own)),
        "isolation_accuracy": statistics.share(stacked(own, "isolated"), weight * diagnosed),
    }
    return {
        "plants": len(per_plant),
        **{
            name + end: number
            for name, estimate in estimates.items()
            for end, number in zip(("", "_low", "_high"), estimate, strict=True)
        },
        # A detector that has failed is no longer asked, and would look cheap.
        "cpu_per_sample": math.nan if failed else np.average(stacked(own, "cpu"), weights=weight[:, 0]),
        "attacked_runs": int(attacked.sum()),
        "harmed_runs": int(harmed.sum()),
        "failed_runs": failed,
    }


def _ranked(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Equal detection rates share a rank, and are listed by the area under the ROC curve."""

    def merit(row: dict[str, Any], key: str) -> float:
        return round(float(np.nan_to_num(row.get(key, 0.0))), 12)

    def place(row: dict[str, Any]) -> tuple[float, ...]:
        name = row["detector"]
        baseline = list(BASELINES).index(name) if name in BASELINES else 0
        merits = (-merit(row, key) for key in ("plants", "detection_rate", "roc_area"))
        return STANDINGS.index(row["standing"]), baseline, *merits

    field = [row for row in rows if row["standing"] == RANKED and row["attacked_runs"]]
    for row in field:
        row["rank"] = 1 + sum(
            merit(other, "detection_rate") > merit(row, "detection_rate") for other in field
        )
    return sorted(rows, key=place)


def _pairs(listed: Sequence[Sequence[Outcomes]]) -> Iterator[dict[str, Any]]:
    """Each two detectors, on the plants that both apply to."""
    for first, second in itertools.combinations(listed, 2):
        plants = {o.plant for o in first} & {o.plant for o in second}
        own, rival = ([o for o in side if o.plant in plants] for side in (first, second))
        if not (plants and (attacked := stacked(own, "attacked")).any()):
            continue
        weight = whole_case_weights(own)[:, None]
        differences = (weight * (stacked(own, "hit").astype(int) - stacked(rival, "hit"))).sum(axis=0)
        yield {
            "detector": own[0].detector,
            "rival": rival[0].detector,
            "plants": len(plants),
            "difference": differences.sum() / (weight * attacked).sum(),
            "p_value": statistics.sign_flip_test(differences),
        }
