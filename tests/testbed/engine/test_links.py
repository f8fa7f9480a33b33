import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import testbed
from attacks import Ramp
from plants import TrainGate
from testbed.detectors import Chi2, Conflict, Guard, Residual
from tests.support import Scoring, counter, simulate

COUNTER = counter()
NAN = np.nan


class Listener(testbed.Detector):
    def __init__(self, in_order=False):
        self.in_order, self.seen = in_order, []

    def watch(self, batch):
        return Scoring(lambda seen: self.seen.append(seen) or np.full(batch.size, 2.0))


@pytest.mark.parametrize(
    ("link", "received"),
    [
        ({"period": 3}, [0, NAN, NAN, 3, NAN, NAN, 6]),
        ({"period": 1.5}, [0, NAN, 2, 3, NAN, 5, 6]),
        ({"delay": 2}, [NAN, NAN, 0, 1, 2, 3, 4]),
        ({"delay": 0.2, "period": 2}, [NAN, 0, NAN, 2, NAN, 4, NAN]),
        ({"quantum": 2.5}, [0, 0, 2.5, 2.5, 5, 5, 5]),
        ({"loss": 1}, [NAN] * 7),
    ],
)
def test_what_arrives(link, received):
    trace = simulate(COUNTER, links={"y": link}, runs=1, horizon=6).traces
    np.testing.assert_array_equal(trace["measured.y"], received)


def test_loss_has_its_rate():
    trace = simulate(COUNTER, links={"sensors": {"loss": 0.3}}, runs=100, traces=100).traces
    assert binomtest(int(trace["measured.y"].isna().sum()), len(trace), 0.3).pvalue > 0.001


def test_late_samples_come_with_their_age_or_in_order():
    now, patient = Listener(), Listener(in_order=True)
    links = {"y": {"delay": 1, "jitter": 3}}
    runs = simulate(COUNTER, None, {"now": now, "patient": patient}, links=links, runs=50, horizon=40).runs
    values, ages = (np.array([getattr(seen, key)[:, 0] for seen in now.seen]) for key in ("measured", "age"))
    np.testing.assert_array_equal(np.arange(41)[:, None] - values, ages)
    assert set(ages[~np.isnan(ages)]) == {2, 3, 4}
    assert (np.diff(values, axis=0) < 0).any()  # overtaken
    assert [(seen.time, set(seen.measured[:, 0])) for seen in patient.seen] == [(k, {k}) for k in range(37)]
    assert runs.groupby("detector").first_alarm.max().to_dict() == {"now": 0, "patient": 4}


def test_delays_on_both_links_add_up_in_the_loop():
    plant = TrainGate(x0=(43.55, 1), noise_kind="none")
    links = {"sensors": {"delay": 0.3}, "speed": {"delay": 0}, "actuators": {"delay": 0.2}}
    trace = simulate(plant, links=links, runs=1, horizon=2).traces
    assert trace["measured.speed"].notna().all()
    assert trace.time[trace["command.target_speed"] == 0.2].min() == 0.8
    assert trace.time[trace["applied.target_speed"] == 0.2].min() == 1.0


ROUGH = {
    "position": {"period": 0.3, "delay": 0.2, "jitter": 0.35, "loss": 0.3, "quantum": 0.1},
    "speed": {"loss": 0.5},
    "actuators": {"jitter": 0.4, "loss": 0.3, "quantum": 0.3},
}
SOUND = [Conflict(), Guard(), Residual(theta="certified")]


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.slow
def test_sound_detectors_stay_sound_over_a_rough_network(kind):
    plant = TrainGate(x0=(35, 1), noise_kind=kind)
    results = simulate(plant, None, SOUND, links=ROUGH, runs=300, traces=30, horizon=40)
    assert (results.runs.status == "ok").all() and not results.runs.false_alarm.any()
    trace = results.traces.dropna(subset="conflict.lower.position")
    assert (
        trace["true.position"]
        .between(trace["conflict.lower.position"], trace["conflict.upper.position"])
        .all()
    )


@pytest.mark.slow
def test_detectors_still_detect_over_a_rough_network_in_any_batch():
    one, two = (
        simulate(TrainGate(), Ramp(slope=0.08), SOUND[:2], links=ROUGH, runs=40, horizon=60, batch=batch)
        for batch in (13, 40)
    )
    assert one.summary.detection_rate.tolist() == [1, 1]
    pd.testing.assert_frame_equal(one.runs, two.runs, check_exact=True)


def test_chi2_keeps_its_rate_with_loss_delay_and_fine_rounding():
    links = {"sensors": {"loss": 0.3, "jitter": 0.3, "quantum": 0.03}, "actuators": {"loss": 0.5}}
    plant = TrainGate(x0=(40, 1), noise_kind="gaussian")
    trace = simulate(plant, None, [Chi2(alpha=0.05)], links=links, runs=200, traces=200, horizon=20).traces
    judged = trace[trace["chi2.score"] > 0]
    assert binomtest(int(judged["chi2.alarm"].sum()), len(judged), 0.05).pvalue > 0.001


def test_a_link_that_is_not_set_can_be_swept():
    results = simulate(COUNTER, runs=1, horizon=3, sweep={"links.y.delay": [0, 2]})
    assert results.traces.groupby("point")["measured.y"].count().tolist() == [4, 2]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"positon": {"loss": 0.1}}, "links.positon: unknown signal 'positon'. Did you mean 'position'"),
        ({"position": {"los": 0.1}}, "links.position.*Did you mean 'loss'"),
        ({"position": {"loss": 1.1}}, "links.position.loss: should be less"),
        ({"sensors": {"period": 0.01}}, "links.sensors.period: should be at least"),
        ({"sensors": {"delay": 500}}, "links: a delay of 500 s is longer than the horizon"),
    ],
)
def test_a_bad_link_is_named(links, message):
    with pytest.raises(testbed.ConfigError, match=message):
        simulate(TrainGate(), links=links)
