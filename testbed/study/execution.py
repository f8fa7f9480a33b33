"""Running any kind of study into a folder: batches go to workers, and this process alone writes."""

import shutil
import tempfile
import time
import warnings
import weakref
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import pyarrow as pa

from testbed.errors import TestbedError, described, no_exit
from testbed.kernels.notice import announced
from testbed.study.definition.study import Definition
from testbed.study.kind import Kind
from testbed.study.limits import Limits
from testbed.study.running import continuing, identity
from testbed.study.running.conclusion import swept_columns
from testbed.study.running.preparation import Plan
from testbed.study.running.runner import Execution, Runner
from testbed.study.running.tasks import Job, Task, jobs_of, labelled, tasks_of
from testbed.study.storage.files import local
from testbed.study.storage.layout import Part
from testbed.study.storage.manifest import FORMAT_VERSION, Manifest
from testbed.study.storage.store import Store, Stored

T = TypeVar("T")


def execute(
    study: Definition,
    kind: Kind,
    out: str | PathLike[str] | None,
    how: Execution,
    opened: Callable[[Path], T],
) -> T:
    """Returns the folder, `opened`. Without `out` it is a temporary one, which lasts as long as that
    object."""
    if out is not None:
        _run(study, kind, folder := local(out), how)
        return opened(folder)
    folder = Path(tempfile.mkdtemp(prefix="testbed-"))
    try:
        _run(study, kind, folder, how)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    weakref.finalize(results := opened(folder), shutil.rmtree, folder, ignore_errors=True)
    return results


@no_exit()
def _run(study: Definition, kind: Kind, folder: Path, how: Execution) -> None:
    config, inputs, arguments = study.config(), identity.inputs_of(study), kind.arguments(study)

    def require_same(stored: Stored | None, settled: bool) -> Manifest | None:
        if stored is None:
            return None
        continuing.require_same(stored[0], folder, kind.name, arguments)
        found = identity.differences(stored[1] or {}, config) if settled else []
        continuing.refuse(folder, found or identity.changed(stored[0]["inputs"], inputs))
        return stored[0]

    with (
        announced(always=how.progress),
        identity.running(study),
        closing(Store(folder, kind.name, kind.layout)) as store,
        closing(Runner(study, how)) as runner,
    ):
        require_same(store.peek(), kind.keeps_the_study)  # before any work
        plan = kind.plan(study, runner)
        config = config if kind.keeps_the_study else plan.study.config()
        manifest = _manifest(kind, arguments, plan, inputs)
        if (stored := require_same(store.open(), True)) is not None:
            continuing.continue_from(stored, folder, manifest)
        limits = Limits(plan, manifest)
        found = store.stock(config, manifest, stored)
        limits.keep(stored, found.faults)
        jobs = jobs_of(plan.points, kind.layout, found.finished)
        total = sum(job.point.runs for job in jobs)
        missing = sum(job.runs for job in jobs)
        manifest["progress"] |= {"done": total - missing, "total": total}
        same = stored and stored["progress"]["complete"] and ("limits" in stored) == ("limits" in manifest)
        if not same or missing or found.damage() or limits.open:
            store.begin(config, manifest, found.kept, [*found.faults, *found.strays])
            _Writer(store, manifest, plan).fill(kind, runner, jobs, limits)


def _manifest(kind: Kind, arguments: dict[str, Any], plan: Plan, inputs: dict[str, str]) -> Manifest:
    common: Manifest = {
        "format_version": FORMAT_VERSION,
        "kind": kind.name,
        "arguments": arguments,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": continuing.versions(),
        "seed": plan.study.seed,
        "progress": {"complete": False, "summarised": False, "done": 0, "total": 0},
        "failures": [],
        "inputs": inputs,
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
    }
    return cast(Manifest, {**common, **plan.record})


class _Writer:
    def __init__(self, store: Store, manifest: Manifest, plan: Plan) -> None:
        self.store, self.manifest, self.plan = store, manifest, plan
        self._swept = swept_columns(plan.points)
        self._failed: dict[tuple[int, bool], Exception] = {}

    def fill(self, kind: Kind, runner: Runner, jobs: list[Job], limits: Limits) -> None:
        plan, how, progress, saved_at = self.plan, runner.how, self.manifest["progress"], time.monotonic()
        runner.expect(kind.work(plan, job) for job in jobs if job.runs)
        tasks = tasks_of(
            jobs, plan.study.traces, lambda: runner.workers.count, how.batch, self.manifest.get("curves")
        )
        outcomes: Any = runner.workers.performed(
            plan.perform, (task for task in tasks if _key(task) not in self._failed)
        )
        try:
            with (
                runner.progress_bar(kind.counted, progress["done"], progress["total"]) as advance,
                closing(outcomes),
            ):
                for task, outcome in outcomes:
                    if isinstance(outcome, Exception):
                        self._fail(task, outcome, how.stop_on_failure or len(plan.points) == 1)
                    else:
                        self._write(task, outcome)
                        progress["done"] += len(task.runs)
                        advance(len(task.runs))
                    if time.monotonic() - saved_at > 1:
                        self.store.try_to_write_manifest()
                        saved_at = time.monotonic()
            if all((point.number, False) in self._failed for point in plan.points):
                raise next(iter(self._failed.values()))
            limits.find(self.store, runner)
            summarised = kind.conclude(self.store, plan, set(self._failed))
            kind.add_stealthy_harm(self.store, plan, runner)
            progress["summarised"] = summarised
            progress["complete"] = not self._failed
        except BaseException:
            self.store.try_to_write_manifest(patience=1.0)
            raise
        self.store.write_manifest()

    def _write(self, task: Task, tables: dict[str, pa.Table]) -> None:
        number = task.point.number
        swept = {"runs": self._swept, "attack_free": [k for k in self._swept if k.split(".")[0] != "attack"]}
        last = "attack_free" if task.attack_free else self.store.layout.parts[0]
        for table in sorted(tables, key=lambda table: table == last):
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
