"""The tables of a study: its rates, its harm, and the detectors' diagnoses."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from testbed.study.curves.times import IF_ALIKE
from testbed.views import control, guarantees, text
from testbed.views.cells import Cell, Column
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_DETECTED = "Share of attacked runs with an alarm at or after the attack's start."
_FALSE = "Share of attack-free runs with any alarm."
_DELAY = "The median time from the attack's start to the next alarm, in detected runs only."
_CAUGHT = "Share of attacked, harmed runs that were detected before the harm."
_HARM = "Share of attacked runs that became unsafe from the attack's start on. With no attack, of all runs."
_ANYWAY = "Share of attack-free runs that are unsafe at any time."
_SHARE = "Share of the samples of attack-free runs that have an alarm."
_LENGTH = (
    "The mean time until the first false alarm, with that alarm's sample. Beyond the horizon, alarms are "
    "taken to go on at a steady rate. If none was seen, their rate is not steady, or it differs between "
    "runs, there is only a bound."
)

SUMMARY = [
    Column("Detector", "detector"),
    Column("Detected", "detection_rate", "%", _DETECTED, of="attacked_runs"),
    Column("False alarms", "false_alarm_rate", "%", _FALSE, of="attack_free_runs"),
    Column("Delay", "delay_median", "s", _DELAY),
    Column("Caught before harm", "caught_before_harm", "%", _CAUGHT, of="harmed_runs"),
]
"""A line here shows a column of summary.parquet in the terminal, the report and a notebook."""
HARM = [
    Column("Runs", "runs"),
    Column("Attacked", "attacked_runs"),
    Column("Harm", "harm_rate", "%", _HARM, of="exposed_runs"),
    Column("Median time of harm", "unsafe_at_median", "s"),
    Column("Harm without the attack", "attack_free_harm_rate", "%", _ANYWAY),
]
"""The same, for a column that belongs to the point, whichever detector watches it."""
FALSE_ALARMS = [
    Column("Detector", "detector"),
    Column("Per run", "false_alarm_rate", "%", _FALSE, of="attack_free_runs"),
    Column("Per sample", "false_alarm_share", "%", _SHARE),
    Column("Mean run length", "mean_run_length", "s", _LENGTH, write=text.rough),
]
"""The terminal has no room for these."""
_SIGNS = {
    "Brackets": "The exact (Clopper-Pearson) 95% interval.",
    "A dash": "There is no such run, or too many outcomes are unknown.",
}
_MOST_DIAGNOSES = 12


def overview(study: Stored) -> Iterator[tuple[str, Table]]:
    records = (_annotated(study, row) for row in study.results.summary.to_dict("records"))
    if study.detectors:
        yield "summary", tabulate("Detection", SUMMARY, records, study.points, legend=_SIGNS)
    yield "harm", tabulate("Harm", HARM, _by_point(study), study.points)
    yield from control.tables(study)
    yield from guarantees.tables(study)


def details(study: Stored) -> Iterator[tuple[str, Table]]:
    if study.detectors and "mean_run_length" in (summary := study.results.summary):
        own = summary[summary["point"].isin([point["baseline"] for point in study.points])]
        points = [point | {"values": _beyond_attack(point["values"])} for point in study.points]
        rows, legend = map(_bounded, own.to_dict("records")), {"Brackets": "The 95% interval."}
        beyond = own["point"][own["mean_run_length"].notna() & (own["false_alarm_rate"] < 1)]
        notes = [IF_ALIKE] * any(study.setup(point).get("draws") for point in beyond)
        yield "false_alarms", tabulate("False alarms", FALSE_ALARMS, rows, points, notes, legend)
    records: list[dict[str, Any]] = []
    baselines = {study.points[point]["baseline"] for point in study.featured}
    for point in sorted({*study.featured, *baselines}):
        if study.attacked and point in study.featured:
            runs = study.outcomes(point)
            records += _diagnoses(runs[runs["detected"].fillna(False)], point, "detections")
        if point in baselines:
            alarms = study.results.read(
                "attack_free", ["detector", "diagnosis"], point=point, false_alarm=True
            )
            records += _diagnoses(alarms, point, "false alarms in attack-free runs")
    if records:
        columns = [Column(title, title.lower()) for title in ("Detector", "Among", "Diagnosis", "Runs", "Of")]
        note = f"The first diagnosis from the alarm on, for detectors that give one.{study.featured_note}"
        yield "diagnoses", tabulate("Diagnoses", columns, records, study.points, [note])


def _annotated(study: Stored, row: dict[str, Any]) -> dict[str, Any]:
    stops = [f"{n:,} {status}" for status in ("diverged", "failed") if (n := row[f"{status}_runs"])]
    row["detector"] = Cell(row["detector"], notes=stops)
    if pd.notna(row["delay_median"]):
        low, median, high = (
            study.sampled(row["point"], row[f"delay_{q}"]) for q in ("q025", "median", "q975")
        )
        middle = f"middle 95%: {text.plain(low)} to {text.seconds(high)}"
        row["delay_median"] = Cell(text.seconds(median), details=[middle], data=[row["delay_median"]])
    return row


def _bounded(row: dict[str, Any]) -> dict[str, Any]:
    if pd.isna(row["mean_run_length"]) and pd.notna(least := row["mean_run_length_low"]):
        data = [row[f"mean_run_length{end}"] for end in ("", "_low", "_high")]
        row["mean_run_length"] = Cell(f"at least {text.rounded_down(least, 3)} s", data=data)
    return row


def _beyond_attack(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key.split(".")[0] != "attack"}


def _by_point(study: Stored) -> Iterator[dict[str, Any]]:
    """A detector with too many unknown outcomes counts no attacked run, so take the row with most."""
    summary = study.results.summary
    for row in summary.loc[summary.groupby("point")["attacked_runs"].idxmax()].to_dict("records"):
        if "attack_free_harm_rate" in row:
            exposed = row["attacked_runs"] if study.points[row["point"]]["attacked"] else row["runs"]
        else:  # format 1 leaves out the runs that diverged before any harm
            own = {key: row[key] for key in ("point", "detector")}
            diverged = study.results.read("runs", ["unsafe_at"], status="diverged", **own)
            exposed = row["runs"] - int(diverged["unsafe_at"].isna().sum())
        harm_at = Cell(
            text.seconds(study.sampled(row["point"], row["unsafe_at_median"])), data=[row["unsafe_at_median"]]
        )
        if row["point"] in study.without_limits:
            for key in {"harm_rate", "attack_free_harm_rate"} & set(row):
                words = "no safety limits" if key == "harm_rate" else text.ABSENT
                row[key] = Cell(
                    words, data=[row[key + end] for end in ("", "_low", "_high") if key + end in row]
                )
        yield row | {"exposed_runs": exposed, "unsafe_at_median": harm_at}


def _diagnoses(alarms: pd.DataFrame, point: int, among: str) -> Iterator[dict[str, Any]]:
    for detector, diagnoses in alarms.groupby("detector", sort=False)["diagnosis"]:
        counts = diagnoses.value_counts()
        rest = {"(others)": counts.iloc[_MOST_DIAGNOSES:].sum(), "(none given)": diagnoses.isna().sum()}
        shared = {"point": point, "detector": detector, "among": among, "of": len(diagnoses)}
        for name, n in [*counts.iloc[:_MOST_DIAGNOSES].items(), *rest.items()] if len(counts) else ():
            if n:
                yield shared | {"diagnosis": name, "runs": int(n)}
