"""The time that a detector or a batch takes, less what Numba takes to compile or load its kernels.

A warm-up would miss a kernel that is first called at an event or an alarm, so that time is measured instead.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from time import perf_counter, thread_time
from typing import Any, NamedTuple, cast

from numba.core import event

from testbed.engine.contracts import Monitor, Observation, Verdict
from testbed.engine.loop import Loop
from testbed.errors import USER_FAULTS
from testbed.study.scenario import Scenario

SEARCH_ROUNDS = 10
"""About how often a search simulates its runs, at the least."""
_TRIED_RUNS, _TRIED_SAMPLES = (4, 64, 1024), 9


class Work(NamedTuple):
    """Simulating these runs of a scenario, so many `times`."""

    scenario: Scenario
    runs: int
    times: int = 1


def estimate(work: Work, batch: int, enough: float) -> float:
    """Seconds in one process, judged by the first samples. Larger batches are tried only while the result is
    less than `enough`, so that trying takes little time however slow the runs are."""
    size, seconds = min(work.runs, batch), 0.0
    with suppress(*USER_FAULTS):  # the runs themselves report it
        for tried in sorted({min(runs, size) for runs in _TRIED_RUNS}):
            batches = work.runs / (size if tried < min(size, _TRIED_RUNS[-1]) else tried)
            if (seconds := work.times * batches * _batch_seconds(work.scenario, tried)) >= enough:
                break
    return seconds


def _batch_seconds(scenario: Scenario, runs: int) -> float:
    """A step that waits, as for another program, is timed by the wall clock. Any other is timed by the CPU's,
    which a busy machine stretches less. A quick step counts, since others compile or are disturbed."""
    with stopwatch() as elapsed:
        loop = scenario.loop(range(runs))
        building, steps = elapsed(), []
    for _ in range(_TRIED_SAMPLES):
        waits, wall, cpu = _waits(), perf_counter(), thread_time()
        if not loop.step():  # the runs are over already
            return building
        steps.append(thread_time() - cpu if waits == _waits() else perf_counter() - wall)
    return building + sorted(steps)[len(steps) // 4] * loop.model.sampling.count(scenario.horizon)


def _waits() -> float:
    """How often this process has given up the CPU by itself. NaN where that is not known."""
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Gives the CPU seconds since its start."""
    compiler, began = _Compiler(), thread_time()
    with event.install_listener("numba:compiler_lock", compiler):
        yield lambda: thread_time() - began - compiler.seconds


def run_timed(loop: Loop) -> dict[str, float]:
    """Run `loop`. Returns the seconds that each detector took to judge its samples."""
    compiler = _Compiler()
    meters = {name: _Metered(tally.monitor, compiler) for name, tally in loop.tallies.items()}
    for name, tally in loop.tallies.items():
        tally.monitor = cast(Monitor, meters[name])
    with event.install_listener("numba:compiler_lock", compiler):
        loop.run()
    return {name: max(tally.seconds - meters[name].compiling, 0.0) for name, tally in loop.tallies.items()}


class _Compiler(event.Listener):
    """Numba holds its lock, which is reentrant, both to compile and to read its cache."""

    def __init__(self) -> None:
        self.seconds = self._began = 0.0
        self._depth = 0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._began = thread_time()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += thread_time() - self._began


class _Metered:
    def __init__(self, monitor: Monitor, compiler: _Compiler) -> None:
        self._monitor, self._compiler = monitor, compiler
        self.compiling = 0.0

    def step(self, seen: Observation) -> Verdict:
        before = self._compiler.seconds
        verdict = self._monitor.step(seen)
        self.compiling += self._compiler.seconds - before
        return verdict

    @property
    def threshold(self) -> float:  # this and the next are read at each sample, and `__getattr__` is slow
        return self._monitor.threshold

    @property
    def diagnoses(self) -> Sequence[str]:
        return self._monitor.diagnoses

    def __getattr__(self, name: str) -> Any:
        return getattr(self._monitor, name)
