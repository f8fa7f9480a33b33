"""Thresholds that give a study's false-alarm rate."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.study.definition.points import Point
from testbed.study.definition.study import Definition
from testbed.study.rare import estimates, false_alarms, repeats
from testbed.study.rare.subset import PER_LEVEL, REPEATS, Effort, Ending
from testbed.study.running import learning
from testbed.study.running.tasks import Perform
from testbed.study.storage.manifest import Setup

_LOWEST_PLAIN = 1e-7
"""Below this rate, which takes 50 million plain runs, thresholds come from subset simulation."""


class Simulate(Protocol):
    """`Runner.calibration`."""

    def __call__(
        self, points: Sequence[Point], performing: Callable[[int], Perform] | None = None
    ) -> Iterable[tuple[Point, pa.Table]]: ...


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
    plain, rare = [], []
    for point in baselines:
        if detectors := {name: d for name, d in point.scenario.detectors.items() if d.adjustable}:
            quiet = point.changed(attack=None, detectors=detectors, purpose="calibration", stop_at_harm=False)
            if rate < _LOWEST_PLAIN and study.calibration_runs is None and point.runs < 5 / rate:
                rare.append(quiet)
            else:
                plain.append(
                    replace(quiet, runs=study.calibration_runs or max(point.runs, math.ceil(5 / rate)))
                )
    found = _by_plain_runs(plain, rate, simulate, counting) if plain else {}
    found |= _by_subsets(rare, rate, simulate, setups) if rare else {}
    for point in baselines:
        thresholds, setup = found.get(point.number, {}), setups[str(point.number)]
        setup["own_thresholds"], setup["calibrated"] = setup["thresholds"], list(thresholds)
        setup["thresholds"] = setup["thresholds"] | thresholds
        setup["warnings"] += [
            f"The detector '{name}' is not calibrated, because it scored too few calibration runs. "
            "It keeps its own threshold."
            for name, detector in point.scenario.detectors.items()
            if detector.adjustable and name not in (*thresholds, *setup.get("calibration", ()))
        ]
        yield point.changed(thresholds=thresholds)


def _by_plain_runs(
    points: Sequence[Point], rate: float, simulate: Simulate, counting: Callable[[pd.DataFrame], pd.DataFrame]
) -> dict[int, dict[str, float]]:
    peaks: dict[tuple[int, str], list[np.ndarray]] = {}
    for point, rows in simulate(points):
        frame = counting(rows.select(["detector", "status", "score"]).to_pandas())
        for name, scores in frame.groupby("detector")["score"]:
            peaks.setdefault((point.number, name), []).append(scores.dropna().to_numpy())
    found: dict[int, dict[str, float]] = {point.number: {} for point in points}
    for point in points:
        for name in point.scenario.detectors:
            scores = np.concatenate(peaks.get((point.number, name), [[]]))
            if (threshold := learning.calibrated(scores, rate)) is not None:
                found[point.number][name] = threshold
    return found


def _by_subsets(
    points: Sequence[Point], rate: float, simulate: Simulate, setups: Mapping[str, Setup]
) -> dict[int, dict[str, float]]:
    effort = Effort(PER_LEVEL, REPEATS, rate, batch=0)
    jobs = [
        replace(point.changed(detectors={name: detector}), runs=effort.repeats, width=effort.chains)
        for point in points
        for name, detector in point.scenario.detectors.items()
    ]
    questions = {point.number: repeats.Question(false_alarms.peaks) for point in points}
    pieces: dict[tuple[int, str], list[pa.Table]] = {}
    for job, rows in simulate(
        jobs, lambda batch: partial(repeats.perform, questions, replace(effort, batch=batch), "runs")
    ):
        pieces.setdefault((job.number, next(iter(job.scenario.detectors))), []).append(rows)
    found: dict[int, dict[str, float]] = {point.number: {} for point in points}
    for job in jobs:
        (name,), setup = job.scenario.detectors, setups[str(job.number)]
        frame = pa.concat_tables(pieces[job.number, name]).sort_by("repeat").to_pandas()
        row = estimates.threshold_of(frame, rate)
        setup.setdefault("calibration", {})[name] = {key: _for_json(value) for key, value in row.items()}
        if row["outcome"] == estimates.FOUND:
            found[job.number][name] = row["threshold"]
            continue
        action, highest = "It keeps its own threshold", max(max(g, default=-np.inf) for g in frame["guide"])
        if row["outcome"] == Ending.FLAT and highest > setup["thresholds"][name]:
            found[job.number][name] = float(highest)
            action = f"Its threshold is raised to {highest:.6g}, the highest score in {row['runs']:,} runs"
        setup["warnings"].append(
            f"No threshold of '{name}' is shown to give a false-alarm rate of {rate:g}. "
            f"{action}. The cause: {estimates.REASONS[row['outcome']]}."
        )
    return found


def _for_json(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
