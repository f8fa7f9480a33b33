"""A study whose plant is a recording."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from testbed.errors import ConfigError
from testbed.recordings.curves import roc
from testbed.recordings.scenario import SHARES, RecordedScenario, as_recorded
from testbed.study import summary
from testbed.study.curves import catalog
from testbed.study.definition.points import Point
from testbed.study.definition.study import Definition
from testbed.study.kind import Kind
from testbed.study.results import ResultFolder
from testbed.study.running.preparation import Plan
from testbed.study.running.runner import Runner


def _summarise(
    runs: pd.DataFrame,
    untouched: pd.DataFrame,
    stated: dict[str, Any],
    relies: bool,
    setup: Mapping[str, Any],
) -> dict[str, Any]:
    """The usual row without what a recording cannot tell, and with the means of its scores. Runs without an
    injection differ only where a link or a detector draws random numbers; then an attack's delay is the
    median, with a miss as the longest."""
    usual = summary.summarise(runs, untouched, stated, relies, setup)
    untold = ("false_alarm_", "harm_rate", "attack_free_harm", "mean_run_length")
    unknown = [key for key in usual if key.startswith(untold)]
    if len(runs[["attack_start", "delay", "score"]].drop_duplicates()) == 1:  # one trial, repeated
        unknown += ["detection_rate_low", "detection_rate_high"]
    listed = [json.loads(text) for text in untouched["attack_delays"].dropna()] or [[]]
    ordered = np.sort(np.array(listed, dtype=float), axis=0)
    return {
        **usual,
        **dict.fromkeys(unknown, np.nan),
        "attack_free_runs": 0,
        **{name: float(untouched[name].mean()) for name in SHARES},
        "attack_delays": ordered[len(ordered) // 2],
    }


class RecordingKind(Kind):
    name = "recording"
    metrics = summary.Metrics(_summarise, [*summary.USUAL.columns, *SHARES, "attack_delays", "score"])

    def plan(self, study: Definition, runner: Runner) -> Plan:
        record = {"curves": {"records": 0, "attack_free_records": 1, "stealthy_harm": False}}
        return replace(super().plan(study, runner), finds_limits=False, record=record)

    def curve(
        self, results: ResultFolder, name: str, points: list[int], thresholds: Sequence[float] | None
    ) -> pd.DataFrame:
        if name == "roc":
            return catalog.curve(results, roc, points, thresholds)
        if name != "detection_time":
            raise ConfigError("kind", f"{name} needs many attack-free runs, and a recording is one")
        return super().curve(results, name, points, thresholds)

    def points(self, study: Definition) -> list[Point]:
        """A study of simulated plants keeps its points as they are."""
        points = [replace(point, scenario=as_recorded(point.scenario)) for point in super().points(study)]
        recorded = {isinstance(point.scenario, RecordedScenario) for point in points}
        if len(recorded) > 1:
            raise ConfigError("sweep", "cannot hold both recordings and simulated plants")
        if True in recorded and not all(point.scenario.detectors for point in points):
            raise ConfigError("detectors", "a recording needs at least one, such as detectors=pca")
        if True in recorded and study.calibrate is not None:
            raise ConfigError(
                "calibrate",
                "needs many attack-free runs, and a recording is one. Set a detector's alpha or threshold; "
                "plant.validation gives alpha data of its own",
            )
        return points
