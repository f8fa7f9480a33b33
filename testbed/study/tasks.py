"""A study as independent batches, and the tables that each one yields."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from testbed.engine.loop import Loop
from testbed.engine.trace import EVENT_SCHEMA
from testbed.study.costs import run_timed
from testbed.study.points import Point
from testbed.study.rows import run_rows

LARGEST_BATCH = 2000
"""Large enough to hide the cost of the clock, small enough for the arrays to stay in the cache."""


@dataclass(frozen=True)
class Task:
    point: Point
    runs: range
    traces: int
    """Runs with a number below this are traced."""
    attack_free: bool = False


def tasks_of(points: Sequence[Point], traces: int, workers: int, batch: int | None) -> Iterator[Task]:
    """A baseline with an attack is simulated a second time without it."""
    jobs = [(point, False) for point in points]
    jobs += [(p, True) for p in points if p.baseline == p.number and p.scenario.attack is not None]
    for point, attack_free in sorted(jobs, key=lambda job: job[0].number):
        pieces = max(math.ceil(point.runs / LARGEST_BATCH), math.ceil(workers / len(jobs)))
        size = batch or math.ceil(point.runs / pieces)
        for first in range(0, point.runs, size):
            runs = range(first, min(first + size, point.runs))
            yield Task(point, runs, 0 if attack_free else traces, attack_free)


def perform(task: Task) -> tuple[Task, dict[str, pa.Table]]:
    """Simulate one batch. Returns its rows by the name of their table."""
    point = task.point
    scenario = replace(point.scenario, attack=None, guarantees={}) if task.attack_free else point.scenario
    loop = Loop(scenario, task.runs, traced=max(task.traces - task.runs.start, 0))
    seconds = list(run_timed(loop).values())
    peaks = np.stack([tally.peak.max(axis=0) for tally in loop.tallies.values()], axis=1).ravel()
    rows = run_rows(loop).append_column("peak", pa.array(peaks, mask=peaks == -np.inf))
    tables = {} if task.attack_free else {"runs": rows}
    if task.attack_free or (scenario.attack is None and point.baseline == point.number):
        tables["attack_free"] = rows
    if not task.attack_free:
        tables["costs"] = pa.table(
            {"detector": list(loop.tallies), "runs": [len(task.runs)] * len(seconds), "seconds": seconds}
        )
    if loop.trace is not None:
        tables |= {"traces": loop.trace.samples(), "events": loop.trace.events()}
    elif point.number == task.runs.start == 0 and not task.attack_free:  # so that the tables still open
        no_events = EVENT_SCHEMA.empty_table()
        tables |= {"traces": no_events.select(["run", "time", "mode"]), "events": no_events}
    return task, tables


def labelled(rows: pa.Table, point: int, values: Mapping[str, pa.Scalar]) -> pa.Table:
    """`rows` with the point's number in front, and swept values after the detector."""
    rows = rows.add_column(0, "point", pa.repeat(point, len(rows)))
    for key, value in reversed(list(values.items())):
        if key not in rows.column_names:
            rows = rows.add_column(rows.column_names.index("detector") + 1, key, pa.repeat(value, len(rows)))
    return rows
