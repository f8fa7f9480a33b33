"""A study: what to simulate, how often, and over which values."""

import math
from collections.abc import Mapping
from dataclasses import field
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field

from testbed.config import build, by_label, describe, plain
from testbed.engine.contracts.attack import Attack
from testbed.engine.contracts.detector import Detector
from testbed.engine.contracts.link import Link
from testbed.engine.contracts.plant import Plant
from testbed.errors import ConfigError, below
from testbed.settings import Count, Positive, Whole, check_arguments, settings
from testbed.study.definition.sweep import expand

if TYPE_CHECKING:
    from testbed.study.results import Results

_TRACE_PREFIXES = ("true", "measured", "command", "applied", "attack")


@settings
class Study:
    """`runs` simulations at each point of `sweep`, all watched by the same detectors.

    detectors  a dict by name, or a list, which names each after its class
    links      by signal name, or for all `sensors` or `actuators`; by default ideal
    horizon    seconds per run; by default the plant's
    traces     how many runs per point are kept in full
    sweep      values by config key, such as {"attack.slope": [0.01, 0.02]}

    With `stop_at_harm`, a run ends at the sample at which it becomes unsafe.

    Detectors that learn are fitted on `training_runs` attack-free runs. With `calibrate`, a false-alarm rate
    per run, every threshold is set to that rate on `calibration_runs` others.
    """

    plant: Plant
    attack: Attack | None = None
    detectors: Annotated[Mapping[str, Detector], BeforeValidator(by_label)]
    links: Mapping[str, Link] = field(default_factory=dict)
    runs: Count = 100
    seed: Whole = 0
    horizon: Positive | None = None
    traces: Whole = 3
    training_runs: Count = 50
    calibrate: Annotated[Positive, Field(lt=1)] | None = None
    calibration_runs: Count | None = None
    stop_at_harm: bool = False
    sweep: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.detectors:
            raise ConfigError("detectors", "should name at least one detector")
        for name in self.detectors:
            if not name or "." in name or name in _TRACE_PREFIXES:
                reserved = ", ".join(_TRACE_PREFIXES)
                raise ConfigError(
                    "detectors", f"'{name}' cannot be a name: it has a dot or is one of {reserved}"
                )
        with below("sweep"):
            expand(self.sweep)
        if self.calibration_runs is not None:
            if self.calibrate is None:
                raise ConfigError("calibration_runs", "has no effect without calibrate")
            if self.calibration_runs < (least := math.ceil(round(1 / self.calibrate, 9)) - 1):
                raise ConfigError("calibration_runs", f"should be at least {least} for that false-alarm rate")

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Study":
        """The study that a tree like `config.yaml` describes. It imports each `_target_`."""
        if "suite" in config:
            from testbed.benchmark.definition import Benchmark

            return Benchmark.from_config(config)
        check_arguments(cls, config)
        built = build({key: value for key, value in config.items() if key != "sweep"})
        return cls(**built, sweep=config.get("sweep") or {})

    def config(self) -> dict[str, Any]:
        """Every setting, defaults included, as plain data."""
        return plain(describe(self))

    def run(
        self,
        out: str | PathLike[str] | None = None,
        *,
        workers: int | None = None,
        batch: int | None = None,
        cluster: str | None = None,
        stop_on_failure: bool = False,
        progress: bool = False,
    ) -> "Results":
        """Run the study and store it in the folder `out`, or else in a temporary one. If the folder holds
        this study, unfinished or with fewer runs, only what is missing is run.

        `workers` (processes; default: all cores), `batch` (runs simulated at once) and `cluster` (the address
        of a Dask scheduler) change no result. A point that fails gives a warning, and the others go on.
        Whatever else the command line would warn of comes as a Python warning too.
        """
        from testbed.study.problems import problems, tell
        from testbed.study.running.execution import Execution, execute

        how = Execution(
            workers=workers, batch=batch, cluster=cluster, stop_on_failure=stop_on_failure, progress=progress
        )
        results = execute(self, out, how)
        tell(problems(results))
        return results
