"""The tables of a benchmark: overall, by plant and by case."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from testbed.benchmark.leaderboard import NOT_APPLICABLE, PARTIAL, RANKED
from testbed.views import text
from testbed.views.cells import Cell, Column
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_DETECTED = (
    "Share of attacked runs whose first alarm came at or after the attack's start. A run with an earlier "
    "alarm is a miss, and so is one in which the detector failed before it alarmed."
)
_FALSE = "Share of attack-free runs with an alarm or a failure. They took no part in calibration."
_DELAY = "The median over the detected runs; overall as a share of the horizon."
_CAUGHT = "Of the runs that the attack made unsafe, the share detected earlier."
_ROC = (
    "The chance that an attacked run's largest score exceeds an attack-free run's, both over the whole run."
)
_ISOLATED = (
    "Share of detected runs whose diagnosis names an attacked signal, event or mode, and no other. A dash "
    "if the detector never names one."
)
_CPU = "Microseconds per run and sample, without compilation. It depends on the machine and the batch."
_P = "Of the paired test against the first row, on the plants that both cover, with Holm's correction."
_BRACKETS = (
    "The 95% interval, which allows for the noise that cases share, and holds for the thresholds that this "
    "calibration gave. Each plant weighs the same, and so does each of its cases."
)
_RANKING = (
    "Ranks go by detection rate. An overall rank needs every plant: figures over different plants cannot be "
    "compared, so compare the other detectors per plant. After them come detectors that cannot be calibrated "
    "and exceed the false-alarm rate, and last the baselines."
)
_TEST = (
    "The first detector's detection rate less the second's, on the plants that both apply to. The test flips "
    "the sign of each run's difference. Holm's correction is over all pairs in this benchmark."
)


_DETECTOR, _PLANTS = Column("Detector", "detector"), Column("Plants", "plants")
LEADERBOARD = [
    Column("Rank", "rank"),
    _DETECTOR,
    _PLANTS,
    Column("Detected", "detection_rate", "%", _DETECTED),
    Column("False alarms", "false_alarm_rate", "%", _FALSE),
    Column("Delay", "delay", "s", _DELAY),
    Column("Delay", "relative_delay", "%", _DELAY),
    Column("Caught before harm", "caught_before_harm", "%", _CAUGHT),
    Column("ROC area", "roc_area", "", _ROC, write=text.decimals),
    Column("Isolated", "isolation_accuracy", "%", _ISOLATED),
    Column("CPU", "cpu_per_sample", "", _CPU, write=lambda seconds: text.number(1e6 * seconds, 3)),
    Column("p", "p_first", "", _P, write=text.p_value),
]
"""A line here shows a column of leaderboard.parquet in the terminal, the report and a notebook."""
_PAIRS = [
    *(_DETECTOR, Column("Against", "rival"), _PLANTS),
    Column("Difference", "difference", "points", _TEST, write=lambda x: text.difference(x, of_shares=True)),
    Column("p", "p_value", write=text.p_value),
    Column("Corrected p", "p_adjusted", write=text.p_value),
]


def headline(study: Stored) -> str:
    suite = study.results.manifest["suite"]
    return f"{'NOT the standard' if suite['changes'] else 'The standard'} benchmark, {suite['title']}"


def extent(study: Stored) -> str:
    suite = study.results.manifest["suite"]
    return (
        f"{len(suite['cases'])} cases of {text.count(study.points[0]['runs'], 'run')}, at thresholds "
        f"calibrated to false alarms in {text.rate(suite['false_alarm_rate'])} of the runs"
    )


def departures(study: Stored) -> str:
    """Empty for the standard benchmark."""
    changes = "; ".join(study.results.manifest["suite"]["changes"])
    return changes and f"Changed: {changes}. Do not quote these figures as the standard ones."


def cases_of(study: Stored, plant: str) -> list[dict[str, Any]]:
    return [case for case in study.results.manifest["suite"]["cases"] if case["plant"] == plant]


def overview(study: Stored) -> Iterator[tuple[str, Table]]:
    """The whole comes last, where a terminal leaves it in sight."""
    for plant in study.results.manifest["suite"]["plants"]:
        yield f"leaderboard/{plant}", _board(study, plant, plant)
        cases = {case["case"]: _rows(study, plant, case["case"]) for case in cases_of(study, plant)}
        yield f"by_case/{plant}", _rates(f"{plant}: detected, by case", _rows(study, plant), cases, False)
    whole = _board(study, f"{headline(study)}: {extent(study)}")
    yield "leaderboard", replace(whole, notes=[*whole.notes, _RANKING])


def details(study: Stored) -> Iterator[tuple[str, Table]]:
    plants = {plant: _rows(study, plant) for plant in study.results.manifest["suite"]["plants"]}
    yield "by_plant", _rates("Detection rate and rank on each plant", _rows(study), plants, True)
    yield "comparisons", tabulate("Paired tests", _PAIRS, _pairs(study, None))
    for plant in plants:
        yield f"comparisons/{plant}", tabulate(f"Paired tests on {plant}", _PAIRS, _pairs(study, plant))
        for case in (case["case"] for case in cases_of(study, plant)):
            yield f"leaderboard/{plant}/{case}", _board(study, f"{plant}: {case}", plant, case)


def _rows(study: Stored, plant: str | None = None, case: str | None = None) -> list[dict[str, Any]]:
    board = study.read("leaderboard")
    return board[_is(board["plant"], plant) & _is(board["case"], case)].to_dict("records")


def _pairs(study: Stored, plant: str | None) -> list[dict[str, Any]]:
    pairs = study.read("comparisons")
    return pairs[_is(pairs["plant"], plant)].to_dict("records")


def _is(column: pd.Series, value: str | None) -> pd.Series:
    return column.isna() if value is None else column.isin([value])


def _board(study: Stored, title: str, plant: str | None = None, case: str | None = None) -> Table:
    rows, total = _rows(study, plant, case), len(study.results.manifest["suite"]["plants"])
    against = {
        p["rival"]: p["p_adjusted"] for p in _pairs(study, plant) if p["detector"] == rows[0]["detector"]
    }
    records = []
    for row in (row for row in rows if row["standing"] != NOT_APPLICABLE):
        notes = [row["standing"]] * (row["standing"] not in (RANKED, PARTIAL))
        notes += [f"failed in {text.count(row['failed_runs'], 'run')}"] * bool(row["failed_runs"])
        plants = Cell(f"{row['plants']}/{total}", data=[row["plants"]])
        name = Cell(row["detector"], notes=notes)
        records.append(row | {"detector": name, "plants": plants, "p_first": against.get(row["detector"])})
    if plant:
        point = study.results.manifest["suite"]["cases"].index(cases_of(study, plant)[0])
        delay = Column("", "delay", "s", write=lambda time: text.number(study.sampled(point, time), 6))
        records = [record | {"delay": delay.cell(record)} for record in records]
    left_out = (["plants", "relative_delay"] if plant else ["delay"]) + ["p_first"] * bool(case)
    misfits = ", ".join(row["detector"] for row in rows if row["standing"] == NOT_APPLICABLE)
    changed = {"Warning": departures(study)} if departures(study) else {}
    return tabulate(
        title,
        [column for column in LEADERBOARD if column.key not in left_out],
        records,
        notes=[f"Not applicable: {misfits}."] * bool(misfits),
        legend={"Brackets": _BRACKETS, **changed},
    )


def _rates(
    title: str, order: list[dict[str, Any]], parts: dict[str, list[dict[str, Any]]], ranks: bool
) -> Table:
    """The detection rate of each detector of `order` in each of the parts."""
    records = {r["detector"]: {"": r["detector"]} for r in order if r["standing"] != NOT_APPLICABLE}
    for part, rows in parts.items():
        for row in (row for row in rows if row["detector"] in records):
            standing = row["standing"] if pd.isna(row["rank"]) else f"rank {row['rank']}"
            rate = row["detection_rate"]
            records[row["detector"]][part] = Cell(text.rate(rate), details=[standing] * ranks, data=[rate])
    return tabulate(
        title, [Column("Detector", ""), *(Column(part, part) for part in parts)], records.values()
    )
