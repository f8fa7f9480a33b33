import pytest

from attacks import Bias, Ramp
from plants import TrainGate
from testbed import ConfigError
from tests.support import simulate


def test_a_ramp_runs_from_its_start_to_just_before_its_end():
    attack = Ramp(signal="speed", slope=2, start=0.2, end=0.5)
    trace = simulate(TrainGate(noise_kind="none"), attack, runs=1, horizon=0.6).traces
    assert trace["attack.speed"].tolist() == pytest.approx([0, 0, 0, 0.2, 0.4, 0, 0])
    assert (trace["measured.speed"] - trace["true.speed"]).tolist() == pytest.approx(trace["attack.speed"])


def test_an_actuator_bias_moves_the_plant_and_not_the_command():
    trace = simulate(
        TrainGate(noise_kind="none"), Bias(signal="target_speed", size=1), runs=1, horizon=1
    ).traces
    assert trace["true.speed"].iloc[-1] == pytest.approx(2 * (1 - 0.95**10))
    assert (trace["command.target_speed"] == 1).all()


def test_an_attack_after_the_horizon_is_refused():
    with pytest.raises(ConfigError, match=r"attack\.start: 300 s is after the horizon"):
        simulate(TrainGate(), Bias(start=300))
