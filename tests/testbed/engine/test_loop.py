from dataclasses import fields, replace

import numpy as np
import pytest

import testbed
from attacks import Bias
from plants import TrainGate
from testbed.detectors import Residual
from testbed.engine.clock import Clock, Stage
from testbed.model import Box, Polyhedron, Reset, Transition
from testbed.model.sampling import Sampling
from testbed.study.scenario import Scenario
from tests.support import ModelPlant, Scoring, Silent, oven, scalar, simulate


class Watching(testbed.Detector):
    def __init__(self, score):
        self.score = score

    def watch(self, batch):
        return Scoring(self.score)


def test_stages_keep_their_order_whatever_their_periods():
    clock, log = Clock(10), []
    clock.schedule(Stage.DETECTORS, [0, 3, 6], lambda t: log.append(("detect", t)))
    clock.schedule(Stage.PLANT, [0, 2, 4, 6], lambda t: log.append(("plant", t)))
    clock.run_through(10**12)
    assert log == [
        ("plant", 0),
        ("detect", 0),
        ("plant", 0.2),
        ("detect", 0.3),
        ("plant", 0.4),
        ("plant", 0.6),
        ("detect", 0.6),
    ]


@pytest.mark.parametrize(("period", "horizon", "samples"), [(0.1, 200, 2001), (2 / 3, 2, 4), (0.15, 0.44, 3)])
def test_the_horizon_is_included(period, horizon, samples):
    assert Sampling(period).count(horizon) == samples


def test_the_controller_keeps_its_own_period():
    plant = TrainGate(x0=(43.55, 1), noise_kind="none", control_period=2)
    trace = simulate(plant, runs=1, horizon=3).traces
    assert trace.time[trace["true.position"] >= 44].min() == 0.5
    assert trace.time[trace["command.target_speed"] < 1].min() == 2.0


def test_an_observation_holds_no_truth_and_cannot_be_changed():
    kept = []

    def keep(seen):
        kept.append(seen)
        return np.zeros(1)

    trace = simulate(TrainGate(), None, [Watching(keep)], runs=1, horizon=1).traces
    assert not {"state", "mode", "attack"} & {field.name for field in fields(kept[0])}
    assert [seen.measured[0, 0] for seen in kept] == trace["measured.position"].tolist()
    with pytest.raises(ValueError, match="read-only"):
        kept[0].measured[0, 0] = 1


def test_unobservable_events_are_logged_but_not_seen():
    off, on = oven().transitions
    plant, seen_events = ModelPlant(oven(transitions=[off, replace(on, observable=False)])), []

    def listen(seen):
        seen_events.extend(seen.events.event.tolist())
        return np.zeros(1)

    events = simulate(plant, None, [Watching(listen)], runs=1).events
    assert events[["event", "mode", "observable"]].values.tolist()[:2] == [["off", 2, True], ["on", 1, False]]
    assert seen_events == [0] * (events.event == "off").sum()


def test_a_reset_applies_at_the_sample_of_its_guard():
    jump = Transition(1, 1, "jump", Polyhedron.at_least([1], 8), reset=Reset([[0.25]], [-1]))
    plant = ModelPlant(replace(scalar(a=2, v=0, x0=1), transitions=[jump]))
    results = simulate(plant, runs=1, horizon=6)
    assert results.traces["true.x"].tolist() == [1, 2, 4, 1, 2, 4, 1]
    assert results.events.time.tolist() == [3, 6]


def test_a_run_is_over_when_it_leaves_the_domain():
    plant = ModelPlant(replace(scalar(a=2, v=0, x0=1), domain=Box([0], [10])))
    results = simulate(plant, Bias(start=5), [Watching(lambda seen: seen.measured[:, 0] / 9)], runs=1)
    assert results.traces["true.x"].tolist() == [1, 2, 4, 8]
    row = results.runs.iloc[0]
    assert row.status == "ok" and not row.false_alarm
    assert results.runs[["attack_start", "first_alarm", "detected"]].isna().all(axis=None)


def test_a_diverged_run_is_not_counted_as_missed():
    results = simulate(ModelPlant(scalar(a=1e100, v=0, x0=1)), Bias(), runs=3)
    assert results.runs.status.tolist() == ["diverged"] * 3
    assert results.runs.stopped_at.tolist() == [4] * 3
    assert results.runs.detected.isna().all()
    summary = results.summary.iloc[0]
    assert (summary.diverged_runs, summary.attacked_runs, summary.attack_free_runs) == (3, 0, 0)
    assert np.isnan([summary.detection_rate, summary.false_alarm_rate, summary.harm_rate]).all()


def test_a_failing_detector_spoils_only_its_own_rows():
    detectors = {
        "raises": Watching(lambda seen: np.zeros(2) + 0 / (3 - int(seen.time))),
        "nan": Watching(lambda seen: np.array([0, np.nan if seen.time == 2 else 0])),
        "shape": Watching(lambda seen: np.zeros(5)),
        "fine": Silent(),
    }
    runs = simulate(ModelPlant(scalar()), Bias(), detectors, runs=2).runs.set_index(["detector", "run"])
    assert runs.stopped_at.dropna().to_dict() == {
        ("raises", 0): 3,
        ("raises", 1): 3,
        ("nan", 1): 2,
        ("shape", 0): 0,
        ("shape", 1): 0,
    }
    assert "ZeroDivisionError" in runs.error["raises", 0] and "shape" in runs.error["shape", 0]
    assert (runs.detected.isna() == (runs.status == "failed")).all()


def test_outcomes_follow_their_definitions():
    def at(*times):
        return Watching(lambda seen: np.full(1, 2.0 + seen.time if seen.time in times else 0.0))

    detectors = {"early": at(2), "on_time": at(5), "both": at(4, 8, 9), "never": at()}
    runs = simulate(ModelPlant(scalar()), Bias(start=5), detectors, runs=1, horizon=10).runs
    assert runs.false_alarm.tolist() == [True, False, True, False]
    assert runs.detected.tolist() == [False, True, True, False]
    assert runs.first_alarm.fillna(-1).tolist() == [2, 5, 4, -1]
    assert runs.delay.fillna(-1).tolist() == [-1, 0, 3, -1]
    assert runs.score.tolist() == [0, 7, 11, 0]


@pytest.mark.parametrize("control_period", [0.1, 0.25])
def test_a_loop_can_be_advanced_one_sample_at_a_time(control_period):
    scenario = Scenario(
        TrainGate(control_period=control_period), Bias(start=0.3), {"r": Residual()}, {}, 1.0, 0
    )
    whole, stepped, seen = scenario.loop(range(2), 2).run(), scenario.loop(range(2), 2), []
    while stepped.step():
        seen.append((stepped.time, stepped.truth.state[1, 0], stepped.tallies["r"].latest.score[1]))
    trace = whole.trace.samples().to_pandas().query("run == 1")
    assert [time for time, *_ in seen] == [k / 10 for k in range(11)]
    assert seen == list(trace[["time", "true.position", "r.score"]].itertuples(index=False, name=None))
    assert not stepped.step() and scenario.rows(stepped).equals(scenario.rows(whole))
