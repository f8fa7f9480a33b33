import numpy as np
import pytest

from attacks import Ramp
from plants import TrainGate
from testbed.detectors import Conflict, Guard, Residual
from tests.support import simulate

pytestmark = pytest.mark.slow

DETECTORS = {
    "residual": Residual(),
    "conflict": Conflict(),
    "conflict_paper": Conflict(theta="nominal", reach="noise_free", delta=9),
    "guard": Guard(),
}


def test_without_noise_the_train_follows_the_closed_form():
    trace = simulate(TrainGate(noise_kind="none"), runs=1, horizon=40).traces
    k = np.arange(401)
    assert trace["true.speed"].to_numpy() == pytest.approx(1 - 0.95**k)
    assert trace["true.position"].to_numpy() == pytest.approx(0.1 * k - 2 * (1 - 0.95**k))


def test_sensors_fire_on_the_true_position_and_the_controller_trusts_the_measured_one():
    results = simulate(TrainGate(), Ramp(), runs=1)
    trace = results.traces
    passed = [trace.time[trace["true.position"] >= place].min() for place in (45, 75)]
    assert results.events[["event", "time", "mode"]].values.tolist() == [
        ["sensor_1", passed[0], 2],
        ["sensor_2", passed[1], 3],
    ]
    assert ((trace["command.target_speed"] == 0.2) == trace["measured.position"].between(44, 75)).all()
    unsafe = trace[(trace["true.speed"] > 0.4) & (abs(trace["true.position"] - 60) < 12)]
    assert results.runs.unsafe_at[0] == unsafe.time.min()
    assert 79.8 < trace["true.position"].iloc[-1] <= 80


def test_the_published_ramp():
    """The paper: no residual alarm, conflict C at 48.2 s, harm at 180.8 s, in its one run."""
    results = simulate(TrainGate(), Ramp(), DETECTORS, runs=1000)
    summary = results.summary.set_index("detector")
    assert summary.detection_rate["residual"] == 0
    assert summary.detection_rate["guard"] >= 0.99
    paper = results.runs.query("detector == 'conflict_paper'")
    assert (paper.diagnosis == "conflict C").all()
    assert summary.delay_q025["conflict_paper"] < 48.2 < summary.delay_q975["conflict_paper"]
    assert summary.delay_median["conflict_paper"] == pytest.approx(48.2, abs=0.2)
    assert paper.unsafe_at.quantile(0.025) < 180.8 < paper.unsafe_at.quantile(0.975)
    assert paper.unsafe_at.median() == pytest.approx(180.8, abs=2)
    assert summary.false_alarm_rate[["conflict", "guard"]].tolist() == [0, 0]
    assert results.attack_free.unsafe_at.isna().all()
