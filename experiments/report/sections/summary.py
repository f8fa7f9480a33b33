"""The summary table, with the meaning of its columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from testbed.views import text
from testbed.views.page import Block, Cell, Folded, Section, Table, Terms
from testbed.views.stored import Stored

_OPEN_ROWS, _MOST_ROWS = 36, 5000
_MEANINGS = {
    "Detected": "Share of attacked runs with an alarm at or after the attack's start.",
    "False alarms": "Share of attack-free runs with any alarm. Points that differ only in their attack share "
    "these runs.",
    "Delay": "From the attack's start to the next alarm, in detected runs only: the median, and the range "
    "of the middle 95%.",
    "Harm": "Share of attacked runs that became unsafe from the attack's start on, and the median time.",
    "Caught before harm": "Share of attacked, harmed runs that were detected before the harm.",
    "Harm without the attack": "Share of attack-free runs that are unsafe at any time.",
}


def sections(study: Stored) -> Iterator[Section]:
    summary = study.results.summary
    blocks: list[Block] = []
    if len(summary) <= _OPEN_ROWS or len(study.points) == 1:
        blocks.append(_table(study, summary))
    else:
        listed = summary[summary["point"] <= summary["point"].iloc[:_MOST_ROWS].max()]
        points = listed["point"].nunique()
        label = f"{'All' if points == len(study.points) else 'The first'} {points:,} points"
        blocks += [
            f"Every point is in summary.parquet.{study.featured_note}",
            _table(study, summary[summary["point"].isin(study.featured)]),
            Folded(label, [_table(study, listed)]),
        ]
    small_print = (
        "Below each rate: its exact (Clopper-Pearson) 95% interval, and the runs behind it. "
        "A dash means that there is no such run, or that too many outcomes are unknown."
    )
    yield Section("Summary", [*blocks, Terms([*_MEANINGS.items(), ("Small print", small_print)], small=True)])


def _table(study: Stored, summary: pd.DataFrame) -> Table:
    rows: list[Sequence[Cell | str] | str] = []
    point = None
    for row in summary.to_dict("records"):
        if row["point"] != point and study.points[row["point"]]["values"]:
            rows.append(study.name(point := row["point"]))
        stops = [f"{n:,} {status}" for status in ("diverged", "failed") if (n := row[f"{status}_runs"])]
        rows.append(
            [
                Cell(text.shortened(row["detector"]), stops) if stops else row["detector"],
                _rate(row, "detection_rate", row["attacked_runs"]),
                _rate(row, "false_alarm_rate", row["attack_free_runs"]),
                _delay(row),
                _harm(study, row),
                _rate(row, "caught_before_harm", row["harmed_runs"]),
                _rate(row, "attack_free_harm_rate", 0),
            ]
        )
    return Table(["Detector", *_MEANINGS], rows)


def _rate(row: dict[str, Any], name: str, trials: int) -> Cell:
    if pd.isna(row.get(name)):
        return Cell(text.ABSENT)
    interval = f"{text.percent(row[f'{name}_low'])} to {text.percent(row[f'{name}_high'])}"
    return Cell(
        text.percent(row[name]), [interval, *[f"{round(row[name] * trials):,} of {trials:,}"] * bool(trials)]
    )


def _delay(row: dict[str, Any]) -> Cell:
    if pd.isna(row["delay_median"]):
        return Cell(text.ABSENT)
    middle = f"{text.seconds(row['delay_q025'])} to {text.seconds(row['delay_q975'])}"
    return Cell(text.seconds(row["delay_median"]), [middle])


def _harm(study: Stored, row: dict[str, Any]) -> Cell:
    if "attack_free_harm_rate" in row:
        trials = row["attacked_runs"] if study.points[row["point"]]["attacked"] else row["runs"]
    else:  # format 1
        trials = row["runs"] - study.harm_unknown.get((row["point"], row["detector"]), 0)
    cell = _rate(row, "harm_rate", trials)
    when = row["unsafe_at_median"]
    return cell if pd.isna(when) else Cell(cell.text, [*cell.notes, f"at {text.seconds(when)}"])
