"""How batches are run: the settings that change no result, and the workers that they call for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import loky
import pyarrow as pa
from rich import progress as bars
from rich.console import Console

from testbed.settings import Count, settings
from testbed.study.definition.points import Point
from testbed.study.definition.study import Definition
from testbed.study.running import continuing, identity, memory
from testbed.study.running.costs import SEARCH_ROUNDS, Work
from testbed.study.running.tasks import (
    LARGEST_BATCH,
    STUDY_BATCH,
    Perform,
    batch_size,
    jobs_of,
    perform,
    tasks_of,
)
from testbed.study.running.user_code import sources_of
from testbed.study.running.workers import AsNeeded, Cluster, Workers
from testbed.study.storage.layout import Layout


@settings
class Execution:
    """The arguments of `Study.run` that change no result."""

    workers: Count | None = None
    batch: Count | None = None
    cluster: str | None = None
    stop_on_failure: bool = False
    progress: bool = False


class Runner:
    def __init__(self, study: Definition, how: Execution) -> None:
        self.how, count = how, how.workers or loky.cpu_count()
        sources = sources_of(identity.code_of(study)) if how.cluster or count > 1 else {}
        version = continuing.version("hybrid-testbed")
        local = AsNeeded if how.workers is None and count > 1 else Workers
        self.workers = Cluster(how.cluster, sources, version) if how.cluster else local(count, sources)

    def close(self) -> None:
        self.workers.close()

    def expect(self, work: Iterable[Work]) -> None:
        """Lets the number of workers suit what is about to be run."""
        self.workers.expect(work, self.how.batch or STUDY_BATCH)

    def require_room(self, study: Definition, points: Sequence[Point]) -> None:
        if self.how.cluster:  # its memory is not known, but traces come back here
            memory.require_room(study, points, 1)
        else:
            most, jobs = max(point.runs for point in points), len(jobs_of(points, Layout(), {}))
            count = self.workers.most
            memory.require_room(study, points, self.how.batch or batch_size(most, jobs, count), count)

    def calibration(
        self, points: Sequence[Point], performing: Callable[[int], Perform] | None = None
    ) -> Iterator[tuple[Point, pa.Table]]:
        """Runs each point, and yields its rows in pieces. `performing` is told the largest batch, and gives
        another way to make those rows."""
        perform_task = performing(self.how.batch or LARGEST_BATCH) if performing else perform
        times = SEARCH_ROUNDS if performing else 1
        self.expect(Work(point.scenario, point.runs * point.width, times) for point in points)
        tasks = tasks_of(jobs_of(points, Layout(), {}), 0, lambda: self.workers.count, self.how.batch)
        with self.progress_bar("calibration", 0, sum(point.runs for point in points)) as advance:
            for task, outcome in self.workers.performed(perform_task, tasks):
                if isinstance(outcome, Exception):
                    raise outcome
                advance(len(task.runs))
                yield task.point, outcome["runs"]

    @contextmanager
    def progress_bar(self, title: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        shown = self.how.progress
        columns = (title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn(True, True))
        with bars.Progress(*columns, console=Console(stderr=True, quiet=not shown), disable=not shown) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda runs: bar.advance(task, runs)
