"""The CPU time of each detector, less what Numba takes to compile or load its kernels.

A warm-up would miss a kernel that is first called at an event or an alarm, so that time is measured instead.
"""

from time import thread_time
from typing import Any, cast

from numba.core import event

from testbed.engine.contracts import Monitor, Observation, Verdict
from testbed.engine.loop import Loop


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

    def __getattr__(self, name: str) -> Any:
        return getattr(self._monitor, name)
