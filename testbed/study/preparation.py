"""All that precedes a study's runs: checks, fitting, calibration and guarantees."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from testbed.config import label, plain
from testbed.engine.guarantee import Guarantee, Offset
from testbed.engine.loop import Loop
from testbed.study import guarantees, learning
from testbed.study.points import Point, naming
from testbed.study.study import Study

_SIGNALS = ("states", "sensors", "inputs", "disturbances")

Simulate = Callable[[Sequence[Point]], Iterable[tuple[Point, pa.Table]]]
"""Runs each point, and yields its rows in pieces."""


@dataclass
class Plan:
    """
    points   ready to run
    setups   by baseline: what a reader of the results needs to know of the plant and the detectors
    answers  each distinct set of guarantees by detector, as the manifest holds it
    answer   by point, a position in `answers`
    """

    points: list[Point] = field(default_factory=list)
    setups: dict[str, dict[str, Any]] = field(default_factory=dict)
    answers: list[dict[str, Any]] = field(default_factory=list)
    answer: list[int] = field(default_factory=list)


def prepare(study: Study, points: Sequence[Point], simulate: Simulate) -> Plan:
    """The quick checks of all points come first, so that a misfit is refused before any work."""
    for point in points:
        own = point.scenario.detectors if point.baseline == point.number else {}
        with naming(point.values):
            ready = {name: detector for name, detector in own.items() if not learning.learns(detector)}
            Loop(replace(point.scenario, detectors=ready), range(1))
    baselines = {p.number: with_fitted(p, study.training_runs) for p in points if p.baseline == p.number}
    plan = Plan(setups={str(number): _setup(point) for number, point in baselines.items()})
    if study.calibrate is not None:
        for point, thresholds in _calibrate(study, list(baselines.values()), simulate):
            baselines[point.number] = replace(point, scenario=replace(point.scenario, thresholds=thresholds))
            setup = plan.setups[str(point.number)]
            setup["own_thresholds"], setup["thresholds"] = (
                setup["thresholds"],
                setup["thresholds"] | thresholds,
            )
            setup["calibrated"] = list(thresholds)
    known: dict[tuple[int, Offset | str], tuple[int, dict[str, Guarantee]]] = {}
    models = {number: point.scenario.plant.model() for number, point in baselines.items()}
    for point in points:
        scenario = replace(baselines[point.baseline].scenario, attack=point.scenario.attack)
        point = replace(point, scenario=scenario)
        offset = guarantees.offset_of(scenario, models[point.baseline])
        if (point.baseline, offset) not in known:
            answers = answers_for(point, plan.setups[str(point.baseline)])
            promised = {name: reply for name, reply in answers.items() if isinstance(reply, Guarantee)}
            known[point.baseline, offset] = len(plan.answers), promised
            plan.answers.append({name: guarantees.stated(reply, offset) for name, reply in answers.items()})
        position, promised = known[point.baseline, offset]
        plan.points.append(replace(point, scenario=replace(scenario, guarantees=promised)))
        plan.answer.append(position)
    return plan


def restore(study: Study, point: Point, setup: dict[str, Any]) -> Point:
    """`point` as it was run: fitted again, with the thresholds that its stored `setup` holds."""
    point = with_fitted(point, study.training_runs)
    thresholds = {name: setup["thresholds"][name] for name in setup.get("calibrated", ())}
    promised = {
        name: reply for name, reply in answers_for(point, setup).items() if isinstance(reply, Guarantee)
    }
    return replace(point, scenario=replace(point.scenario, thresholds=thresholds, guarantees=promised))


def with_fitted(point: Point, runs: int) -> Point:
    scenario = point.scenario
    learners = {name: detector for name, detector in scenario.detectors.items() if learning.learns(detector)}
    if not learners:
        return point
    training = learning.training_runs(scenario, runs)
    with naming(point.values):
        fitted = {name: learning.fitted(name, detector, training) for name, detector in learners.items()}
    return replace(point, scenario=replace(scenario, detectors={**scenario.detectors, **fitted}))


def answers_for(point: Point, setup: dict[str, Any]) -> dict[str, guarantees.Answer]:
    scenario, own = point.scenario, setup.get("own_thresholds", setup["thresholds"])
    model = scenario.plant.model()
    offset = guarantees.offset_of(scenario, model)
    return {
        name: "its threshold was calibrated to a higher value"
        if setup["thresholds"].get(name, 0) > own.get(name, 0)
        else guarantees.answer(detector, scenario, model, offset)
        for name, detector in scenario.detectors.items()
    }


def _calibrate(
    study: Study, baselines: list[Point], simulate: Simulate
) -> Iterator[tuple[Point, dict[str, float]]]:
    assert study.calibrate is not None
    peaks: dict[tuple[int, str], list[np.ndarray]] = {}
    jobs = []
    for point in baselines:
        detectors = {name: d for name, d in point.scenario.detectors.items() if d.adjustable}
        scenario = replace(point.scenario, attack=None, detectors=detectors, purpose="calibration")
        enough = max(point.runs, math.ceil(5 / study.calibrate))
        if detectors:
            jobs.append(replace(point, scenario=scenario, runs=study.calibration_runs or enough))
    for point, rows in simulate(jobs):
        frame = rows.select(["detector", "status", "score"]).to_pandas()
        for name, scores in frame[frame["status"] == "ok"].groupby("detector")["score"]:
            peaks.setdefault((point.number, name), []).append(scores.dropna().to_numpy())
    for point in baselines:
        found = {
            name: learning.calibrated(np.concatenate(peaks.get((point.number, name), [[]])), study.calibrate)
            for name in point.scenario.detectors
        }
        yield point, {name: threshold for name, threshold in found.items() if threshold is not None}


def _setup(point: Point) -> dict[str, Any]:
    with naming(point.values):
        loop = Loop(point.scenario, range(1))
    model = loop.model
    return {
        "plant": label(type(point.scenario.plant)),
        "period": model.period,
        "horizon": point.scenario.horizon,
        **{key: [asdict(signal) for signal in getattr(model, key)] for key in _SIGNALS},
        "modes": [{"number": mode.number, "name": mode.name} for mode in model.modes],
        "panels": [plain(asdict(panel)) for panel in point.scenario.plant.panels()],
        "thresholds": {name: float(tally.monitor.threshold) for name, tally in loop.tallies.items()},
    }
