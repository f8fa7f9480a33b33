"""A study's summary, and what went wrong in it."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from experiments.terminal.recording import recording_lines
from experiments.terminal.text import ABSENT, WIDTH, aligned, cell, percent, wrapped
from testbed import Results
from testbed.views.guarantees import UNREMARKABLE, statements
from testbed.views.recording import is_recording

_HEADER = ["detector", "detected %", "false alarms %", "delay s", "caught before harm %"]
_MOST_LINES, _MOST_GUARANTEES = 60, 12


def summary_lines(results: Results) -> list[str]:
    """A row per detector, below a line on each point. Harm belongs to the point, whatever watches it."""
    if is_recording(results):
        return recording_lines(results)
    summary, points = results.summary, results.manifest["points"]
    shown = _spread(len(points), max(2, _MOST_LINES // (len(summary) // len(points) + 2)))
    records = summary[summary["point"].isin(shown)].to_dict("records")
    header, *rows = _fitted([_HEADER, *map(_row, records)])
    attacked = summary.groupby("point")["attacked_runs"].max().to_dict()
    lines, previous = [*header], None
    for record, row in zip(records, rows, strict=True):
        if record["point"] != previous:
            previous = record["point"]
            lines += ["", *_about(points[previous], record, attacked[previous])]
        lines += row
    lines += ["", "Brackets: exact 95% intervals. Delay: the median. False alarms: in attack-free runs."]
    if len(shown) < len(points):
        lines.append(f"{len(shown)} of {len(points):,} points are shown. All are in summary.parquet.")
    return lines + _guarantee_lines(results)


def _guarantee_lines(results: Results) -> list[str]:
    """Left out if no detector was asked about a bias or a ramp."""
    rows = statements(results)
    if not any(row.magnitude for row in rows) and all(row.text in UNREMARKABLE for row in rows):
        return []
    lines = ["", "Guarantees"]
    for row in rows[:_MOST_GUARANTEES]:
        text = f"{row.magnitude}, {row.text}. {row.record}" if row.magnitude else f"none: {row.text}"
        lines += wrapped(f"{row.detector}{row.where}: {text}", "  ", "    ")
    return lines + ["  The report lists more."] * (len(rows) > _MOST_GUARANTEES)


def _spread(total: int, most: int) -> list[int]:
    """Up to `most` numbers below `total`, evenly spaced, with the first and the last."""
    return sorted({round(i * (total - 1) / (most - 1)) for i in range(most)})


def _about(point: Mapping[str, Any], record: Mapping[str, Any], attacked: int) -> list[str]:
    some = f", {attacked:,} of them attacked" * (0 < attacked < record["runs"])
    text = f"{record['runs']:,} run{'s' * (record['runs'] != 1)}{some}"
    text += f", harm in {_rate(record, 'harm_rate', '%')}"
    if not math.isnan(record["unsafe_at_median"]):
        text += f", median at {cell(record['unsafe_at_median'])} s"
    anyway = record.get("attack_free_harm_rate", math.nan)  # format 1 lacks it
    if point["attacked"] and (anyway > 0 or (anyway == 0 and record["harm_rate"] > 0)):
        text += f"; without the attack in {_rate(record, 'attack_free_harm_rate', '%')}"
    if point["values"]:
        values = " ".join(f"{key}={'null' if v is None else v}" for key, v in point["values"].items())
        text = f"point {point['point']}, {values}: {text}"
    return textwrap.wrap(text, WIDTH, break_on_hyphens=False)


def _row(record: Mapping[str, Any]) -> list[str]:
    return [
        f"  {record['detector']}",
        _rate(record, "detection_rate"),
        _rate(record, "false_alarm_rate"),
        cell(record["delay_median"]),
        _rate(record, "caught_before_harm"),
    ]


def _rate(record: Mapping[str, Any], name: str, unit: str = "") -> str:
    if math.isnan(record[name]):
        return ABSENT
    value, low, high = (percent(record[name + end]) for end in ("", "_low", "_high"))
    return f"{value}{unit} [{low}, {high}]"


def _fitted(rows: list[list[str]]) -> list[list[str]]:
    """The lines of each row. If the table is too wide, names move to lines of their own."""
    lines = aligned(rows)
    if max(map(len, lines)) <= WIDTH:
        return [[line] for line in lines]
    figures = aligned([["  ", *row[1:]] for row in rows])
    return [[row[0], line] for row, line in zip(rows, figures, strict=True)]
