"""A study: what to simulate, how often, and over which values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Annotated, Any, Self

from pydantic import Field

from testbed.config import build, describe, plain
from testbed.engine.contracts import Attack, ControlLaw, Detector, Link, Plant
from testbed.errors import ConfigError, below
from testbed.names import COMPONENTS, named, resolved
from testbed.settings import Count, Positive, Whole, check_arguments, settings
from testbed.study.definition.sweep import PAIRED, expand

_TRACE_PREFIXES = ("true", "measured", "command", "applied", "attack")


@settings
class Definition:
    """The settings of `testbed.Study`, which documents them."""

    plant: Annotated[Plant, named("plant")]
    controller: Annotated[ControlLaw | None, named("controller")] = None
    attack: Annotated[Attack | None, named("attack")] = None
    detectors: Annotated[Mapping[str, Detector], named("detectors")] = field(default_factory=dict)
    links: Mapping[str, Link] = field(default_factory=dict)
    runs: Count = 100
    seed: Whole = 0
    horizon: Positive | None = None
    traces: Whole = 3
    training_runs: Count = 50
    calibrate: Annotated[Positive, Field(lt=1)] | None = None
    calibration_runs: Count | None = None
    stop_at_harm: bool = False
    limit: bool = True
    sweep: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.calibrate is not None and not self.detectors:
            raise ConfigError("calibrate", "sets the detectors' thresholds, and there is no detector")
        if "reference" in self.detectors and self.controller is not None:
            raise ConfigError("detectors", "'reference' cannot be a name in a study with a controller")
        for name in self.detectors:
            if not name or "." in name or name in _TRACE_PREFIXES:
                reserved = ", ".join(_TRACE_PREFIXES)
                raise ConfigError(
                    "detectors", f"'{name}' cannot be a name: it has a dot or is one of {reserved}"
                )
        with below("sweep"):
            object.__setattr__(self, "sweep", _with_components(self, self.sweep))
            expand(self.sweep)
        if self.calibration_runs is not None:
            if self.calibrate is None:
                raise ConfigError("calibration_runs", "has no effect without calibrate")
            if self.calibration_runs < (least := math.ceil(round(1 / self.calibrate, 9)) - 1):
                raise ConfigError("calibration_runs", f"should be at least {least} for that false-alarm rate")

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        check_arguments(cls, config)
        built = build({key: value for key, value in config.items() if key != "sweep"})
        return cls(**built, sweep=config.get("sweep") or {})

    def config(self) -> dict[str, Any]:
        """Every setting, defaults included, as the plain dicts and lists that `config.yaml` holds."""
        return plain(describe(self))


def _with_components(study: Definition, sweep: Mapping[str, Any]) -> dict[str, Any]:
    """Where a sweep lists names, it holds what they stand for, so that its config is complete."""
    found = dict(sweep)
    for key, values in sweep.items():
        group = str(key).removeprefix(f"{PAIRED}.")
        with below(str(key)):
            if key == PAIRED and isinstance(values, Mapping):
                found[key] = _with_components(study, values)
            elif group in COMPONENTS and isinstance(values, list | tuple):
                found[key] = _components(study, group, values)
    return found


def _components(study: Definition, group: str, values: Sequence[Any]) -> list[Any]:
    made = [value if isinstance(value, Mapping) else resolved(group, value) for value in values]
    own = getattr(study, group) if group in ("controller", "attack") else None
    fresh = [new for old, new in zip(values, made, strict=True) if isinstance(old, str)]
    if own is not None and fresh and plain(describe(own)) not in plain(describe(fresh)):
        raise ConfigError("", f"names would drop the settings of the study's {group}. List objects here")
    return made
