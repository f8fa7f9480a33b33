"""A study as independent batches, and the tables that each one yields."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from testbed.engine.trace import EVENT_SCHEMA
from testbed.study.curves import records
from testbed.study.definition.points import Point
from testbed.study.running.costs import run_timed
from testbed.study.storage.inventory import gaps
from testbed.study.storage.layout import FREE_RECORDS, RECORDS, Layout
from testbed.study.storage.manifest import Curves

_COSTS = pa.schema({"detector": pa.string(), "runs": pa.int64(), "seconds": pa.float64()})
LARGEST_BATCH = 2000
"""Of a search, whose results can depend on it."""
STUDY_BATCH = 5000
"""Large enough to hide what a sample costs in Python, small enough for the arrays to stay in the cache."""


@dataclass(frozen=True)
class Task:
    point: Point
    runs: range
    traces: int
    """Runs with a number below this are traced."""
    attack_free: bool = False
    records: int = 0
    """Runs with a number below this keep their records."""


Perform = Callable[[Task], dict[str, pa.Table]]


@dataclass(frozen=True)
class Job:
    """A point's runs, or their attack-free twins, and those that are still to be simulated."""

    point: Point
    attack_free: bool
    missing: Sequence[range]

    @property
    def runs(self) -> int:
        """How many are missing."""
        return sum(map(len, self.missing))


def jobs_of(
    points: Sequence[Point], layout: Layout, finished: Mapping[tuple[int, bool], Sequence[range]]
) -> list[Job]:
    """`finished` is in order."""
    jobs = []
    for point in points:
        twins = layout.has_twins(point.number, point.baseline, point.scenario.attack is not None)
        for attack_free in (False, True)[: 1 + twins]:
            missing = gaps(range(point.runs), finished.get((point.number, attack_free), ()))
            jobs.append(Job(point, attack_free, missing))
    return jobs


def tasks_of(
    jobs: Sequence[Job],
    traces: int,
    workers: Callable[[], int],
    batch: int | None,
    curves: Curves | None = None,
) -> Iterator[Task]:
    """The number of `workers` may change on the way."""
    for job in jobs:
        point, kept = job.point, 0
        if curves and point.scenario.attack is not None and not job.attack_free:
            kept = curves[RECORDS]
        elif curves and point.baseline == point.number:
            kept = curves[FREE_RECORDS]
        for gap in job.missing:
            while gap:
                width = job.point.width
                size = (
                    math.ceil(batch / width)
                    if batch
                    else batch_size(job.point.runs, len(jobs), workers(), width)
                )
                yield Task(job.point, gap[:size], 0 if job.attack_free else traces, job.attack_free, kept)
                gap = gap[size:]


def batch_size(runs: int, jobs: int, workers: int, width: int = 1) -> int:
    """A job is cut into equal batches, and into enough of them to keep every worker busy."""
    return math.ceil(runs / max(math.ceil(runs * width / STUDY_BATCH), math.ceil(workers / jobs)))


def perform(task: Task) -> dict[str, pa.Table]:
    """Simulate one batch. Returns its rows by the name of their table."""
    point = task.point
    scenario = replace(point.scenario, attack=None, guarantees={}) if task.attack_free else point.scenario
    loop = scenario.loop(task.runs, traced=max(task.traces - task.runs.start, 0))
    if (recorded := min(task.records - task.runs.start, len(task.runs))) > 0:
        records.keep(loop, recorded)
    seconds = list(run_timed(loop).values())
    rows = scenario.rows(loop)
    tables = {} if task.attack_free else {"runs": rows}
    if task.attack_free or (scenario.attack is None and point.baseline == point.number):
        tables["attack_free"] = rows
    if not task.attack_free:
        tables["costs"] = pa.table(
            [list(loop.tallies), [len(task.runs)] * len(seconds), seconds], schema=_COSTS
        )
    if recorded > 0:
        tables[FREE_RECORDS if scenario.attack is None else RECORDS] = scenario.records(loop)
    if loop.trace is not None:
        tables |= {"traces": loop.trace.samples(), "events": loop.trace.events()}
    elif point.number == task.runs.start == 0 and not task.attack_free:  # so that the tables still open
        no_events = EVENT_SCHEMA.empty_table()
        tables |= {"traces": no_events.select(["run", "time", "mode"]), "events": no_events}
    return tables


def labelled(rows: pa.Table, point: int, values: Mapping[str, pa.Scalar]) -> pa.Table:
    """`rows` with the point's number in front, and swept values after the detector."""
    rows = rows.add_column(0, "point", pa.repeat(point, len(rows)))
    for key, value in reversed(list(values.items())):
        if key not in rows.column_names:
            rows = rows.add_column(rows.column_names.index("detector") + 1, key, pa.repeat(value, len(rows)))
    return rows
