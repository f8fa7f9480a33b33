"""All that precedes a study's runs: checks, fitting, calibration and guarantees."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from testbed.engine.contracts import Guarantee, Offset
from testbed.engine.contracts.control import replaces
from testbed.study.definition.points import Point, naming
from testbed.study.definition.study import Definition
from testbed.study.running import guarantees, learning, tasks, wiring
from testbed.study.running.calibration import Simulate, calibrated
from testbed.study.storage.manifest import Setup


@dataclass
class Plan:
    """
    points   ready to run
    setups   by baseline
    answers  each distinct set of guarantees by detector, as the manifest holds it
    answer   by point, a position in `answers`
    record   further keys of the manifest
    perform  makes the tables of one batch
    """

    study: Definition
    points: list[Point] = field(default_factory=list)
    setups: dict[str, Setup] = field(default_factory=dict)
    answers: list[dict[str, Any]] = field(default_factory=list)
    answer: list[int] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    perform: tasks.Perform = field(default_factory=lambda: tasks.perform)
    finds_limits: bool = False


class Preparation:
    """A kind of study may override any of the steps that follow `plan`."""

    def __init__(self, study: Definition) -> None:
        self.study = study

    def plan(self, points: Sequence[Point], simulate: Simulate) -> Plan:
        """The quick checks of all points come first, so that a misfit is refused before any work."""
        plan, baselines, warnings = Plan(self.study), {}, self.check(points)
        for point in (point for point in points if point.baseline == point.number):
            baselines[point.number], setup = self.set_up(point)
            setup["warnings"] = warnings.get(point.number, [])
            plan.setups[str(point.number)] = setup
        for point in calibrated(self.study, [*baselines.values()], plan.setups, simulate, self.peak_scores):
            baselines[point.number] = point
        known: dict[tuple[int, Offset | str], tuple[int, dict[str, Guarantee]]] = {}
        models = {number: point.scenario.plant.model() for number, point in baselines.items()}
        for point in points:
            scenario = replace(baselines[point.baseline].scenario, attack=point.scenario.attack)
            point = replace(point, scenario=scenario)
            offset = guarantees.offset_of(scenario, models[point.baseline])
            if (point.baseline, offset) not in known:
                answers = self.answers(point, plan.setups[str(point.baseline)])
                known[point.baseline, offset] = len(plan.answers), _promised(answers)
                plan.answers.append(
                    {name: guarantees.stated(reply, offset) for name, reply in answers.items()}
                )
            position, promised = known[point.baseline, offset]
            plan.points.append(point.changed(guarantees=promised))
            plan.answer.append(position)
        return plan

    def check(self, points: Sequence[Point]) -> dict[int, list[str]]:
        """Builds each component that need not learn or be designed first. Returns warnings, by baseline."""
        doubts = wiring.Doubts()
        for point in points:
            own = point.scenario.detectors if point.baseline == point.number else {}
            with naming(point.values):
                ready = {name: d for name, d in own.items() if not (learning.learns(d) or d._costly)}
                doubts.examine(point.baseline, replace(point.scenario, detectors=ready).loop(range(1)))
            idle = [key for key in point.values if key.startswith("plant.control")]
            if idle and point.baseline == point.number and replaces(point.scenario.controller):
                doubts.found[point.number].append(
                    f"The swept key {idle[0]} may have no effect. The study's controller takes the place of "
                    "the plant's own."
                )
        return doubts.found

    def set_up(self, point: Point) -> tuple[Point, Setup]:
        point = self._fitted(point)
        with naming(point.values):
            point = point.changed(detectors=point.scenario.ready())
            return point, point.scenario.setup()

    def peak_scores(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The calibration runs that count."""
        return rows[rows["status"] != "failed"]

    def answers(self, point: Point, setup: Setup) -> dict[str, guarantees.Answer]:
        scenario, own = point.scenario, setup.get("own_thresholds", setup["thresholds"])
        model = scenario.plant.model()
        offset = guarantees.offset_of(scenario, model)
        return {
            name: "its threshold was calibrated to a higher value"
            if setup["thresholds"].get(name, 0) > own.get(name, 0)
            else guarantees.answer(detector, scenario, model, offset)
            for name, detector in scenario.detectors.items()
        }

    def restore(self, point: Point, setup: Setup) -> Point:
        """`point` as it was run: fitted again, with the thresholds that its stored `setup` holds."""
        point = self._fitted(point)
        thresholds = {name: setup["thresholds"][name] for name in setup.get("calibrated", ())}
        return point.changed(thresholds=thresholds, guarantees=_promised(self.answers(point, setup)))

    def _fitted(self, point: Point) -> Point:
        detectors = point.scenario.detectors
        learners = {name: detector for name, detector in detectors.items() if learning.learns(detector)}
        if not learners:
            return point
        training = point.scenario.training(self.study.training_runs)
        with naming(point.values):
            fitted = {name: learning.fitted(name, detector, training) for name, detector in learners.items()}
        return point.changed(detectors={**detectors, **fitted})


def _promised(answers: dict[str, guarantees.Answer]) -> dict[str, Guarantee]:
    return {name: reply for name, reply in answers.items() if isinstance(reply, Guarantee)}
