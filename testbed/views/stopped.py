"""The runs behind a warning, each with the command that replays it."""

from collections.abc import Iterator

import pandas as pd

from testbed.study.problems import cause_of, violations
from testbed.views.cells import Cell, Column
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_LISTED = 4
"""Runs for each detector and kind of fault."""
_RUN = [Column("Detector", "detector"), Column("Point", "point", write=str), Column("Run", "run", write=str)]
_VIOLATED = (
    "The attack was above the guarantee, and no alarm came in time. Either the guarantee is wrong, or the "
    "plant breaks one of its assumptions. The column guarantee_violated marks each such run."
)
_STOPPED = (
    "A detector that raises an error or scores NaN has failed, which does not affect the others. The status "
    "column of the tables runs and attack_free marks each run that failed or diverged."
)


def tables(study: Stored) -> Iterator[tuple[str, Table]]:
    if study.finished and len(missed := violations(study.results)):
        first = missed.groupby("detector").head(_LISTED).assign(option="")
        columns = [Column("Deadline", "alarm_due", "s")]
        yield "violations", _listing(study, "Runs that violate a guarantee", columns, first, _VIOLATED)
    if len(stopped := pd.concat([_stopped(study, "diverged"), _stopped(study, "failed")], ignore_index=True)):
        repeats = stopped.duplicated(["detector", "option", "error"])  # different errors come first
        first = stopped.loc[repeats.sort_values(kind="stable").index].groupby("detector").head(_LISTED)
        columns = [Column("Stopped at", "stopped_at", "s"), Column("Cause", "error")]
        yield "stopped", _listing(study, "Runs that stopped early", columns, first, _STOPPED)


def _stopped(study: Stored, status: str) -> pd.DataFrame:
    """A point without an attack has its runs in both tables, and counts once."""
    columns = ["point", "run", "detector", "stopped_at", "error"]
    runs, twins = (study.results.read(table, columns, status=status) for table in ("runs", "attack_free"))
    twins = twins[twins["point"].isin([point["point"] for point in study.points if point["attacked"]])]
    rows = pd.concat([runs.assign(option=""), twins.assign(option=" --attack-free")])
    if status == "diverged":
        rows = rows.drop_duplicates(["option", "point", "run"]).assign(detector="(all)")
    return rows.assign(error=rows["error"].map(cause_of))


def _listing(study: Stored, title: str, columns: list[Column], rows: pd.DataFrame, note: str) -> Table:
    records = [
        row | {"replay": Cell(study.replay_command(row["point"], row["run"]) + row["option"], code=True)}
        for row in rows.to_dict("records")
    ]
    notes = [f"Up to {_LISTED} are listed for each detector. {note}"]
    return tabulate(title, [*_RUN, *columns, Column("Replay", "replay")], records, notes=notes)
