"""All that precedes a study's runs: checks, fitting, calibration and guarantees."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from testbed.benchmark.definition import Benchmark
from testbed.config import label, plain
from testbed.engine.contracts.detector import Detector
from testbed.engine.contracts.guarantee import Guarantee, Offset
from testbed.engine.loop import Loop
from testbed.errors import NotApplicable
from testbed.recordings import kind as recordings
from testbed.study.definition.points import Point, naming
from testbed.study.definition.study import Study
from testbed.study.running import guarantees, learning, wiring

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
    benchmark = isinstance(study, Benchmark)
    recordings.check([point.scenario for point in points], study.calibrate)
    doubts = wiring.Doubts()
    for point in points:
        own = point.scenario.detectors if point.baseline == point.number and not benchmark else {}
        with naming(point.values):
            ready = {name: detector for name, detector in own.items() if not learning.learns(detector)}
            doubts.examine(point.baseline, Loop(replace(point.scenario, detectors=ready), range(1)))
    plan, baselines = Plan(), {}
    for point in (point for point in points if point.baseline == point.number):
        if benchmark:
            point, misfits = _with_applicable(point, study.training_runs)
            plan.setups[str(point.number)] = _setup(point) | {"not_applicable": misfits}
        else:
            point = with_fitted(point, study.training_runs)
            plan.setups[str(point.number)] = _setup(point)
        plan.setups[str(point.number)]["warnings"] = [] if benchmark else doubts.of(point.number)
        baselines[point.number] = point
    if study.calibrate is not None:
        for point, thresholds in _calibrate(study, list(baselines.values()), simulate):
            baselines[point.number] = replace(point, scenario=replace(point.scenario, thresholds=thresholds))
            setup = plan.setups[str(point.number)]
            setup["own_thresholds"], setup["thresholds"] = (
                setup["thresholds"],
                setup["thresholds"] | thresholds,
            )
            setup["calibrated"] = list(thresholds)
            setup["warnings"] += [
                f"The detector '{name}' is not calibrated, because it scored too few calibration runs. "
                "It keeps its own threshold."
                for name, detector in point.scenario.detectors.items()
                if detector.adjustable and name not in thresholds
            ]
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
    misfits = setup.get("not_applicable", ())
    detectors = {name: d for name, d in point.scenario.detectors.items() if name not in misfits}
    point = replace(point, scenario=replace(point.scenario, detectors=detectors))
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
    if "not_applicable" in setup:
        return dict.fromkeys(point.scenario.detectors, "a benchmark asks for none")
    scenario, own = point.scenario, setup.get("own_thresholds", setup["thresholds"])
    model = scenario.plant.model()
    offset = guarantees.offset_of(scenario, model)
    return {
        name: "its threshold was calibrated to a higher value"
        if setup["thresholds"].get(name, 0) > own.get(name, 0)
        else guarantees.answer(detector, scenario, model, offset)
        for name, detector in scenario.detectors.items()
    }


def _with_applicable(point: Point, runs: int) -> tuple[Point, dict[str, str]]:
    """`point` with the detectors that fit its plant, fitted; and what each of the others needs."""
    scenario, detectors, misfits = point.scenario, {}, {}
    learners = [name for name, detector in scenario.detectors.items() if learning.learns(detector)]
    training = learning.training_runs(scenario, runs) if learners else None
    with naming({"plant": point.values["plant"]}):
        for name, detector in scenario.detectors.items():
            try:
                if training is not None and name in learners:
                    detector = learning.fitted(name, detector, training)
                Loop(replace(scenario, attack=None, detectors={name: detector}), range(1))
                detectors[name] = detector
            except NotApplicable as misfit:
                misfits[name] = misfit.assumption
    return replace(point, scenario=replace(scenario, detectors=detectors)), misfits


def _calibrate(
    study: Study, baselines: list[Point], simulate: Simulate
) -> Iterator[tuple[Point, dict[str, float]]]:
    assert study.calibrate is not None
    peaks: dict[tuple[int, str], list[np.ndarray]] = {}
    jobs = []
    for point in baselines:
        detectors = {name: d for name, d in point.scenario.detectors.items() if d.adjustable}
        scenario = replace(point.scenario, attack=None, detectors=detectors, purpose="calibration")
        scenario = replace(scenario, stop_at_harm=False)
        enough = max(point.runs, math.ceil(5 / study.calibrate))
        if detectors:
            jobs.append(replace(point, scenario=scenario, runs=study.calibration_runs or enough))
    for point, rows in simulate(jobs):
        frame = rows.select(["detector", "status", "score"]).to_pandas()
        if isinstance(study, Benchmark):  # a failure is a false alarm, or it could lower the threshold
            scores = frame["score"].fillna(-np.inf).mask(frame["status"] == "failed", np.inf)
            frame = frame.assign(status="ok", score=scores)
        for name, scores in frame[frame["status"] != "failed"].groupby("detector")["score"]:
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
        "plant": str(getattr(point.scenario.plant, "name", None) or label(type(point.scenario.plant))),
        "period": model.period,
        "horizon": point.scenario.horizon,
        "stop_at_harm": point.scenario.stop_at_harm,
        **{key: [asdict(signal) for signal in getattr(model, key)] for key in _SIGNALS},
        "modes": [{"number": mode.number, "name": mode.name} for mode in model.modes],
        "panels": [plain(asdict(panel)) for panel in point.scenario.plant.panels()],
        "remarks": list(point.scenario.plant.remarks()),
        "relying": [
            name
            for name, detector in point.scenario.detectors.items()
            if type(detector).relies_on is not Detector.relies_on and detector.relies_on(model)
        ],
        "thresholds": {name: float(tally.monitor.threshold) for name, tally in loop.tallies.items()},
        **({"recording": recordings.setup(loop.recorded, point.scenario.horizon)} if loop.recorded else {}),
    }
