"""Results in the terminal: the main tables of `testbed.views`, and the rows of one run."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from experiments.terminal.text import say, warn
from testbed import Results
from testbed.study.problems import cause_of
from testbed.study.storage.manifest import Limit
from testbed.views import limits, text
from testbed.views.catalog import tables_of
from testbed.views.cells import Column
from testbed.views.stored import Stored
from testbed.views.table import Table, abridged, as_lines, tabulate

_MOST_ROWS = {"guarantees": 12, "events": 30}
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


def present(results: Results) -> None:
    """Print the tables and the warnings, and then write the report."""
    say(
        *(summary_lines(results) if Stored(results).finished else ["No leaderboard: it needs every case."]),
        "",
    )
    for problem in results.kind.problems(results):
        warn(*problem.lines)
    say(f"Results: {results.folder}")

    from experiments.report import write_report  # slow to import

    say(f"Report:  {write_report(results)}")


def summary_lines(results: Results) -> list[str]:
    study = Stored(results)
    return table_lines(tables_of(study, with_details=False), "The report has more.", len(study.detectors) + 2)


def table_lines(tables: Mapping[str, Table], rest: str, per_point: int = 1) -> list[str]:
    """The parts of a table, whose names hold a slash, leave the legend to the whole."""
    lines: list[str] = []
    for name, table in tables.items():
        table = replace(table, legend={}) if "/" in name else table
        lines += ["", *as_lines(abridged(table, _MOST_ROWS.get(name, 60), rest, per_point))]
    return lines[1:]


def outcome_lines(rows: pd.DataFrame) -> list[str]:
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
    return as_lines(replace(_stored(title, rows, _OF_A_DETECTOR), notes=notes))


def pair_lines(rows: pd.DataFrame, limit: Limit) -> list[str]:
    columns = ["attacked", "detector", "status", "first_alarm", "alarm_due", "guarantee_violated"]
    return as_lines(_stored(limits.sentence(limit), rows, columns))


def event_lines(events: pd.DataFrame) -> list[str]:
    if events.empty:
        return ["No events."]
    table = _stored("Events", events, ["time", "event", "mode", "observable"])
    return table_lines({"events": table}, "All are in events.parquet.")


def _stored(title: str, rows: pd.DataFrame, names: list[str]) -> Table:
    return tabulate(title, [Column(name, name) for name in names], rows.to_dict("records"))
