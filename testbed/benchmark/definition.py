"""A suite of cases, and the study that has them as its points."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from testbed.config import build, describe, plain
from testbed.detectors.trivial import Always, Random
from testbed.engine.contracts import Attack, ControlLaw, Own, Plant
from testbed.errors import ConfigError
from testbed.model.automaton import names
from testbed.settings import Component, check_arguments, settings
from testbed.study.definition.study import Definition

BASELINES = {"random": Random, "always": Always}
"""Every benchmark lists these, last and in this order."""


@dataclass(frozen=True)
class Case:
    """`culprits` are the signals, events and modes (as in "mode 2") that a right diagnosis may name."""

    name: str
    family: str
    attack: Attack
    culprits: Sequence[str]


@dataclass(frozen=True)
class Arena:
    """A plant and its cases, which share their noise, their attack-free runs and the thresholds."""

    name: str
    plant: Plant
    horizon: float
    cases: Sequence[Case]


class Suite(Component, ABC):
    @abstractmethod
    def title(self) -> str:
        """Its name and version."""

    @abstractmethod
    def standard(self) -> dict[str, Any]:
        """The study's keys that are part of the suite, with their values."""

    @abstractmethod
    def arenas(self) -> Sequence[Arena]: ...

    def changes(self) -> list[str]:
        """How `arenas` departs from the whole suite."""
        return []


@settings
class BenchmarkDefinition(Definition):
    """A study with a point for each case of `suite`. A detector sits out the plants that it does not fit."""

    suite: Suite
    plant: Plant = field(init=False, repr=False)
    controller: ControlLaw | None = field(init=False, default=None, repr=False)
    attack: Attack | None = field(init=False, default=None, repr=False)
    limit: bool = field(init=False, default=False, repr=False)
    sweep: Mapping[str, Any] = field(init=False, default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.calibrate is None:
            raise ConfigError("calibrate", "a benchmark needs a false-alarm rate to compare detectors at")
        detectors = dict(self.detectors)
        for name, baseline in BASELINES.items():
            if type(detectors.setdefault(name, baseline())) is not baseline:
                raise ConfigError("detectors", f"'{name}' is a baseline of the benchmark. Rename yours")
        object.__setattr__(self, "detectors", detectors)
        object.__setattr__(self, "plant", self.suite.arenas()[0].plant)
        super().__post_init__()

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Keys that `config` leaves out have the suite's values."""
        given = dict(config)
        if build(given.pop("controller", None)) not in (None, Own()):
            raise ConfigError("controller", "the benchmark runs each plant under its own controller")
        if given.pop("limit", False):
            raise ConfigError("limit", "the benchmark finds no detection limits")
        for key in ("plant", "attack", "sweep"):
            if given.pop(key, None):
                problem = "the benchmark's suite sets the plants and the attacks"
                raise ConfigError(key, f"{problem}. For some of its plants, write suite.plants=[NAME,NAME]")
        built = build({"detectors": None} | given)
        built["detectors"] = built["detectors"] or {}
        check_arguments(cls, built)
        if not isinstance(suite := built["suite"], Suite):
            raise ConfigError("suite", "is a key of experiment=benchmark, which chooses the suite")
        return cls(**{"traces": 0} | suite.standard() | built)

    def changes(self) -> list[str]:
        """Every departure from the suite as it is defined, in words."""
        config = self.config()
        return self.suite.changes() + [
            f"{key}={_typed(config[key])} in place of {_typed(value)}"
            for key, value in self.suite.standard().items()
            if config[key] != value
        ]

    def record(self) -> dict[str, Any]:
        """The suite as the manifest holds it. The cases are in the order of the points."""
        plants, cases = {}, []
        for arena in self.suite.arenas():
            model = arena.plant.model()
            modes = [f"mode {number}" for number in model.mode_numbers]
            plants[arena.name] = {
                "config": plain(describe(arena.plant)),
                "suspects": [*names([*model.sensors, *model.inputs]), *model.events, *modes],
            }
            cases += [
                {
                    "plant": arena.name,
                    "case": case.name,
                    "family": case.family,
                    "config": plain(describe(case.attack)),
                    "culprits": list(case.culprits),
                }
                for case in arena.cases
            ]
        return {
            "title": self.suite.title(),
            "changes": self.changes(),
            "false_alarm_rate": self.calibrate,
            "detectors": list(self.detectors),
            "plants": plants,
            "cases": cases,
        }


def _typed(value: Any) -> str:
    return "the suite's own" if value in (None, {}) else str(value)
