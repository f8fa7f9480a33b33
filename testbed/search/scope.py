"""What a search ranges over, and the study's detectors made ready for it."""

import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.config import TARGET, build, describe
from testbed.engine.contracts import Attack, NoGuarantee
from testbed.engine.loop import Loop
from testbed.engine.random import Stream
from testbed.errors import ConfigError, below
from testbed.jit import Floats
from testbed.recordings.kind import RecordingKind
from testbed.settings import NonNegative, validated
from testbed.study.definition.points import Point, points_of
from testbed.study.definition.study import Definition
from testbed.study.definition.sweep import assign, expand, lookup
from testbed.study.running import memory
from testbed.study.running.calibration import Simulate
from testbed.study.running.guarantees import LEFT_MODEL, Answer
from testbed.study.running.preparation import Preparation
from testbed.study.running.tasks import LARGEST_BATCH
from testbed.study.scenario import Scenario
from testbed.study.storage.manifest import Setup

_MAGNITUDES = ("attack.size", "attack.slope")
_TIMES_THE_VALUE, _TIMES_THE_BOUND = 4, 2


@dataclass(frozen=True)
class Span:
    """The values of `key` from `near`, the end nearer to zero, to `far`."""

    key: str
    near: float
    far: float

    @property
    def sign(self) -> int:
        return -1 if self.far < 0 else 1

    @property
    def between(self) -> dict[str, float]:
        return {"low": min(self.near, self.far), "high": max(self.near, self.far)}

    @property
    def stream(self) -> str:
        """Where an attack draws the key, if it is given as a range."""
        return self.key.replace(".parts.", ".").replace(".", "/")

    def value(self, share: Floats) -> Floats:
        """What the attack draws for this share in [-1, 1]."""
        return (self.near + self.far) / 2 + share * (abs(self.far - self.near) / 2)

    def share(self, value: Floats) -> Floats:
        return np.clip((value - (self.near + self.far) / 2) / (abs(self.far - self.near) / 2), -1, 1)


@dataclass(frozen=True)
class Scope:
    """
    study     without its sweep
    scenario  with fitted detectors, calibrated thresholds and guarantees
    stated    each detector's guarantee, and `setup` the plant's description, as a manifest holds them
    """

    study: Definition
    span: Span | None
    scenario: Scenario
    stated: dict[str, Any]
    setup: Setup
    unit: str

    @property
    def bounds(self) -> dict[str, float]:
        """Each detector's guarantee, with its sign. NaN if there is none for the searched key."""
        return {
            name: stated["sign"] * stated["magnitude"]
            if self.span and stated.get("key") == self.span.key
            else np.nan
            for name, stated in self.stated.items()
        }


def scope_of(
    study: Definition,
    simulate: Simulate,
    key: str | None,
    by: object,
    claim: float = 0.0,
    needs_key: bool = True,
    traces: int = 0,
) -> Scope:
    """The range is the key's sweep, or its {low, high}, or else from 0 to beyond its value and bounds."""
    assert study.attack is not None
    points = expand(study.sweep)
    key = _key(study.attack, key, list(points[0]), needs_key)
    for other in points[0]:
        if other != key:
            raise ConfigError(
                f"sweep.{other}", "a search sweeps nothing but its own key. Give this one value"
            )
    span, given = (None, True) if key is None else _span(study.attack, key, [p[key] for p in points if p])
    attack = study.attack
    if span is not None:
        if not given and key not in _MAGNITUDES:
            span, given = replace(span, far=_TIMES_THE_VALUE * span.far), True
        # A guarantee must hold over the whole range of a key such as the start.
        whole = key not in _MAGNITUDES and takes(attack, span.key, span.between)
        attack = with_value(attack, span.key, span.between if whole else _typed(span.far))
    study = replace(study, attack=attack, sweep={})
    scope = _prepared(study, simulate, by, traces, Preparation)
    if span is not None and not given:
        answers = scope.stated.values()
        bounds = [claim, *(answer["magnitude"] for answer in answers if answer.get("key") == key)]
        far = max(_TIMES_THE_VALUE * abs(span.far), _TIMES_THE_BOUND * max(bounds))
        span = replace(span, far=span.sign * float(f"{far:.3g}"))
    return replace(scope, span=span, unit=_unit(scope.scenario, key))


def fixed_scope(study: Definition, simulate: Simulate, by: object, batch: int) -> Scope:
    """Of a search over the draws alone, which has no range and asks for no guarantee."""
    for key in expand(study.sweep)[0]:
        raise ConfigError(f"sweep.{key}", "this search sweeps nothing. Give the key one value")
    if study.plant.recorded() is not None:
        raise ConfigError("plant", "is a recording, and this search needs runs that it can draw again")
    memory.require_room(study, [replace(point, runs=batch) for point in points_of(study)], batch, traces=0)
    return _prepared(study, simulate, by, 0, _WithoutGuarantees)


class _WithoutGuarantees(Preparation):
    def answers(self, point: Point, setup: Setup) -> dict[str, Answer]:
        return dict.fromkeys(point.scenario.detectors, "this search asks for none")


def _prepared(
    study: Definition, simulate: Simulate, by: object, traces: int, steps: type[Preparation]
) -> Scope:
    model = study.plant.model()
    if isinstance(by, str):
        with below("by"):
            model.event_index(by)
    only = RecordingKind().points(study)
    memory.require_room(study, only, LARGEST_BATCH, traces=traces)
    plan = steps(study).plan(only, simulate)
    scenario, stated = plan.points[0].scenario, plan.answers[plan.answer[0]]
    if departure := _departure(scenario, study.runs):
        scenario, stated = replace(scenario, guarantees={}), {name: {"none": LEFT_MODEL} for name in stated}
        plan.setups["0"]["warnings"].append(departure)
    if isinstance(by, float) and model.sampling.span(by) > model.sampling.span(scenario.horizon):
        raise ConfigError("by", f"{by:g} s is longer than the horizon of {scenario.horizon:g} s")
    return Scope(study, None, scenario, stated, plan.setups["0"], "")


def deadline_of(by: object) -> str | float | None:
    return by if by is None or isinstance(by, str) else float(validated("by", by, NonNegative))


def alone(scenario: Scenario, name: str) -> Scenario:
    promised = {name: scenario.guarantees[name]} if name in scenario.guarantees else {}
    return replace(scenario, detectors={name: scenario.detectors[name]}, guarantees=promised)


def with_value(attack: Attack | None, key: str, value: object) -> Attack:
    tree = {"attack": describe(attack)}
    assign(tree, key, value)
    return build(tree)["attack"]


def takes(attack: Attack | None, key: str, value: object) -> bool:
    try:
        with_value(attack, key, value)
    except ConfigError:
        return False
    return True


def ranged(scenario: Scenario, span: Span) -> Scenario | None:
    """The scenario with the key drawn per run from its span, if the attack can do that."""
    opened = []

    def opening(seed: int, name: str, runs: Any) -> Any:
        opened.append(name.partition("/")[2])
        return Stream(seed, name, runs)

    try:
        scenario = replace(scenario, attack=with_value(scenario.attack, span.key, span.between))
        Loop(replace(scenario, detectors={}, guarantees={}), range(1), streams=opening)
    except (ConfigError, TypeError):  # a plain class does not check its arguments
        return None
    return scenario if span.stream in opened else None


def _key(attack: Attack, key: str | None, swept: Sequence[str], needed: bool) -> str | None:
    if key is not None:
        return key
    own = [f"attack.{name}" for name in describe(attack) if name != TARGET]
    found = [
        *(key for key in swept if key.startswith("attack.")),
        *(key for key in _MAGNITUDES if key in own),
    ]
    if needed and not found:
        raise ConfigError("key", f"this attack has no size or slope, so name one of: {', '.join(own)}")
    return next((key for key in found if key in _MAGNITUDES and key in swept), found[0] if found else None)


def _span(attack: Attack, key: str, swept: Sequence[Any]) -> tuple[Span, bool]:
    """The span, and whether the user gave it. If not, it ends at the key's value."""
    tree = {"attack": describe(attack)}
    with below("key"):
        parent = lookup(tree, key.rpartition(".")[0]) if key.count(".") > 1 else tree["attack"]
        if not isinstance(parent, dict):
            raise ConfigError("", f"the attack has no {key}")
        value = lookup(parent, key.rpartition(".")[2])
    drawn = isinstance(value, dict) and set(value) == {"low", "high"}
    values = list(swept) or (list(value.values()) if drawn else [value])
    for item in values:
        if isinstance(item, bool) or not isinstance(item, numbers.Real) or not np.isfinite(float(item)):
            raise ConfigError(key, f"should be a number or a range to be searched, not {item!r}")
    low, high = float(min(values)), float(max(values))
    if low < 0 < high:
        if not swept:
            raise ConfigError(key, "has both signs. Search one at a time, with 0 as one end of the range")
        low, high = (low, 0.0) if isinstance(value, float) and value < 0 else (0.0, high)
    near, far = sorted((low, high), key=abs)
    if far == 0:
        raise ConfigError(key, "is 0, which gives the search neither a sign nor a scale")
    given = near != far
    if not given or (swept and key in _MAGNITUDES):
        near = next((x for x in (0, far / 1000, 1) if x != far and takes(attack, key, x)), near)
    return Span(key, float(near), far), given


def _typed(value: float) -> float:
    """An int where possible, for keys that count."""
    return int(value) if value.is_integer() else value


def _unit(scenario: Scenario, key: str | None) -> str:
    offset = None
    if scenario.attack is not None:
        with suppress(NoGuarantee):
            offset = scenario.attack.offset(scenario.plant.model(), scenario.horizon)
    return offset.unit if offset is not None and key == f"attack.{offset.key}" else ""


def _departure(scenario: Scenario, runs: int) -> str | None:
    """The warning, if attack-free runs leave the model."""
    loop = Loop(
        replace(scenario, attack=None, detectors={}, guarantees={}), range(min(runs, LARGEST_BATCH))
    ).run()
    sentences, _ = loop.status.departures()
    if not sentences:
        return None
    left = np.isfinite(loop.status.left_at())
    return (
        f"{left.sum():,} of {len(left):,} attack-free runs left the model. In one, {sentences[0]}. So no "
        "guarantee is stated, and an alarm need not be due to the attack."
    )
