import itertools

import numba
import numpy as np

import testbed
from testbed.engine import tally
from testbed.study.running import costs
from tests.support import ModelPlant, Scoring, scalar, simulate


def test_compiling_a_kernel_late_in_a_run_is_no_cost(monkeypatch):
    """On this clock a step takes one second, and compiling the kernel a thousand."""
    now, samples = [0.0], itertools.count()
    for module in (tally, costs):
        monkeypatch.setattr(module, "thread_time", lambda: now[0])

    def slow_to_compile():
        raise NotImplementedError

    @numba.extending.overload(slow_to_compile)
    def _():
        now[0] += 1000
        return lambda: 0.0

    kernel = numba.njit(lambda: slow_to_compile())

    def score(seen):
        now[0] += 1
        return np.full(1, kernel() if next(samples) > 7 else 0.0)

    class Late(testbed.Detector):
        def watch(self, batch):
            return Scoring(score)

    results = simulate(ModelPlant(scalar()), detectors=[Late()], runs=1, horizon=9)
    assert now[0] > 1000 and results.read("costs").seconds.tolist() == [10]
