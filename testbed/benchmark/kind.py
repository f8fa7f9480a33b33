"""The benchmark as a kind of study: a point for each case, and a leaderboard at the end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.benchmark.definition import BenchmarkDefinition
from testbed.errors import NotApplicable
from testbed.study.definition.points import Point, naming
from testbed.study.definition.study import Definition
from testbed.study.kind import Kind
from testbed.study.results import ResultFolder
from testbed.study.running import guarantees, learning
from testbed.study.running.preparation import Plan, Preparation
from testbed.study.running.runner import Runner
from testbed.study.scenario import Scenario
from testbed.study.storage.layout import Layout, read_manifest
from testbed.study.storage.manifest import Setup
from testbed.study.storage.store import Store


class _Preparation(Preparation):
    """A detector sits out the plants that it does not fit, where a study would refuse it."""

    def check(self, points: Sequence[Point]) -> dict[int, list[str]]:
        for point in points:
            with naming(point.values):
                replace(point.scenario, detectors={}).loop(range(1))
        return {}

    def set_up(self, point: Point) -> tuple[Point, Setup]:
        scenario, detectors, misfits = point.scenario, {}, {}
        learners = [name for name, detector in scenario.detectors.items() if learning.learns(detector)]
        training = scenario.training(self.study.training_runs) if learners else None
        with naming({"plant": point.values["plant"]}):
            for name, detector in scenario.detectors.items():
                try:
                    if training is not None and name in learners:
                        detector = learning.fitted(name, detector, training)
                    replace(scenario, attack=None, detectors={name: detector}).loop(range(1))
                    detectors[name] = detector
                except NotApplicable as misfit:
                    misfits[name] = misfit.assumption
        point = point.changed(detectors=detectors)
        with naming(point.values):
            point = point.changed(detectors=point.scenario.ready())
            return point, cast(Setup, {**point.scenario.setup(), "not_applicable": misfits})

    def peak_scores(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A failure is a false alarm, or it could lower the threshold."""
        return rows.assign(score=rows["score"].fillna(-np.inf).mask(rows["status"] == "failed", np.inf))

    def answers(self, point: Point, setup: Setup) -> dict[str, guarantees.Answer]:
        return dict.fromkeys(point.scenario.detectors, "a benchmark asks for none")

    def restore(self, point: Point, setup: Setup) -> Point:
        ran = {name: d for name, d in point.scenario.detectors.items() if name in setup["thresholds"]}
        return super().restore(point.changed(detectors=ran), setup)


class BenchmarkKind(Kind):
    name = "benchmark"
    definition = BenchmarkDefinition
    preparation = _Preparation
    layout = Layout(finals=("summary", "leaderboard", "comparisons"), sections=("suite",))

    def points(self, study: Definition) -> list[Point]:
        assert isinstance(study, BenchmarkDefinition)
        points: list[Point] = []
        for arena in study.suite.arenas():
            baseline, horizon = len(points), study.horizon or arena.horizon
            for case in arena.cases:
                scenario = Scenario(
                    arena.plant, case.attack, study.detectors, study.links, horizon, study.seed
                )
                scenario = replace(scenario, stop_at_harm=study.stop_at_harm)
                values = {"plant": arena.name, "attack": case.name}
                points.append(Point(len(points), values, scenario, study.runs, baseline))
        return points

    def plan(self, study: Definition, runner: Runner) -> Plan:
        assert isinstance(study, BenchmarkDefinition)
        return replace(super().plan(study, runner), record={"suite": study.record()})

    def conclude(self, store: Store, plan: Plan, failed: set[tuple[int, bool]]) -> bool:
        if failed:  # a leaderboard needs every case
            return False
        from testbed.benchmark import leaderboard  # scipy.stats is slow to import

        super().conclude(store, plan, failed)
        tables = leaderboard.tables(ResultFolder(store.folder, read_manifest(store.folder), self))
        for name, table in zip(self.layout.finals[1:], tables, strict=True):
            store.write_table(f"{name}.parquet", pa.Table.from_pandas(table, preserve_index=False))
        return True
