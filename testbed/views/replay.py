"""The tables of a run that was simulated again."""

from dataclasses import replace

import pandas as pd

from testbed.study.problems import cause_of
from testbed.views import text
from testbed.views.cells import Column
from testbed.views.table import Table, tabulate

_OF_A_DETECTOR = [
    "detector",
    "status",
    "first_alarm",
    "false_alarm",
    "detected",
    "delay",
    "score",
    "diagnosis",
]


def outcomes(rows: pd.DataFrame) -> Table:
    run = rows.to_dict("records")[0]
    notes = [
        f"{row.detector} stopped at {text.seconds(row.stopped_at)}: {cause_of(row.error)}"
        for row in rows[rows["status"] != "ok"].itertuples()
    ]
    if not text.missing(left := run.get("left_model_at")):
        notes.append(f"The run left the model at {text.seconds(left)}: {run['left_model_reason']}")
    scores = [key for key in run if key.startswith(("control_cost", "tracking_error."))]
    notes += [f"{key}: {text.number(run[key])}" for key in scores if not text.missing(run[key])]
    title = ", ".join(f"{key}: {text.seconds(run[key])}" for key in ("attack_start", "unsafe_at"))
    return replace(_stored(title, rows, _OF_A_DETECTOR), notes=notes)


def pair(rows: pd.DataFrame, title: str) -> Table:
    return _stored(
        title, rows, ["attacked", "detector", "status", "first_alarm", "alarm_due", "guarantee_violated"]
    )


def events(rows: pd.DataFrame) -> Table:
    return _stored("Events", rows, ["time", "event", "mode", "observable"])


def _stored(title: str, rows: pd.DataFrame, names: list[str]) -> Table:
    return tabulate(title, [Column(name, name) for name in names], rows.to_dict("records"))
