"""Running a study: batches go to workers, and this process alone writes the results."""

import shutil
import tempfile
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import loky
import pyarrow as pa
from rich import progress as bars
from rich.console import Console

from testbed.errors import ConfigError, TestbedError, described, no_exit
from testbed.settings import Count, settings
from testbed.study.definition.points import Point, points_of
from testbed.study.definition.study import Study
from testbed.study.results import Results
from testbed.study.running import identity, memory
from testbed.study.running.conclusion import conclude, swept_columns
from testbed.study.running.preparation import Plan, prepare
from testbed.study.running.tasks import Job, Task, batch_size, jobs_of, labelled, tasks_of
from testbed.study.running.user_code import sources_of
from testbed.study.running.workers import Cluster, Workers
from testbed.study.storage import manifests
from testbed.study.storage.files import local
from testbed.study.storage.layout import Part
from testbed.study.storage.resuming import stock_of
from testbed.study.storage.store import Store

MOST_RUNS = 10**9


@settings
class Execution:
    """The arguments of `Study.run` that change no result."""

    workers: Count | None = None
    batch: Count | None = None
    cluster: str | None = None
    stop_on_failure: bool = False
    progress: bool = False


def execute(study: Study, out: str | PathLike[str] | None, how: Execution) -> Results:
    if out is not None:
        _run(study, local(out), how)
        return Results(out, study)
    folder = Path(tempfile.mkdtemp(prefix="testbed-"))
    try:
        _run(study, folder, how)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    results = Results(folder, study)
    weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    return results


@no_exit()
def _run(study: Study, folder: Path, how: Execution) -> None:
    config, inputs, points = study.config(), identity.inputs_of(study), points_of(study)
    if (total := sum(point.runs for point in points)) > MOST_RUNS:
        size = f"{len(points):,} points with {total:,} runs in all"
        raise ConfigError("runs", f"{size} are more than the limit of {MOST_RUNS:,}")
    with identity.running(study), closing(Store(folder)) as store, closing(_workers(study, how)) as workers:
        if store.exists:  # refuse before any work; a new folder is made only once the study is checked
            manifests.require_same(store.open(), folder, config, inputs)
        _require_room(study, points, workers, how)
        plan = prepare(study, points, lambda points: _calibration(points, workers, how))
        manifest = manifests.describing(study, plan, inputs)
        if (stored := store.open()) is not None:
            manifests.require_same(stored, folder, config, inputs)
            manifests.continue_from(stored[0], folder, manifest)
        found = stock_of(store, config, manifest, stored[0] if stored else None)
        writer = _Writer(store, manifest, plan, jobs_of(plan.points, found.finished))
        if stored is None or writer.missing or found.damage() or not stored[0]["progress"]["complete"]:
            store.begin(config, manifest, found.kept, [*found.faults, *found.strays])
            writer.fill(workers, how, study.traces)


def _workers(study: Study, how: Execution) -> Workers:
    count = how.workers or loky.cpu_count()
    sources = sources_of(identity.code_of(study)) if how.cluster or count > 1 else {}
    return (
        Cluster(how.cluster, sources, manifests.version("hybrid-testbed"))
        if how.cluster
        else Workers(count, sources)
    )


def _require_room(study: Study, points: Sequence[Point], workers: Workers, how: Execution) -> None:
    if how.cluster:  # its memory is not known, but traces come back here
        memory.require_room(study, points, 1)
    else:
        most, jobs = max(point.runs for point in points), len(jobs_of(points, {}))
        memory.require_room(study, points, how.batch or batch_size(most, jobs, workers.count), workers.count)


def _calibration(
    points: Sequence[Point], workers: Workers, how: Execution
) -> Iterator[tuple[Point, pa.Table]]:
    tasks = tasks_of(jobs_of(points, {}), 0, lambda: workers.count, how.batch)
    with _progress_bar("calibration", 0, sum(point.runs for point in points), how.progress) as advance:
        for task, outcome in workers.performed(tasks):
            if isinstance(outcome, Exception):
                raise outcome
            advance(len(task.runs))
            yield task.point, outcome["runs"]


@dataclass
class _Writer:
    store: Store
    manifest: dict[str, Any]
    plan: Plan
    jobs: list[Job]

    def __post_init__(self) -> None:
        total = sum(job.point.runs for job in self.jobs)
        self.missing = sum(len(runs) for job in self.jobs for runs in job.missing)
        self._progress: dict[str, Any] = {
            "complete": False,
            "summarised": False,
            "done": total - self.missing,
            "total": total,
        }
        self.manifest["progress"] = self._progress
        self._swept = swept_columns(self.plan.points)
        self._failed: dict[tuple[int, bool], Exception] = {}

    def fill(self, workers: Workers, how: Execution, traces: int) -> None:
        progress, saved_at = self._progress, time.monotonic()
        tasks = tasks_of(self.jobs, traces, lambda: workers.count, how.batch)
        outcomes: Any = workers.performed(task for task in tasks if _key(task) not in self._failed)
        try:
            with (
                _progress_bar("runs", progress["done"], progress["total"], how.progress) as advance,
                closing(outcomes),
            ):
                for task, outcome in outcomes:
                    if isinstance(outcome, Exception):
                        self._fail(task, outcome, how.stop_on_failure or len(self.plan.points) == 1)
                    else:
                        self._write(task, outcome)
                        progress["done"] += len(task.runs)
                        advance(len(task.runs))
                    if time.monotonic() - saved_at > 1:
                        self.store.try_to_write_manifest()
                        saved_at = time.monotonic()
            if all((point.number, False) in self._failed for point in self.plan.points):
                raise next(iter(self._failed.values()))
            if not (self._failed and "suite" in self.manifest):  # a leaderboard needs every case
                conclude(self.store, self.plan, self.manifest, set(self._failed))
                progress["summarised"] = True
            progress["complete"] = not self._failed
        except BaseException:
            self.store.try_to_write_manifest(patience=1.0)
            raise
        self.store.write_manifest()

    def _write(self, task: Task, tables: dict[str, pa.Table]) -> None:
        number = task.point.number
        for table in sorted(tables, key=lambda table: table == "runs"):  # that part marks the batch as done
            swept = {
                "runs": self._swept,
                "attack_free": [k for k in self._swept if k.split(".")[0] != "attack"],
            }
            values = {key: self._swept[key][number] for key in swept.get(table, ())}
            self.store.write_part(Part(table, number, task.runs), labelled(tables[table], number, values))

    def _fail(self, task: Task, error: Exception, stop: bool) -> None:
        if _key(task) in self._failed:
            return
        self._failed[_key(task)], point = error, task.point
        cause = str(error) if isinstance(error, TestbedError) else described(error)
        self.manifest["failures"].append(
            {"point": point.number, "attack_free": task.attack_free, "error": cause}
        )
        self.store.try_to_write_manifest()
        values = ", ".join(f"{key}={value}" for key, value in point.values.items())
        subject = "The attack-free runs of point" if task.attack_free else "Point"
        message = f"{subject} {point.number} ({values}) failed: {cause}"
        if stop:
            if values and isinstance(error, TestbedError):
                raise TestbedError(message) from error
            raise error
        warnings.warn(f"{message.rstrip('.')}. The other points go on.", stacklevel=1)


def _key(task: Task) -> tuple[int, bool]:
    return task.point.number, task.attack_free


@contextmanager
def _progress_bar(title: str, done: int, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    columns = (title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn(True, True))
    with bars.Progress(*columns, console=Console(stderr=True, quiet=not shown), disable=not shown) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda runs: bar.advance(task, runs)
