"""One stored run, simulated again and compared with its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from testbed import rounding
from testbed.config import locate
from testbed.errors import USER_FAULTS, ConfigError, below
from testbed.settings import Whole, validated
from testbed.study.definition.points import points_of
from testbed.study.definition.study import Study
from testbed.study.running import identity
from testbed.study.running.preparation import restore
from testbed.study.running.tasks import Task, labelled, perform
from testbed.study.storage import manifests
from testbed.study.storage.store import for_pandas

if TYPE_CHECKING:
    from testbed.study.results import Results

_SCORES = ("score", "peak")
_LISTED = 3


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
    point, run = validated("point", point, Whole), validated("run", run, Whole)
    used = study or _rebuilt(results)
    try:
        with identity.running(used):
            replay = _again(results, used, point, run, attack_free)
    except USER_FAULTS as error:
        if study is None and not (isinstance(error, ConfigError) and error.key in ("point", "run")):
            _require_objects(results, used)
        raise
    if replay.matches or replay.stored.empty:
        return replay
    if release := manifests.other_release(results.manifest):
        return replace(replay, difference=f"{replay.difference}; the rows were written by {release}")
    if study is None:
        _require_objects(results, used)
    changes = identity.changed(results.manifest["inputs"], identity.inputs_of(used))
    return replace(replay, difference="; ".join([str(replay.difference), *changes[:_LISTED]]))


def _require_objects(results: "Results", study: Study) -> None:
    """Refuse if the code is the same, and the config has not given back the objects that made the rows."""
    then, now = results.manifest["inputs"], identity.inputs_of(study)
    changed = [name for name in then if now.get(name, None if _is_object(name) else then[name]) != then[name]]
    if changed and all(map(_is_object, changed)) and not manifests.other_release(results.manifest):
        raise _cannot(results, f"its config does not hold the {', nor the '.join(changed[:_LISTED])}")


def _rebuilt(results: "Results") -> Study:
    try:
        return Study.from_config(_restored(results.config, results.manifest["inputs"]))
    except ConfigError as error:
        if any(map(_is_object, results.manifest["inputs"])):
            raise _cannot(results, str(error)) from error
        raise


def _restored(tree: Any, inputs: Mapping[str, str], path: str = "") -> Any:
    """A config holds an array as a list, and a function as its name."""
    if f"array {path}" in inputs:
        return np.array(tree)
    if f"function {path}" in inputs and isinstance(tree, str):
        with below(path):
            return locate(tree)
    if isinstance(tree, dict):
        return {key: _restored(item, inputs, f"{path}.{key}".lstrip(".")) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_restored(item, inputs, f"{path}.{k}") for k, item in enumerate(tree)]
    return tree


def _is_object(name: str) -> bool:
    return name.partition(" ")[0] in ("object", "attribute", "array", "function") and " in the " not in name


def _cannot(results: "Results", reason: str) -> ConfigError:
    return ConfigError(
        "",
        f"{results.folder} cannot be replayed from the folder alone: {reason.rstrip('.')}. In Python, make "
        "the study again, and replay what its `run` returns for this folder",
    )


def _again(results: "Results", study: Study, point: int, run: int, attack_free: bool) -> Replay:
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
    """Judged by the columns that both have, since an older release stored fewer. Its detectors also padded
    their thresholds otherwise, so its scores agree to fewer digits."""
    if len(rows) != len(stored):
        difference = f"more than rounding: {len(stored)} rows are stored, and the replay gives {len(rows)}"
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
                if rounding.in_single_precision(scores) or (
                    column in _SCORES and len(shared) < rows.shape[1]
                ):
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
