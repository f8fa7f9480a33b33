"""One run's outcome and events."""

import pandas as pd

from experiments.terminal.text import aligned, cell
from testbed.study.problems import cause_of

_OF_THE_RUN = ["attack_start", "unsafe_at"]
_OF_A_DETECTOR = ["status", "first_alarm", "false_alarm", "detected", "delay", "score", "diagnosis"]
_MOST_EVENTS = 30


def outcome_lines(rows: pd.DataFrame) -> list[str]:
    lines = [*aligned(list(zip(*_cells(rows.head(1), _OF_THE_RUN), strict=True))), ""]
    lines += aligned(_cells(rows, ["detector", *_OF_A_DETECTOR]))
    for row in rows[rows["status"] != "ok"].itertuples():
        cause = cause_of(row.error)
        lines.append(f"{row.detector} stopped at {cell(row.stopped_at)} s: {cause}")
    if "left_model_at" in rows and pd.notna(left := rows["left_model_at"].iloc[0]):
        lines.append(f"The run left the model at {cell(float(left))} s: {rows['left_model_reason'].iloc[0]}")
    return lines


def event_lines(events: pd.DataFrame) -> list[str]:
    if events.empty:
        return ["No events."]
    lines = aligned(_cells(events.head(_MOST_EVENTS), ["time", "event", "mode", "observable"]))
    if len(events) > _MOST_EVENTS:
        lines.append(f"... and {len(events) - _MOST_EVENTS:,} more in events.parquet")
    return lines


def _cells(table: pd.DataFrame, columns: list[str]) -> list[list[str]]:
    records = table[columns].to_dict("records")
    return [columns, *([cell(None if pd.isna(v) else v) for v in record.values()] for record in records)]
