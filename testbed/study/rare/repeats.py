"""Repeats as a study's tasks, each of which leaves one row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.engine.random import Blend
from testbed.jit import Floats, Ints
from testbed.study.rare.subset import Effort, Judged, Repeat, sample
from testbed.study.running.tasks import Task
from testbed.study.scenario import Scenario

_PER_DECADE = 100
"""Steps that are kept of a repeat's curve. Each has the mean height of those that it stands for."""
_COUNTS = ("repeat", "runs", "levels", "plain_runs", "plain_events", "plain_unknown")
_OF_A_LADDER = (
    {"ending": pa.string()}
    | dict.fromkeys(("probability", "unknown", "nested"), pa.float64())
    | dict.fromkeys(("guide", "above", "early"), pa.list_(pa.float64()))
)
SCHEMA = pa.schema(
    {"detector": pa.string(), "error": pa.string()}
    | dict.fromkeys((*_COUNTS, "failed_runs", "diverged_runs"), pa.int64())
    | dict.fromkeys(("rivals", "acceptance", "reached", "goal"), pa.float64())
    | _OF_A_LADDER
    | {f"scaled_{name}": kind for name, kind in _OF_A_LADDER.items()}
)


@dataclass(frozen=True)
class Question:
    """
    judge  simulates runs of a scenario with one detector
    goal   the guide beyond which the event should lie. None if a threshold is sought, and there is no event
    """

    judge: Callable[[Scenario, Ints, Blend], Judged]
    goal: float | None = None


def perform(questions: dict[int, Question], effort: Effort, table: str, task: Task) -> dict[str, pa.Table]:
    """`questions` are by point. The task's runs are repeats."""
    scenario, question = task.point.scenario, questions[task.point.number]
    (name,) = scenario.detectors
    repeats = sample(
        partial(question.judge, scenario), effort, scenario.seed, task.runs, question.goal is not None
    )
    rows = [
        {"detector": name, "repeat": number, **row_of(*repeat, question.goal, effort.lowest)}
        for number, repeat in zip(task.runs, repeats, strict=True)
    ]
    return {table: pa.Table.from_pylist(rows, SCHEMA)}


def row_of(by_levels: Repeat, by_scales: Repeat, goal: float | None, lowest: float) -> dict[str, Any]:
    scaled = _columns(by_scales, goal, lowest)
    return _columns(by_levels, goal, lowest) | {f"scaled_{name}": scaled[name] for name in _OF_A_LADDER}


def by_scales(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with what the ladder of scales found in the place of what the levels did."""
    return rows.assign(**{name: rows[f"scaled_{name}"] for name in _OF_A_LADDER})


def _columns(repeat: Repeat, goal: float | None, lowest: float) -> dict[str, Any]:
    """
    unknown  the probability of a run whose outcome is unknown
    rivals   that of a run without the event, although its guide is higher than that of a run with it
    above    for each value in `guide`, the probability of exceeding it in a run that had not done so `before`
    early    the part of that which falls to the third quarter
    """
    runs, weights, plain = repeat.runs, repeat.weights, repeat.plain
    guide, event, unknown = runs["guide"], runs["event"], runs["unknown"]
    grid = np.unique(guide[np.isfinite(guide)])
    with np.errstate(divide="ignore"):
        steps = np.floor(np.log10(_above(guide, weights, grid)) * _PER_DECADE)
    first = np.flatnonzero(steps != np.append(np.nan, steps[:-1]))
    above, early = (
        np.add.reduceat(_first_above(runs["before"], peak, weights, grid), first)
        / np.diff([*first, len(grid)])
        for peak in (guide, runs["early"])
    )
    grid = grid[first]
    if goal is None:  # a run that has passed the threshold has its alarm, whatever comes later
        unknown = unknown & (guide <= grid[above > lowest].max(initial=-np.inf)) if len(grid) else unknown
    least = guide[event].min() if event.any() else np.inf if goal is None else goal
    return {
        "ending": repeat.ending.value,
        "error": repeat.error,
        "runs": repeat.simulated,
        "levels": len(repeat.levels),
        "plain_runs": int(plain["counted"].sum()),
        "plain_events": int(plain["event"].sum()),
        "plain_unknown": int(plain["unknown"].sum()),
        "failed_runs": repeat.stopped["failed"],
        "diverged_runs": repeat.stopped["diverged"],
        "probability": float(weights[event].sum()),
        "unknown": float(weights[unknown].sum()),
        "rivals": float(weights[~event & ~unknown & (guide > least)].sum()),
        "nested": repeat.nested,
        "acceptance": repeat.acceptance,
        "reached": max(repeat.levels, default=-np.inf),
        "goal": np.nan if goal is None else goal,
        "guide": grid,
        "above": above,
        "early": early,
    }


def _above(values: Floats, weights: Floats, grid: Floats) -> Floats:
    """Summed from the top, where the weights are smallest."""
    order = np.argsort(values, kind="stable")
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return tails[np.searchsorted(values[order], grid, side="right")]


def _first_above(before: Floats, peak: Floats, weights: Floats, grid: Floats) -> Floats:
    """The probability of peak > t, given before <= t. It is 1 where no run is that quiet."""
    rises = peak > before
    both = _above(peak[rises], weights[rises], grid) - _above(before[rises], weights[rises], grid)
    quiet = 1 - _above(before, weights, grid)
    return np.divide(both, quiet, out=np.ones(len(grid)), where=quiet > 1e-9).clip(0, 1)
