"""A search as a kind of study. Each detector is a point, which is stored as soon as it is done."""

import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from testbed.search.scope import Scope, alone
from testbed.study.definition.points import Point
from testbed.study.definition.study import Definition
from testbed.study.kind import Kind
from testbed.study.problems import DIVERGED, stated_problems
from testbed.study.results import Problem, ResultFolder
from testbed.study.running.costs import SEARCH_ROUNDS, Work
from testbed.study.running.preparation import Plan
from testbed.study.running.tasks import Job, Perform, Task
from testbed.study.scenario import Scenario
from testbed.study.storage import parquet
from testbed.study.storage.layout import PIECES, Layout
from testbed.study.storage.store import Store

Searching = Callable[[Scenario], Mapping[str, pd.DataFrame]]
"""Searches against the scenario's one detector, and returns its rows by table."""


class SearchKind(Kind):
    """`options` are the search's arguments, as the manifest holds them."""

    name = "search"
    counted = "detectors"
    keeps_the_study = False
    tables: tuple[str, ...]
    numbered: bool
    """Whether its tables begin with the column `point`."""

    def __init__(self, options: Mapping[str, Any], in_parts: bool = True) -> None:
        """Format 1 has no parts, only the joined tables."""
        self.options = options
        self.layout = Layout(tuple(f"{PIECES}/{name}" for name in self.tables if in_parts), self.tables)

    def arguments(self, study: Definition) -> dict[str, Any]:
        """More runs make another search, and so does another range."""
        config = study.config()
        return {**self.options, "runs": study.runs, "attack": config["attack"], "sweep": config["sweep"]}

    def planned(self, scope: Scope, search: Searching) -> Plan:
        return self._by_detector(scope, partial(_perform, search))

    def _by_detector(self, scope: Scope, perform: Perform) -> Plan:
        points = [
            Point(number, {"detector": name}, alone(scope.scenario, name), runs=1, baseline=0)
            for number, name in enumerate(scope.scenario.detectors)
        ]
        record = {"search": {**self.options, "span": scope.span and asdict(scope.span), "unit": scope.unit}}
        setups = {"0": scope.setup}
        return Plan(scope.study, points, setups, [scope.stated], [0] * len(points), record, perform)

    def work(self, plan: Plan, job: Job) -> Work:
        runs = job.runs * job.point.width
        return Work(job.point.scenario, runs if runs > 1 else plan.study.runs, SEARCH_ROUNDS)

    def conclude(self, store: Store, plan: Plan, failed: set[tuple[int, bool]]) -> bool:
        for pieces, name in zip(self.layout.parts, self.tables, strict=True):
            rows = parquet.read(path for point in plan.points for path in store.parts(pieces, point.number))
            rows = rows if self.numbered else rows.drop_columns("point")
            store.write_table(f"{name}.parquet", rows)
        return True

    def problems(self, results: ResultFolder) -> Iterator[Problem]:
        for row in results.summary.to_dict("records"):
            if row.get("broken"):
                what = "guarantee of" if self.options["claim"] is None else "claim for"
                missed = f"{row['magnitude']:.6g} {results.manifest['search']['unit']}".strip()
                headline = f"The {what} {row['detector']} is BROKEN: it misses {row['key']} = {missed}."
                yield Problem(headline, replay=replay_command(results, row["point"]))
            if row["failed_runs"]:
                yield Problem(f"{row['detector']} failed in {row['failed_runs']:,} runs.", [row["error"]])
            if row.get("diverged_runs"):
                yield Problem(
                    f"{row['diverged_runs']:,} runs of {row['detector']} diverged without an alarm.",
                    [DIVERGED],
                )
        yield from stated_problems(results.manifest["setups"])


def replay_command(results: ResultFolder, point: int) -> str:
    return f"testbed replay {shlex.quote(str(results.folder))} --point {point}"


def _perform(search: Searching, task: Task) -> dict[str, pa.Table]:
    found = search(task.point.scenario).items()
    return {f"{PIECES}/{name}": pa.Table.from_pandas(rows, preserve_index=False) for name, rows in found}
