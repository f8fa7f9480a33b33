"""A kind of study: how its points are made and prepared, and what its folder holds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd
import pyarrow as pa

from testbed.errors import ConfigError
from testbed.study import summary
from testbed.study.comparison import Replay
from testbed.study.curves import catalog, records, stealthy_harm, tradeoff
from testbed.study.definition.points import Point, points_of
from testbed.study.definition.study import Definition
from testbed.study.pairs import pair_again, stored_limit
from testbed.study.problems import problems
from testbed.study.replay import rebuilt, replayed, run_again
from testbed.study.results import Problem, ResultFolder
from testbed.study.running import identity
from testbed.study.running.conclusion import summary_table
from testbed.study.running.costs import Work
from testbed.study.running.preparation import Plan, Preparation
from testbed.study.running.runner import Runner
from testbed.study.running.tasks import Job
from testbed.study.storage.layout import STEALTHY_HARM, Layout
from testbed.study.storage.store import Store

MOST_RUNS = 10**9


class Kind:
    """A Monte Carlo study. Other kinds override what they do differently, and share the rest: the workers,
    and the store with its lock, resuming and repair."""

    name: ClassVar[str] = "study"
    counted: ClassVar[str] = "runs"
    """What its progress is counted in."""
    keeps_the_study: ClassVar[bool] = True
    """Whether the plan's study, whose config is stored, is the given one."""
    definition: ClassVar[type[Definition]] = Definition
    preparation: ClassVar[type[Preparation]] = Preparation
    metrics: ClassVar[summary.Metrics] = summary.USUAL
    layout = Layout()
    built: Sequence[Point] = ()
    """The points of the study that is to be run, if it took them to tell its kind."""

    def arguments(self, study: Definition) -> dict[str, Any]:
        """All that must stay the same for a folder to be continued, beyond the config."""
        return {}

    def points(self, study: Definition) -> list[Point]:
        return list(self.built) or points_of(study)

    def plan(self, study: Definition, runner: Runner) -> Plan:
        points = self.points(study)
        if (total := sum(point.runs for point in points)) > MOST_RUNS:
            size = f"{len(points):,} points with {total:,} runs in all"
            raise ConfigError("runs", f"{size} are more than the limit of {MOST_RUNS:,}")
        runner.require_room(study, points)
        plan = self.preparation(study).plan(points, runner.calibration)
        curves = records.extents(len(points), len(plan.setups), any(map(stealthy_harm.is_due, points)))
        record = {"curves": curves} if any(point.scenario.detectors for point in points) else {}
        return replace(plan, finds_limits=study.limit, record=record)

    def work(self, plan: Plan, job: Job) -> Work:
        """Roughly what it takes, to decide on the workers."""
        return Work(job.point.scenario, job.runs)

    def conclude(self, store: Store, plan: Plan, failed: set[tuple[int, bool]]) -> bool:
        """Write the final tables. Returns whether that could be done without the `failed` runs."""
        store.unify("traces")
        if len({tuple(setup["tracked"]) for setup in plan.setups.values()}) > 1:
            store.unify("runs")
            store.unify("attack_free")
        rows = summary_table(store, plan, failed, self.metrics)
        store.write_table("summary.parquet", rows.replace_schema_metadata())
        return True

    def add_stealthy_harm(self, store: Store, plan: Plan, runner: Runner) -> None:
        """If it is due. The summary must be written."""
        if STEALTHY_HARM in self.layout.of(manifest := store.manifest).finals:
            manifest = manifest.copy()
            manifest["progress"] = {**manifest["progress"], "summarised": True}
            results, due = (
                ResultFolder(store.folder, manifest, self),
                filter(stealthy_harm.is_due, plan.points),
            )
            rows = stealthy_harm.simulated(results, list(due), None, runner.workers.performed)
            store.write_table(f"{STEALTHY_HARM}.parquet", pa.Table.from_pandas(rows, preserve_index=False))

    def problems(self, results: ResultFolder) -> Iterator[Problem]:
        return problems(results)

    def curve(
        self, results: ResultFolder, name: str, points: list[int], thresholds: Sequence[float] | None
    ) -> pd.DataFrame:
        if name != STEALTHY_HARM:
            return catalog.curve(results, catalog.SIMULATED[name], points, thresholds)
        if "curves" not in results.manifest:
            raise ConfigError("kind", tradeoff.NO_RECORDS)
        if thresholds is None and STEALTHY_HARM in self.layout.of(results._manifest).finals:
            rows = results.read(STEALTHY_HARM)
            if len(rows := rows[rows["point"].isin(points)]):
                return rows.reset_index(drop=True)
        with identity.running(study := results._study or rebuilt(results, self.definition.from_config)):
            chosen = [point for point in self.points(study) if point.number in points]
            return stealthy_harm.simulated(results, chosen, thresholds, stealthy_harm.in_this_process)

    def replay(
        self, results: ResultFolder, study: Definition | None, point: int, run: int, attack_free: bool
    ) -> Replay:
        def again(study: Definition) -> Replay:
            return run_again(results, self.preparation(study), self.points(study), point, run, attack_free)

        return replayed(results, study, self.definition.from_config, again)

    def replay_pair(
        self, results: ResultFolder, study: Definition | None, point: int, detector: str | None
    ) -> Replay:
        name, limit = stored_limit(results, point, detector)

        def again(study: Definition) -> Replay:
            chosen = self.points(study)[point]
            chosen = chosen.changed(
                detectors={n: d for n, d in chosen.scenario.detectors.items() if n == name}
            )
            setup = results.manifest["setups"][str(chosen.baseline)]
            return pair_again(results, limit, self.preparation(study).restore(chosen, setup).scenario, point)

        return replayed(results, study, self.definition.from_config, again)
