"""Thresholds that give a study's false-alarm rate."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.study.definition.points import Point
from testbed.study.definition.study import Definition
from testbed.study.running import learning
from testbed.study.storage.manifest import Setup

Simulate = Callable[[Sequence[Point]], Iterable[tuple[Point, pa.Table]]]
"""Runs each point, and yields its rows in pieces."""


def calibrated(
    study: Definition,
    baselines: Sequence[Point],
    setups: Mapping[str, Setup],
    simulate: Simulate,
    counting: Callable[[pd.DataFrame], pd.DataFrame],
) -> Iterator[Point]:
    """The baselines with their thresholds, which are noted in `setups` too. `counting` picks the calibration
    runs that count."""
    if (rate := study.calibrate) is None:
        return
    peaks: dict[tuple[int, str], list[np.ndarray]] = {}
    jobs = []
    for point in baselines:
        if detectors := {name: d for name, d in point.scenario.detectors.items() if d.adjustable}:
            quiet = point.changed(attack=None, detectors=detectors, purpose="calibration", stop_at_harm=False)
            jobs.append(replace(quiet, runs=study.calibration_runs or max(point.runs, math.ceil(5 / rate))))
    for point, rows in simulate(jobs):
        frame = counting(rows.select(["detector", "status", "score"]).to_pandas())
        for name, scores in frame.groupby("detector")["score"]:
            peaks.setdefault((point.number, name), []).append(scores.dropna().to_numpy())
    for point in baselines:
        found = {
            name: learning.calibrated(np.concatenate(peaks.get((point.number, name), [[]])), rate)
            for name in point.scenario.detectors
        }
        thresholds = {name: threshold for name, threshold in found.items() if threshold is not None}
        setup = setups[str(point.number)]
        setup["own_thresholds"], setup["calibrated"] = setup["thresholds"], list(thresholds)
        setup["thresholds"] = setup["thresholds"] | thresholds
        setup["warnings"] += [
            f"The detector '{name}' is not calibrated, because it scored too few calibration runs. "
            "It keeps its own threshold."
            for name, detector in point.scenario.detectors.items()
            if detector.adjustable and name not in thresholds
        ]
        yield point.changed(thresholds=thresholds)
