import numpy as np
import pytest

import testbed
from attacks import Bias
from plants import TrainGate
from tests.support import counter, simulate


class Calling(testbed.SampleDetector):
    def __init__(self, function):
        self.function = function

    def score(self, sample):
        return self.function(sample)


class Summing(testbed.SampleDetector):
    threshold = 5

    def start(self, model):
        self.values = []

    def score(self, sample):
        self.values.append(sample["position"])
        return sum(self.values), "sum"


def test_each_run_has_its_own_state():
    trace = simulate(TrainGate(), None, [Summing()], runs=3, horizon=4).traces
    sums = trace.groupby("run")["measured.position"].cumsum()
    assert trace["summing.score"].to_numpy() == pytest.approx(sums)
    assert (trace["summing.alarm"] == (sums > 5)).all() and (trace["summing.diagnosis"] == "sum").all()


def test_a_sample_holds_the_latest_value_with_its_age_and_the_events():
    seen = []
    listener = Calling(lambda s: seen.append((s.time, s["y"], s.age[0], s.missing[0])) or 0)
    simulate(counter(), None, [listener], links={"y": {"period": 2, "delay": 1}}, runs=1, horizon=3)
    assert seen == [(1, 0, 1, False), (2, 0, 2, True), (3, 2, 1, False)]
    heard = []
    listener = Calling(lambda s: heard.extend((*event, s["target_speed"]) for event in s.events) or 0)
    results = simulate(TrainGate(x0=(44, 1)), None, [listener], runs=1, horizon=3)
    assert heard == [("sensor_1", results.events.time[0], 0.2)]


def test_true_is_an_alarm():
    runs = simulate(counter(), Bias(), [Calling(lambda s: s["y"] > 3)], runs=1, horizon=5).runs
    assert runs.first_alarm[0] == 3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: 1 / 0, "ZeroDivisionError: division by zero (test_sample.py, line"),
        (lambda s: np.nan, "the score is NaN"),
        (lambda s: None, "score should return a number, not NoneType"),
        (lambda s: s["positon"], "Did you mean 'position'?"),
        (lambda s: s.measured.fill(0), "read-only"),
    ],
)
def test_a_failure_is_confined_to_its_run(function, message):
    detector = Calling(lambda s: function(s) if s.time == 0.3 and s["position"] > 0.015 else 0)
    results = simulate(TrainGate(), None, [detector], runs=12, traces=12, horizon=0.5)
    failing = (results.traces.query("time == 0.3")["measured.position"] > 0.015).to_numpy()
    assert 0 < failing.sum() < 12 and ((results.runs.status == "failed") == failing).all()
    assert (results.runs.stopped_at[failing] == 0.3).all()
    assert all(message in error for error in results.runs.error[failing])
