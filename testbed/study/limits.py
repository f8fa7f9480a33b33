"""A study's detection limits. Each is found once, after the runs, and stored with its pair."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from testbed.config import describe, plain
from testbed.engine.contracts import NoGuarantee, Offset, Promise
from testbed.errors import TestbedError, described
from testbed.limits import Pair, find_pair
from testbed.study import pairs
from testbed.study.definition.points import Point
from testbed.study.rows import NO_DETECTOR
from testbed.study.running.costs import Work
from testbed.study.running.preparation import Plan
from testbed.study.running.runner import Runner
from testbed.study.running.tasks import Task
from testbed.study.scenario import Scenario
from testbed.study.storage import parquet
from testbed.study.storage.files import make_folder
from testbed.study.storage.layout import PAIR_TABLES, PAIRS, pair_file
from testbed.study.storage.manifest import Limit, Manifest, set_limits
from testbed.study.storage.store import Store

_NO_MATTER = ("attack", "detectors", "runs")
"""Swept keys whose values need not be the same for two points to share a limit."""
_LEAST_WORK = 2, 3
"""A pair of runs is simulated as a pilot, to verify it, and to store it."""


class Limits:
    """A question is a plant with its links, an attack of any magnitude, and a deadline. Points and detectors
    that ask the same one share its answer."""

    def __init__(self, plan: Plan, manifest: Manifest) -> None:
        self._manifest = manifest
        self._questions: list[tuple[Point, Offset]] = []
        self._groups: list[tuple[Point, Mapping[str, int | str]]] = []
        """For each of the manifest's `limits`: its first point, and by detector the question's number, or
        why there is none."""
        self._found: dict[int, Limit] = {}
        if plan.finds_limits:
            self._ask(plan)
            manifest["limits"] = [{} for _ in self._groups]

    @property
    def open(self) -> list[int]:
        return [number for number in range(len(self._questions)) if number not in self._found]

    def keep(self, stored: Manifest | None, faults: Mapping[str, str]) -> None:
        """Take over what the folder already holds."""
        for limits in stored.get("limits", ()) if stored and self._questions else ():
            for limit in limits.values():
                if (n := limit.get("number")) is not None and not any(
                    pair_file(n, table) in faults for table in PAIR_TABLES
                ):
                    self._found[n] = limit.copy()
                    self._found[n].pop("verdict", None)
        self._record()

    def find(self, store: Store, runner: Runner) -> None:
        """Answer the open questions, and try each guarantee that lies below its limit on the pair."""
        saved_at = time.monotonic()
        try:
            with closing(self._answers(runner)) as answers:  # type: ignore[type-var]
                for number, outcome in answers:
                    self._found[number] = self._stored(store, number, outcome)
                    if time.monotonic() - saved_at > 1:
                        self._record()
                        store.try_to_write_manifest()
                        saved_at = time.monotonic()
        finally:
            self._record()
        self._record(store)

    def _ask(self, plan: Plan) -> None:
        groups: dict[tuple[int, str], int] = {}
        numbers: dict[tuple[Any, ...], int] = {}
        models = {int(key): plan.points[int(key)].scenario.plant.model() for key in plan.setups}
        for point in plan.points:
            if (attack := (scenario := point.scenario).attack) is None:
                continue
            offset: Offset | str
            try:
                offset = attack.offset(models[point.baseline], scenario.horizon)
                shape = repr([offset, plain(describe(attack)) | {offset.key: None}])
            except NoGuarantee as reason:
                offset = shape = str(reason)
            if (point.baseline, shape) not in groups:
                groups[point.baseline, shape] = len(self._groups)
                rest = repr([v for key, v in point.values.items() if key.split(".")[0] not in _NO_MATTER])
                asked: dict[str, int | str] = {}
                for name in scenario.detectors or [NO_DETECTOR]:
                    if isinstance(offset, str):
                        asked[name] = offset
                        continue
                    promised = {key: g for key, g in scenario.guarantees.items() if key == name}
                    deadline = tuple(p for guarantee in promised.values() for p in guarantee.promises)
                    asked[name] = number = numbers.setdefault((rest, shape, deadline), len(numbers))
                    question = replace(point.changed(detectors={}, guarantees=promised), number=number)
                    if number == len(self._questions):
                        self._questions.append((question, offset))
                    elif magnitude_of(question.scenario) > magnitude_of(self._questions[number][0].scenario):
                        self._questions[number] = question, offset
                self._groups.append((point, asked))
            self._manifest["points"][point.number]["limits"] = groups[point.baseline, shape]

    def _answers(self, runner: Runner) -> Iterator[tuple[int, dict[str, pa.Table] | Exception]]:
        if not (waiting := self.open):
            return
        tasks = [Task(self._questions[number][0], range(1), 0) for number in waiting]
        runner.expect(Work(task.point.scenario, *_LEAST_WORK) for task in tasks if len(tasks) > 1)
        outcomes: Any = runner.workers.performed(_perform, tasks)
        try:
            with runner.progress_bar("limits", 0, len(tasks)) as advance, closing(outcomes):
                for task, outcome in outcomes:
                    advance(1)
                    yield task.point.number, outcome
        except Exception as error:
            yield from ((number, error) for number in self.open)

    def _stored(self, store: Store, number: int, outcome: dict[str, pa.Table] | Exception) -> Limit:
        if isinstance(outcome, Exception):
            return {"none": _failure(outcome)}
        if "none" in outcome:
            return {"number": number, "none": outcome["none"][0][0].as_py()}
        with suppress(OSError):  # the writing says why
            make_folder(store.folder / PAIRS)
        for table in PAIR_TABLES:
            store.write_table(pair_file(number, table), outcome[table])
        pair, offset = Pair.from_table(outcome["pair"]), self._questions[number][1]
        return {
            "number": number,
            "key": f"attack.{offset.key}",
            "sign": offset.sign,
            "unit": offset.unit,
            "magnitude": float(pair.magnitude),
            "exact": bool(pair.exact),
            "unbounded": bool(pair.unbounded),
            "ceiling": bool(pair.ceiling),
            "unchecked": bool(pair.unchecked),
            "start": float(pair.start),
            "deadline": float(pair.deadline),
        }

    def _record(self, store: Store | None = None) -> None:
        """With the `store`, which holds the pairs, the verdicts too."""
        if "limits" not in self._manifest:
            return
        sets: list[dict[str, Limit]] = []
        for point, asked in self._groups:
            sets.append(limits := dict[str, Limit]())
            for name, question in asked.items():
                if isinstance(question, str):
                    limits[name] = {"none": question}
                elif question in self._found:
                    limits[name] = limit = self._found[question].copy()
                    stated = point.scenario.guarantees.get(name)
                    if store and stated and stated.magnitude < limit.get("magnitude", 0):
                        rows = parquet.read([store.folder / pair_file(question, "pair")])
                        limit["verdict"] = pairs.verdict(Pair.from_table(rows), point.scenario, name)
                    elif store and stated and limit.get("unbounded"):
                        limit["verdict"] = "too large"
        set_limits(self._manifest, sets)


def looked_for(
    scenario: Scenario, offset: Offset, promises: Sequence[Promise] | None, **how: Any
) -> Pair | str:
    """The best pair, or why there is none, which may be that the search failed."""
    try:
        return find_pair(scenario, offset, promises, **how)
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> str:
    """As a reason why there is no limit."""
    cause = str(error) if isinstance(error, TestbedError) else described(error)
    return f"the search for it failed: {cause.rstrip('.')}"


def promises_of(scenario: Scenario) -> Sequence[Promise] | None:
    """Of a scenario with at most one guarantee."""
    return next((guarantee.promises for guarantee in scenario.guarantees.values()), None)


def magnitude_of(scenario: Scenario) -> float:
    """The magnitude of that guarantee. A pair that stands for any size must lie above it, to try it."""
    return max((guarantee.magnitude for guarantee in scenario.guarantees.values()), default=0.0)


def _perform(task: Task) -> dict[str, pa.Table]:
    scenario, promises = replace(task.point.scenario, guarantees={}), promises_of(task.point.scenario)
    assert scenario.attack is not None
    offset = scenario.attack.offset(scenario.plant.model(), scenario.horizon)
    pair = find_pair(scenario, offset, promises, above=magnitude_of(task.point.scenario))
    if isinstance(pair, str):
        return {"none": pa.table({"reason": [pair]})}
    return {"pair": pair.table()} | pairs.simulated(pair, scenario)
