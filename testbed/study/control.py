"""The columns that say how well a plant was controlled, for each run and over the runs."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from testbed.engine.loop import Loop

COST, ERROR, STOPPED = "control_cost", "tracking_error", "control_stopped_at"


def control_columns(loop: Loop) -> dict[str, pa.Array]:
    """A run that diverged or was stopped at harm lacks its worst samples, so it has no mean."""
    status, nothing = loop.status, np.full(len(loop.runs), np.nan)
    columns = dict.fromkeys((COST, ERROR, STOPPED), nothing)
    if (cost := loop.cost) is not None:
        short = status.last_sample < loop.model.sampling.last(loop.scenario.horizon)
        unknown = np.isfinite(status.diverged_at) | (status.cut & short)
        mean, squares = cost.means()
        squares[unknown] = np.nan
        columns[COST] = np.where(unknown, np.nan, mean)
        if len({sensor.unit for sensor in loop.model.sensors if sensor.name in cost.tracked}) == 1:
            columns[ERROR] = np.sqrt(squares.sum(axis=1))
        columns[STOPPED] = np.where(short, np.maximum(status.last_sample, 0.0), np.nan)
        columns |= {f"{ERROR}.{name}": np.sqrt(squares[:, j]) for j, name in enumerate(cost.tracked)}
    return {name: pa.array(values, mask=np.isnan(values)) for name, values in columns.items()}


def control_names(tracked: list[str]) -> list[str]:
    return [COST, ERROR, *(f"{ERROR}.{name}" for name in tracked), STOPPED]


def summarise_control(runs: pd.DataFrame, attack_free: pd.DataFrame, tracked: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for prefix, rows in (("", runs), ("attack_free_", attack_free)):
        for name in control_names(tracked)[:-1]:
            found |= _mean_of(prefix + name, rows[name].to_numpy(dtype=float))
        found[f"{prefix}control_stopped_runs"] = int(rows[STOPPED].count())
    return found


def _mean_of(name: str, values: np.ndarray) -> dict[str, float]:
    """With Student's 95% interval. One unknown value could be any size, so then the mean is unknown."""
    count, mean, margin = len(values), np.nan, np.nan
    with np.errstate(over="ignore", invalid="ignore"):
        if count:
            mean = float(values.mean())
        if count > 1:
            margin = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
    return {name: mean, f"{name}_low": float(np.maximum(mean - margin, 0.0)), f"{name}_high": mean + margin}
