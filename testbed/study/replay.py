"""One stored run, simulated again and compared with its rows."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from testbed import rounding
from testbed.errors import ConfigError
from testbed.settings import Whole, validated
from testbed.study.points import points_of
from testbed.study.preparation import restore
from testbed.study.store import for_pandas
from testbed.study.study import Study
from testbed.study.tasks import Task, labelled, perform

if TYPE_CHECKING:
    from testbed.study.results import Results

_SCORES = ("score", "peak")


@dataclass(frozen=True)
class Replay:
    """One run again: its rows of `runs`, `traces` and `events`, and the stored rows.

    matches     whether the two are the same but for rounding
    difference  how they differ, in words; None if they agree to the last bit
    """

    rows: pd.DataFrame
    trace: pd.DataFrame
    events: pd.DataFrame
    stored: pd.DataFrame
    matches: bool
    difference: str | None = None


def replayed(results: "Results", study: Study | None, point: int, run: int, attack_free: bool) -> Replay:
    """Without the `study` at hand, it is built from the stored config."""
    study = study or Study.from_config(results.config)
    point, run = validated("point", point, Whole), validated("run", run, Whole)
    points = points_of(study)
    if point >= len(points):
        raise ConfigError("point", f"this study has the points 0 to {len(points) - 1}, not {point}")
    if run >= points[point].runs:
        raise ConfigError("run", f"this study has the runs 0 to {points[point].runs - 1}, not {run}")
    chosen = points[point]
    if attack_free:
        chosen = replace(chosen, scenario=replace(chosen.scenario, attack=None))
    chosen = restore(study, chosen, results.manifest["setups"][str(chosen.baseline)])
    tables = perform(Task(chosen, range(run, run + 1), traces=run + 1))
    rows, trace, events = (
        for_pandas(labelled(tables[name], point, {})).to_pandas() for name in ("runs", "traces", "events")
    )
    table, number = ("attack_free", chosen.baseline) if attack_free else ("runs", point)
    stored = results.read(table, point=number, run=run).assign(point=point)
    return compared(rows, trace, events, stored)


def compared(rows: pd.DataFrame, trace: pd.DataFrame, events: pd.DataFrame, stored: pd.DataFrame) -> Replay:
    """Judged by the columns that both have, since an older release stored fewer."""
    if len(rows) != len(stored):
        difference = f"{len(stored)} rows of this run are stored, and the replay gives {len(rows)}"
        return Replay(rows, trace, events, stored, False, difference)
    shared = [column for column in rows if column in stored]
    real, rounded = [], []
    for name, now, then in zip(rows["detector"], _values(rows[shared]), _values(stored[shared]), strict=True):
        for column, a, b in zip(shared, now, then, strict=True):
            if a == b:
                continue
            share, limit = np.inf, rounding.DOUBLE
            if isinstance(a, float) and isinstance(b, float):
                scores = trace.get(f"{name}.score", []) if column in _SCORES else []
                share = float(rounding.relative(a, b, rounding.typical(scores)))
                if rounding.in_single_precision(scores):
                    limit = rounding.SINGLE
            if share <= limit:
                rounded.append((share, f"{column} of {name}"))
            else:
                real.append(f"{column} of {name} was {b} and is now {a}")
    if real:
        return Replay(rows, trace, events, stored, False, f"more than rounding: {real[0]}")
    if rounded:
        share, place = max(rounded)
        return Replay(rows, trace, events, stored, True, f"only rounding: {share:.0e} of the {place}")
    return Replay(rows, trace, events, stored, True)


def _values(rows: pd.DataFrame) -> list[list[Any]]:
    return [[None if pd.isna(value) else value for value in row] for row in rows.itertuples(index=False)]
