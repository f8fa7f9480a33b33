"""How many workers a study gets by default. Time is a clock that only the detector advances."""

from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest

import testbed
from attacks import Bias
from testbed.study.definition.points import points_of
from testbed.study.running import costs, workers
from tests.support import ModelPlant, Scoring, assert_same_rows, scalar

pytestmark = pytest.mark.slow

NOW = [0.0]


class Costly(testbed.Detector):
    """Takes so many seconds for each run and sample, from the time `since` on."""

    def __init__(self, seconds, since=0.0):
        self.seconds, self.since = seconds, since

    def watch(self, batch):
        def score(seen):
            NOW[0] += self.seconds * batch.size * (seen.time >= self.since)
            return np.abs(seen.measured[:, 0]) / 4

        return Scoring(score)


@pytest.fixture
def pools(monkeypatch):
    """The size of each pool that is asked for, on a machine of four cores. A thread stands in for it."""
    sizes = []
    monkeypatch.setattr(loky, "cpu_count", lambda: 4)
    monkeypatch.setattr(workers.Workers, "_executor", lambda _, size: sizes.append(size) or pool)
    monkeypatch.setattr(workers, "install", lambda _: None)
    monkeypatch.setattr(workers, "_packed", lambda task: task)
    monkeypatch.setattr(workers, "_perform_packed", lambda *sent: sent[-1]())
    for clock in ("thread_time", "perf_counter"):
        monkeypatch.setattr(costs, clock, lambda: NOW[0])
    with ThreadPoolExecutor(1) as pool:
        yield sizes


def study(seconds, since=0.0, **keys):
    keys = {"runs": 8, "horizon": 19, "limit": False, "detectors": [Costly(seconds, since)]} | keys
    return testbed.Study(plant=ModelPlant(scalar(kind="uniform")), **keys)


@pytest.mark.parametrize(
    ("seconds", "runs", "given", "expected"),
    [(1e-3, 8, None, []), (1e-3, 400, None, [4]), (1.0, 3, None, [3]), (1e-3, 8, 2, [2]), (1.0, 8, 1, [])],
)
def test_workers_start_for_much_work_or_on_request(pools, seconds, runs, given, expected):
    chosen = study(seconds, runs=runs)
    assert_same_rows(chosen.run(workers=given), chosen.run(workers=1))
    assert pools == expected


def test_the_points_of_a_sweep_add_up(pools):
    study(5e-3, sweep={"seed": [0, 1]}).run()
    assert pools == []
    study(5e-3, sweep={"seed": [0, 1, 2, 3]}).run()
    assert pools == [4]


def test_work_that_the_first_samples_do_not_show_gets_workers_on_the_way(pools):
    chosen = study(1.0, since=15, sweep={"seed": [0, 1, 2]})
    assert_same_rows(chosen.run(), chosen.run(workers=1))
    assert pools == [4]


def test_calibration_counts(pools):
    study(1e-3, calibrate=0.01).run()
    assert pools[0] == 4


@pytest.mark.parametrize(("seconds", "expected"), [(1e-5, []), (1e-2, [2])])
def test_a_search_counts_its_rounds(pools, seconds, expected):
    chosen = study(0, attack=Bias(start=0), detectors={"a": Costly(seconds), "b": Costly(seconds)})
    testbed.smallest_detected(chosen, probability=0.5)
    assert pools == expected


def test_the_trial_of_slow_runs_is_short(pools):
    scenario = points_of(study(1.0, horizon=999))[0].scenario
    before = NOW[0]
    assert costs.estimate(costs.Work(scenario, 10**6), 2000, enough=4.0) >= 4 * 1000
    assert NOW[0] - before == 4 * 9


@pytest.mark.parametrize(("waiting", "expected"), [(True, [4]), (False, [])])
def test_time_off_the_cpu_counts_if_the_detector_waits_but_not_if_the_machine_is_busy(
    pools, monkeypatch, waiting, expected
):
    monkeypatch.setattr(costs, "thread_time", lambda: 0.0)
    monkeypatch.setattr(costs, "_waits", lambda: NOW[0] * waiting)
    study(1.0).run()
    assert pools == expected
