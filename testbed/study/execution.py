"""Running a study: batches go to worker processes, and this process alone writes the results."""

import platform
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
import pyarrow as pa
from rich import progress as bars
from rich.console import Console

from testbed.settings import Count, validated
from testbed.study import summary
from testbed.study.benchmark.definition import Benchmark
from testbed.study.points import Point, points_of
from testbed.study.preparation import Plan, prepare
from testbed.study.results import Results
from testbed.study.store import COMPARISONS, LEADERBOARD, SUMMARY, Store, atomically, refuse_existing
from testbed.study.study import Study
from testbed.study.tasks import Task, labelled, perform, tasks_of

_PACKAGES = ("hybrid-testbed", "numba", "numpy", "pandas", "pyarrow", "scipy", "simpy")


def execute(
    study: Study, out: str | PathLike[str] | None, workers: int | None, batch: int | None, progress: bool
) -> Results:
    workers = validated("workers", workers, Count | None) or joblib.cpu_count()
    batch = validated("batch", batch, Count | None)
    if out is not None:
        refuse_existing(Path(out).expanduser())

    def calibration(points: Sequence[Point]) -> Iterator[tuple[Point, pa.Table]]:
        with _progress_bar("calibration", sum(point.runs for point in points), progress) as advance:
            for task, tables in _performed(list(tasks_of(points, 0, workers, batch)), workers):
                advance(len(task.runs))
                yield task.point, tables["runs"]

    plan = prepare(study, points_of(study), calibration)
    tasks = list(tasks_of(plan.points, study.traces, workers, batch))
    folder = Path(tempfile.mkdtemp(prefix="testbed-") if out is None else out).expanduser()
    try:
        _fill(Store(folder, study.config()), _manifest(study, plan), plan, tasks, workers, progress)
    except BaseException:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    results = Results(folder, study)
    if out is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    return results


def _fill(
    store: Store,
    manifest: dict[str, Any],
    plan: Plan,
    tasks: list[Task],
    workers: int,
    progress: bool,
) -> None:
    points = plan.points
    swept = {key: pa.array([point.values[key] for point in points]) for key in points[0].values}
    state = manifest["progress"] = {"complete": False, "done": 0, "total": sum(len(t.runs) for t in tasks)}
    store.write_manifest(manifest)
    saved_at = time.monotonic()
    try:
        with _progress_bar("runs", state["total"], progress) as advance:
            for task, tables in _performed(tasks, workers):
                number = task.point.number
                for table, rows in tables.items():
                    values = {key: swept[key][number] for key in _keys_in(table, list(swept))}
                    store.write_part(table, number, task.runs.start, labelled(rows, number, values))
                state["done"] += len(task.runs)
                advance(len(task.runs))
                if time.monotonic() - saved_at > 1:
                    store.write_manifest(manifest)
                    saved_at = time.monotonic()
        store.unify("traces")
        store.write_table(store.folder / SUMMARY, _summary(store, plan, swept))
        if "suite" in manifest:
            _write_leaderboard(store)
        state["complete"] = True
    finally:
        store.write_manifest(manifest)


def _write_leaderboard(store: Store) -> None:
    from testbed.study.benchmark import leaderboard  # scipy.stats is slow to import

    for name, table in zip(
        (LEADERBOARD, COMPARISONS), leaderboard.tables(Results(store.folder)), strict=True
    ):
        with atomically(store.folder / name) as draft:
            table.to_parquet(draft, index=False)


def _keys_in(table: str, swept: list[str]) -> list[str]:
    if table == "attack_free":
        return [key for key in swept if key.split(".")[0] != "attack"]
    return swept if table == "runs" else []


def _performed(tasks: Sequence[Task], workers: int) -> Iterator[tuple[Task, dict[str, pa.Table]]]:
    pool = joblib.Parallel(max(min(workers, len(tasks)), 1), return_as="generator_unordered", batch_size=1)
    return pool(joblib.delayed(_perform)(_ImportPath(), task) for task in tasks)


class _ImportPath:
    """Unpickled ahead of a task, it lets a worker that is left from an earlier study find a user's module."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _extend_path, ([str(Path(entry).absolute()) for entry in sys.path],)


def _extend_path(entries: list[str]) -> None:
    sys.path += [entry for entry in entries if entry not in sys.path]


def _perform(_: object, task: Task) -> tuple[Task, dict[str, pa.Table]]:
    return perform(task)


def _summary(store: Store, plan: Plan, swept: dict[str, pa.Array]) -> pa.Table:
    """Reads one point at a time, and of that only the columns that it needs."""

    def by_detector(table: str, point: int) -> dict[str, pd.DataFrame]:
        rows = pd.read_parquet(
            store.parts(table, point), columns=summary.columns(points[point].scenario.plant)
        )
        return dict(list(rows.groupby("detector", sort=False)))

    tables, points = {}, plan.points
    baseline, attack_free = -1, {}
    for point in sorted(points, key=lambda point: point.baseline):
        if point.baseline != baseline:
            baseline, attack_free = point.baseline, by_detector("attack_free", point.baseline)
        runs, stated = by_detector("runs", point.number), plan.answers[plan.answer[point.number]]
        rows = pd.DataFrame(
            {"detector": name} | summary.summarise(runs[name], attack_free[name], stated[name])
            for name in runs
        )
        values = {key: column[point.number] for key, column in swept.items()}
        tables[point.number] = labelled(pa.Table.from_pandas(rows), point.number, values)
    return pa.concat_tables(tables[point.number] for point in points)


def _manifest(study: Study, plan: Plan) -> dict[str, Any]:
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | {name: _version(name) for name in _PACKAGES},
        "seed": study.seed,
        "progress": None,
        "points": [
            {
                "point": point.number,
                "values": point.values,
                "runs": point.runs,
                "attacked": point.scenario.attack is not None,
                "baseline": point.baseline,
                "guarantees": plan.answer[point.number],
            }
            for point in plan.points
        ],
        "setups": plan.setups,
        "guarantees": plan.answers,
        **({"suite": study.record()} if isinstance(study, Benchmark) else {}),
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


@contextmanager
def _progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    columns = (title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn(True, True))
    with bars.Progress(*columns, console=Console(stderr=True, quiet=not shown), disable=not shown) as bar:
        task = bar.add_task("", total=total)
        yield lambda runs: bar.advance(task, runs)
