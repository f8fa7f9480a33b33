"""A stored leaderboard in words, for the terminal and the report alike."""

from typing import Any

import pandas as pd

from testbed.study.results import ResultFolder

RANKING = (
    "Ranks go by detection rate. An overall rank needs every plant: figures over different plants cannot be "
    "compared, so compare the other detectors per plant. After them come detectors that cannot be calibrated "
    "and exceed the false-alarm rate, and last the baselines."
)


def headline(results: ResultFolder) -> str:
    suite = results.manifest["suite"]
    return f"{'NOT the standard' if suite['changes'] else 'The standard'} benchmark, {suite['title']}"


def departures(results: ResultFolder) -> str:
    """Empty for the standard benchmark."""
    changes = "; ".join(results.manifest["suite"]["changes"])
    return changes and f"Changed: {changes}. Do not quote these figures as the standard ones."


def extent(results: ResultFolder) -> str:
    suite, runs = results.manifest["suite"], results.manifest["points"][0]["runs"]
    return (
        f"{len(suite['cases'])} cases of {runs:,} run{'s' * (runs != 1)}, at thresholds calibrated to false "
        f"alarms in {100 * suite['false_alarm_rate']:g}% of the runs"
    )


def rows_of(results: ResultFolder, plant: str | None = None, case: str | None = None) -> list[dict[str, Any]]:
    """The leaderboard's rows overall, for a plant, or for one of its cases."""
    board = results.read("leaderboard")
    return board[_is(board["plant"], plant) & _is(board["case"], case)].to_dict("records")


def pairs_of(results: ResultFolder, plant: str | None = None) -> list[dict[str, Any]]:
    pairs = results.read("comparisons")
    return pairs[_is(pairs["plant"], plant)].to_dict("records")


def against_first(results: ResultFolder, plant: str | None = None) -> dict[str, float]:
    """Each detector's adjusted p-value against the one that is listed first."""
    first = rows_of(results, plant)[0]["detector"]
    return {
        pair["rival"]: pair["p_adjusted"] for pair in pairs_of(results, plant) if pair["detector"] == first
    }


def cases_of(results: ResultFolder, plant: str) -> list[dict[str, Any]]:
    return [case for case in results.manifest["suite"]["cases"] if case["plant"] == plant]


def misfits(results: ResultFolder, plant: str) -> dict[str, str]:
    """What each detector needs that does not apply to the plant."""
    point = next(point for point in results.manifest["points"] if point["values"]["plant"] == plant)
    return results.manifest["setups"][str(point["baseline"])]["not_applicable"]


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def microseconds(seconds: float) -> str:
    return f"{1e6 * seconds:,.0f}" if seconds >= 1e-5 else f"{1e6 * seconds:.2g}"


def _is(column: pd.Series, value: str | None) -> pd.Series:
    return column.isna() if value is None else column.isin([value])
