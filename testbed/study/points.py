"""The points of a study, each built and checked before any work starts."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

from testbed.config import TARGET, describe, label, plain
from testbed.engine.loop import Loop, Scenario
from testbed.errors import ConfigError, unknown
from testbed.study.study import Study
from testbed.study.sweep import assign, expand, lookup

_SWEEPABLE = ("plant", "attack", "detectors", "links", "horizon", "seed", "runs")
_SIGNALS = ("states", "sensors", "inputs", "disturbances")


@dataclass(frozen=True)
class Point:
    number: int
    values: dict[str, Any]
    """The swept keys' values, as their columns hold them."""
    scenario: Scenario
    runs: int
    baseline: int
    """The first point that differs from this one in its attack at most. They share attack-free runs."""


def points_of(study: Study) -> list[Point]:
    assignments = expand(study.sweep)
    for key in assignments[0]:
        if (root := key.split(".")[0]) not in _SWEEPABLE:
            raise ConfigError(f"sweep.{key}", unknown("key to sweep", root, _SWEEPABLE))
    studies = [_at(study, assignment) for assignment in assignments]
    trees = [describe(variant) for variant in studies]
    columns = {key: _column([lookup(tree, key) for tree in trees]) for key in assignments[0]}
    baselines: dict[str, int] = {}
    points = []
    for number, variant in enumerate(studies):
        values = {key: column[number] for key, column in columns.items()}
        without_attack = repr([value for key, value in values.items() if key.split(".")[0] != "attack"])
        horizon = variant.plant.horizon if variant.horizon is None else variant.horizon
        scenario = Scenario(
            variant.plant, variant.attack, variant.detectors, variant.links, horizon, variant.seed
        )
        points.append(
            Point(number, values, scenario, variant.runs, baselines.setdefault(without_attack, number))
        )
    return points


def check(point: Point) -> dict[str, Any] | None:
    """Build the point's components, so that a misfit is refused now. For a baseline, returns what a reader
    of the results needs to know about the plant and the detectors."""
    with _naming(point.values):
        if point.baseline != point.number:
            Loop(replace(point.scenario, detectors={}), range(1))
            return None
        loop = Loop(point.scenario, range(1))
    model = loop.model
    return {
        "plant": label(type(point.scenario.plant)),
        "period": model.period,
        "horizon": point.scenario.horizon,
        **{key: [asdict(s) for s in getattr(model, key)] for key in _SIGNALS},
        "modes": [{"number": mode.number, "name": mode.name} for mode in model.modes],
        "panels": [plain(asdict(panel)) for panel in point.scenario.plant.panels()],
        "thresholds": {name: float(tally.monitor.threshold) for name, tally in loop.tallies.items()},
    }


def _at(study: Study, assignment: dict[str, Any]) -> Study:
    """`study` with these values. Components that no key touches are kept as they are."""
    if not assignment:
        return study
    touched = {key.split(".")[0] for key in assignment}
    tree = {key: describe(value) if key in touched else value for key, value in vars(study).items()}
    with _naming(assignment):
        for key in sorted(assignment, key=len):  # a whole component before the keys inside it
            assign(tree, key, describe(assignment[key]))
        return Study.from_config(tree | {"sweep": {}})


@contextmanager
def _naming(values: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        if values:
            where = ", ".join(f"{key}={plain(describe(value))}" for key, value in values.items())
            error.problem += f" (in the sweep, at {where})"
        raise


def _column(values: list[Any]) -> list[Any]:
    """Values of one type: numbers, flags or text. A component is its name if that tells it from the others;
    anything else is JSON."""
    texts = [json.dumps(plain(value)) for value in values]
    if any(isinstance(value, dict) and TARGET in value for value in values):
        labels = [label(value[TARGET]) if value else "none" for value in values]
        return labels if len(set(labels)) == len(set(texts)) else texts
    values = plain(values)
    kinds = {type(value) for value in values if value is not None}
    if kinds == {int, float}:
        return [None if value is None else float(value) for value in values]
    if len(kinds) <= 1 and kinds <= {int, float, bool, str}:
        return values
    return [value if isinstance(value, str) else text for value, text in zip(values, texts, strict=True)]
