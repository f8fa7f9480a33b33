"""A benchmark's leaderboard: each plant with its cases, and last the whole."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from experiments.terminal.text import ABSENT, aligned, wrapped
from testbed import Results
from testbed.benchmark.leaderboard import NOT_APPLICABLE, TOO_LOUD
from testbed.views import leaderboard as board

_LEGEND = (
    "Rates are in %, and brackets are 95% intervals. Detected: the run's first alarm follows the attack's "
    "start. False: attack-free runs with an alarm. Delay: the median; overall in % of the horizon. In time: "
    "caught before harm. Named: the diagnosis names what was attacked. CPU: microseconds per sample. p: of "
    "the paired test against the first row on the plants that both cover, with Holm's correction. The "
    "report has every interval."
)


def leaderboard_lines(results: Results) -> list[str]:
    lines = []
    for plant in results.manifest["suite"]["plants"]:
        lines += [plant, *_table(results, plant), "", *_cases(results, plant), ""]
    lines += wrapped(f"{board.headline(results)}: {board.extent(results)}. {board.departures(results)}")
    return [*lines, "", *_table(results, None), "", *wrapped(board.RANKING), *wrapped(_LEGEND)]


def _table(results: Results, plant: str | None) -> list[str]:
    rows, p_values = board.rows_of(results, plant), board.against_first(results, plant)
    total, listed = len(results.manifest["suite"]["plants"]), _applicable(rows)
    delay = "delay s" if plant else "delay"
    table = [["", "detector", "plants", "detected", "false", delay, "in time", "ROC", "named", "CPU", "p"]]
    for row in listed:
        name, cost = row["detector"], row["cpu_per_sample"]
        seconds = row["delay"] if plant else 100 * row["relative_delay"]
        table.append(
            [
                ABSENT if pd.isna(row["rank"]) else str(row["rank"]),
                name,
                f"{row['plants']}/{total}",
                _rate(row, "detection_rate"),
                _rate(row, "false_alarm_rate"),
                ABSENT if pd.isna(seconds) else f"{seconds:.3g}" if seconds < 999 else f"{seconds:.0f}",
                _percent(row["caught_before_harm"]),
                ABSENT if pd.isna(row["roc_area"]) else f"{row['roc_area']:.3f}",
                _percent(row["isolation_accuracy"]),
                ABSENT if pd.isna(cost) else board.microseconds(cost),
                board.p_value(p_values[name]) if name in p_values else ABSENT,
            ]
        )
    remarks = {
        NOT_APPLICABLE: [row["detector"] for row in rows if row["standing"] == NOT_APPLICABLE],
        TOO_LOUD: [row["detector"] for row in rows if row["standing"] == TOO_LOUD],
        "failed": [
            f"{row['detector']} in {row['failed_runs']:,} runs" for row in listed if row["failed_runs"]
        ],
    }
    lines = aligned([[*row[:2], *row[3:]] for row in table] if plant else table)
    for remark, names in remarks.items():
        lines += wrapped(", ".join(names), f"   {remark}: ", "     ") if names else []
    return lines


def _cases(results: Results, plant: str) -> list[str]:
    cases = [case["case"] for case in board.cases_of(results, plant)]
    rates = [{row["detector"]: row for row in board.rows_of(results, plant, case)} for case in cases]
    words = [case.rpartition("_") for case in cases]
    table = [["", "", *(word[0] for word in words)], ["", "detected, by case", *(word[2] for word in words)]]
    for name in (row["detector"] for row in _applicable(board.rows_of(results, plant))):
        table.append([" ", name, *(_percent(rows[name]["detection_rate"]) for rows in rates)])
    return aligned(table)


def _applicable(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row for row in rows if row["standing"] != NOT_APPLICABLE]


def _rate(row: Mapping[str, Any], name: str) -> str:
    value, low, high = (_percent(row[name + end]) for end in ("", "_low", "_high"))
    return ABSENT if value == ABSENT else f"{value} [{low}, {high}]"


def _percent(share: float) -> str:
    """Whole numbers, of which only none reads 0 and only all reads 100."""
    if pd.isna(share):
        return ABSENT
    return "<1" if 0 < share <= 0.005 else ">99" if 0.995 <= share < 1 else f"{100 * share:.0f}"
