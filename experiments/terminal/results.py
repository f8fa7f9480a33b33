"""Results in the terminal: the main tables of `testbed.views`, and the rows of one run."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from experiments.terminal.text import say, warn
from testbed import Results
from testbed.study.storage.manifest import Limit
from testbed.views import limits, replay
from testbed.views.catalog import tables_of
from testbed.views.stored import Stored
from testbed.views.table import Table, abridged, as_lines

_MOST_ROWS = {"guarantees": 12, "events": 30}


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
    return as_lines(replay.outcomes(rows))


def pair_lines(rows: pd.DataFrame, limit: Limit) -> list[str]:
    return as_lines(replay.pair(rows, limits.sentence(limit)))


def event_lines(events: pd.DataFrame) -> list[str]:
    if events.empty:
        return ["No events."]
    return table_lines({"events": replay.events(events)}, "All are in events.parquet.")
