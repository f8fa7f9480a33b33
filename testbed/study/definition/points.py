"""The points of a study: the scenario at each set of swept values."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from testbed.config import TARGET, describe, label, plain
from testbed.digests import digest
from testbed.errors import ConfigError, unknown
from testbed.study.definition.study import Definition
from testbed.study.definition.sweep import assign, expand, lookup
from testbed.study.scenario import Scenario

_SWEEPABLE = ("plant", "controller", "attack", "detectors", "links", "horizon", "seed", "runs")


@dataclass(frozen=True)
class Point:
    number: int
    values: dict[str, Any]
    """The swept keys' values, as their columns hold them."""
    scenario: Scenario
    runs: int
    baseline: int
    """The first point that differs from this one in its attack at most. They share attack-free runs."""
    width: int = 1
    """The room in a batch that each of its `runs` takes, where those are repeats of a whole simulation."""

    def changed(self, **fields: Any) -> "Point":
        """With other fields of its scenario."""
        return replace(self, scenario=replace(self.scenario, **fields))


def points_of(study: Definition) -> list[Point]:
    assignments = expand(study.sweep)
    for key in assignments[0]:
        if (root := key.split(".")[0]) not in _SWEEPABLE:
            raise ConfigError(f"sweep.{key}", unknown("key to sweep", root, _SWEEPABLE))
    studies = [_at(study, assignment) for assignment in assignments]
    trees = [describe(variant) for variant in studies]
    columns = {
        key: _distinct(_column([lookup(tree, key) for tree in trees]), [each[key] for each in assignments])
        for key in assignments[0]
    }
    baselines: dict[str, int] = {}
    points = []
    for number, variant in enumerate(studies):
        values = {key: column[number] for key, column in columns.items()}
        without_attack = repr([value for key, value in values.items() if key.split(".")[0] != "attack"])
        horizon = variant.plant.horizon if variant.horizon is None else variant.horizon
        scenario = Scenario(
            variant.plant, variant.attack, variant.detectors, variant.links, horizon, variant.seed
        )
        with naming(values):
            scenario = replace(scenario, stop_at_harm=study.stop_at_harm).under(variant.controller)
        points.append(
            Point(number, values, scenario, variant.runs, baselines.setdefault(without_attack, number))
        )
    return points


def _at(study: Definition, assignment: dict[str, Any]) -> Definition:
    """`study` with these values. Objects that no key touches are kept as they are."""
    if not assignment:
        return study
    touched = {key.split(".")[0] for key in assignment}
    tree = {key: describe(value) if key in touched else value for key, value in vars(study).items()}
    with naming(assignment):
        for key in sorted(assignment, key=len):  # a whole component before the keys inside it
            assign(tree, key, describe(assignment[key]))
        return Definition.from_config(tree | {"sweep": {}})


@contextmanager
def naming(values: dict[str, Any]) -> Iterator[None]:
    """Add the sweep's values to a ConfigError raised inside."""
    try:
        yield
    except ConfigError as error:
        if values:
            where = ", ".join(f"{key}={plain(describe(value))}" for key, value in values.items())
            error.problem += f" (in the sweep, at {where})"
        raise


def _distinct(column: list[Any], objects: list[Any]) -> list[Any]:
    """Numbers the texts that stand for several objects, such as two fits of one model. Points are told
    apart by their columns."""
    if not any(isinstance(text, str) for text in column):
        return column
    hashes = {key: digest(item) for key, item in {id(item): item for item in objects}.items()}
    meanings: dict[Any, dict[str, int]] = {}
    for text, item in zip(column, objects, strict=True):
        known = meanings.setdefault(text, {})
        known.setdefault(hashes[id(item)], len(known) + 1)
    return [
        f"{text} #{meanings[text][hashes[id(item)]]}" if len(meanings[text]) > 1 else text
        for text, item in zip(column, objects, strict=True)
    ]


def _name(value: Any, text: str) -> str:
    if isinstance(value, dict) and TARGET in value:
        return str(value.get("name") or label(value[TARGET]))
    return "none" if value is None else text


def _column(values: list[Any]) -> list[Any]:
    """Values of one type: numbers, flags or text. A component is its name if that tells it from the others;
    anything else is JSON."""
    texts = [json.dumps(plain(value)) for value in values]
    if any(isinstance(value, dict) and TARGET in value for value in values):
        labels = [_name(value, text) for value, text in zip(values, texts, strict=True)]
        return labels if len(set(labels)) == len(set(texts)) else texts
    values = plain(values)
    kinds = {type(value) for value in values if value is not None}
    if kinds == {int, float}:
        return [None if value is None else float(value) for value in values]
    if len(kinds) <= 1 and kinds <= {int, float, bool, str}:
        return values
    return [value if isinstance(value, str) else text for value, text in zip(values, texts, strict=True)]
