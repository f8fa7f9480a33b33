"""One stored run, simulated again from the folder."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.config import locate
from testbed.errors import USER_FAULTS, ConfigError, below
from testbed.study.comparison import Replay, compared
from testbed.study.definition.points import Point
from testbed.study.definition.study import Definition
from testbed.study.results import ResultFolder
from testbed.study.running import continuing, identity
from testbed.study.running.preparation import Preparation
from testbed.study.running.tasks import Task, labelled, perform
from testbed.study.storage.store import for_pandas

_LISTED = 3


def replayed(
    results: ResultFolder,
    study: Definition | None,
    build: Callable[[Any], Definition],
    again: Callable[[Definition], Replay],
) -> Replay:
    """What `again` makes of the study, with the likely cause of a difference. Without the `study` at hand, it
    is built from the stored config."""
    used = study or rebuilt(results, build)
    try:
        with identity.running(used):
            replay = again(used)
    except USER_FAULTS as error:
        if study is None and not (isinstance(error, ConfigError) and error.key in ("point", "run")):
            _require_objects(results, used)
        raise
    if replay.matches or replay.stored.empty:
        return replay
    if release := continuing.other_release(results._manifest):
        return replace(replay, difference=f"{replay.difference}; the rows were written by {release}")
    if study is None:
        _require_objects(results, used)
    changes = identity.changed(results.manifest["inputs"], identity.inputs_of(used))
    return replace(replay, difference="; ".join([str(replay.difference), *changes[:_LISTED]]))


def _require_objects(results: ResultFolder, study: Definition) -> None:
    """Refuse if the code is the same, and the config has not given back the objects that made the rows."""
    then, now = results.manifest["inputs"], identity.inputs_of(study)
    changed = [name for name in then if now.get(name, None if _is_object(name) else then[name]) != then[name]]
    if changed and all(map(_is_object, changed)) and not continuing.other_release(results._manifest):
        raise _cannot(results, f"its config does not hold the {', nor the '.join(changed[:_LISTED])}")


def rebuilt(results: ResultFolder, build: Callable[[Any], Definition]) -> Definition:
    try:
        return build(_restored(results.config, results.manifest["inputs"]))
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


def _cannot(results: ResultFolder, reason: str) -> ConfigError:
    return ConfigError(
        "",
        f"{results.folder} cannot be replayed from the folder alone: {reason.rstrip('.')}. In Python, make "
        "the study again, and replay what its `run` returns for this folder",
    )


def run_again(
    results: ResultFolder,
    preparation: Preparation,
    points: list[Point],
    point: int,
    run: int,
    attack_free: bool,
) -> Replay:
    if point >= len(points):
        raise ConfigError("point", f"this study has the points 0 to {len(points) - 1}, not {point}")
    if run >= points[point].runs:
        raise ConfigError("run", f"this study has the runs 0 to {points[point].runs - 1}, not {run}")
    chosen = points[point].changed(attack=None) if attack_free else points[point]
    chosen = preparation.restore(chosen, results.manifest["setups"][str(chosen.baseline)])
    tables = perform(Task(chosen, range(run, run + 1), traces=run + 1))
    rows, trace, events = (
        for_pandas(labelled(tables[name], point, {})).to_pandas() for name in ("runs", "traces", "events")
    )
    table, number = ("attack_free", chosen.baseline) if attack_free else ("runs", point)
    stored = results.read(table, point=number, run=run).assign(point=point)
    return compared(rows, trace, events, stored)
