"""The engine knows the truth, so a study says when its model was not true."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import plants
import testbed
from attacks import Bias, Covert, Ramp, UnderThreshold, ZeroDynamics
from experiments.analysis import analyze
from experiments.cli import main
from experiments.terminal.results import summary_lines
from plants import AffinePlant
from testbed.detectors import Always, Chi2, Conflict, Parity, Residual
from tests.support import simulate

pytestmark = pytest.mark.slow

MODELS = Path(__file__).parents[3] / "examples" / "models"
TANK = """
time: continuous
period: 1
horizon: 60
states: {h: m}
inputs: {u: {range: [0, 10]}}
parameters: {a: [0.045, 0.055]}
dynamics: {h: -a*h + 0.02*u}
invariant: 0 <= h <= 2.1
control: {setpoint: 2, kp: 4, ki: 1}
x0: 0.1
noise: 0.02
process_noise: 0.002
"""


@pytest.fixture
def tank(tmp_path):
    """Its PI loop overshoots the invariant."""
    (file := tmp_path / "tank.yaml").write_text(TANK)
    return file


def test_an_overshoot_is_recorded_and_no_detector_is_blamed(tank):
    with pytest.warns(
        UserWarning, match=r"4 attack-free runs left the model(.|\n)*h left the invariant of mode 1"
    ):
        results = simulate(AffinePlant.read(tank), None, [Conflict(), Always()], runs=4, traces=4)
    first = results.traces.query("`true.h` > 2.1").groupby("run")["time"].min().tolist()
    rows = results.attack_free.query("detector == 'conflict'")
    assert rows["left_model_at"].tolist() == first
    assert rows["first_alarm"].notna().all() and rows["false_alarm"].isna().all()
    assert results.summary["left_model_runs"].tolist() == [4, 4]
    np.testing.assert_array_equal(results.summary["false_alarm_rate"], [np.nan, 1])


def test_nor_are_its_alarms_detections(tank):
    summary = simulate(AffinePlant.read(tank), Bias(size=1e-9, start=1), [Conflict()], runs=4).summary
    assert summary[["detection_rate", "delay_median", "guarantee"]].isna().all(axis=None)


def test_the_terminal_and_the_report_say_so(tank, tmp_path, capsys):
    assert (
        main(["run", f"plant={tank}", "detectors=conflict", "runs=2", "workers=1", f"out={tmp_path}/o"]) == 0
    )
    assert capsys.readouterr().err.count("2 attack-free runs left the model") == 1
    assert "h left the invariant of mode 1, 0 to 2.1" in (tmp_path / "o" / "report.html").read_text()


class Pump(testbed.Controller):
    def command(self, seen):
        return 5 + 4 * (2 - seen.measured)


class Pumped(AffinePlant):
    def controller(self, batch):
        return Pump()


def pumped(inputs, b):
    keys = {"x0": 2, "noise": 0.02, "process_noise": 0.001, "horizon": 50, "parameters": {"b": b}}
    return Pumped(
        time="discrete",
        period=1,
        states=["level"],
        inputs=inputs,
        dynamics={"level": "0.95*level + b*pump"},
        **keys,
    )


def test_a_command_outside_its_range_voids_the_guarantee():
    attack, uncertain = Bias(start=30), [0.015, 0.025]
    with pytest.warns(UserWarning, match="time 0 s: pump left its range, 0 to 0"):
        results = simulate(pumped(["pump"], uncertain), attack, [Residual()], runs=20)
    assert results.summary[["guarantee", "false_alarm_rate"]].isna().all(axis=None)
    assert results.runs["alarm_due"].isna().all()
    reason = "No guarantee, because attack-free runs leave the model's invariants or ranges."
    assert reason in " ".join(summary_lines(results))
    with warnings.catch_warnings(action="error"):
        row = simulate(pumped({"pump": {"range": [0, 10]}}, uncertain), attack, [Residual()], runs=20).summary
    assert row["false_alarm_rate"][0] == row["left_model_runs"][0] == 0 < row["guarantee"][0]


def test_a_detector_that_needs_no_range_keeps_its_rate():
    without, within = (
        simulate(pumped(inputs, 0.02), None, [Chi2(alpha=0.05)], runs=50).summary["false_alarm_rate"][0]
        for inputs in (["pump"], {"pump": {"range": [0, 10]}})
    )
    assert without == within > 0


def test_a_search_states_no_guarantee_either():
    study = testbed.Study(
        plant=pumped(["pump"], [0.015, 0.025]), attack=Bias(start=30), detectors=[Residual()], runs=32
    )
    with pytest.warns(UserWarning, match="32 of 32 attack-free runs left the model"):
        row = testbed.worst_missed(study, generations=2, workers=1).iloc[0]
    assert np.isnan(row["bound"]) and not row["broken"]


@pytest.mark.parametrize("kind", ["cut_gaussian", "corners", "held_corner"])
@pytest.mark.parametrize(
    "name", ["TrainGate", "Sewer", "SwitchingServer", "TJunction", "PowerGrid", "MassSpring"]
)
def test_the_built_in_plants_keep_their_models(name, kind):
    plant = getattr(plants, name)
    plant = plant(noise_kind=kind) if "noise_kind" in plant.__dataclass_fields__ else plant()
    assert simulate(plant, runs=20, traces=0).attack_free["left_model_reason"].dropna().tolist() == []


def pendulum(**keys):
    return AffinePlant(
        time="continuous",
        period=0.02,
        horizon=10,
        states=["th", "w"],
        inputs={"u": {"range": [-20, 20]}},
        dynamics={"th": "w", "w": "19.6*th + u"},
        control={"kp": [[50, 10]]},
        x0={"th": [-0.1, 0.1]},
        safe="-0.5 <= th <= 0.5",
        **{"noise": [0.005, 0.02], "process_noise": [0, 0.2]} | keys,
    )


@pytest.mark.parametrize(
    ("plant", "attack", "horizon"),
    [
        (pendulum(), Covert(size=0.5, start=1), 10),
        (AffinePlant.read(MODELS / "quadruple_tank.yaml"), ZeroDynamics(), 4000),
    ],
)
def test_rounding_is_no_detection(plant, attack, horizon):
    """Both attacks leave the residual of the attack-free run, while the state grows without bound."""
    with pytest.warns(UserWarning, match="10 runs diverged(.|\n)*rounding errors compete"):
        summary = simulate(plant, attack, [Residual()], runs=10, horizon=horizon).summary
    assert summary[["detection_rate", "harm_rate", "diverged_runs"]].values.tolist() == [[0, 1, 10]]


def scalar_loop(**keys):
    keys = {"dynamics": {"x": "1.02*x + a"}, "states": ["x"], "inputs": ["a"], "control": {"kp": 0.3}} | keys
    return AffinePlant(time="discrete", period=1, noise=1e-3, process_noise=1e-4, **keys)


SPARE = {
    "states": ["x", "z"],
    "sensors": ["x"],
    "inputs": ["a", "b"],
    "dynamics": {"x": "0.9*x + 0.3*a + 0.7*b", "z": "0.5*z + a"},
    "control": {"kp": [[0.5], [0.5]]},
}


@pytest.mark.parametrize(
    ("plant", "attack", "keys"),
    [
        (pendulum(noise=0), Covert(start=1), {}),
        (pendulum(noise=[0, 0.02]), Covert(start=1), {}),
        (pendulum(noise=0, process_noise=0), Covert(start=1), {}),
        (pendulum(noise=0), Covert(start=1), {"links": {"sensors": testbed.Link(quantum=0.005)}}),
        (scalar_loop(invariant="-1e9 <= x <= 1e9"), Covert(size=0.1), {"horizon": 1600}),
        (scalar_loop(**SPARE), ZeroDynamics(size=1e6), {"horizon": 3000}),
    ],
)
def test_nor_is_it_without_noise_or_where_inputs_cancel(plant, attack, keys):
    results = simulate(plant, attack, [Residual(), Chi2(alpha=1e-12), Parity()], runs=4, traces=0, **keys)
    assert (results.runs["status"] == "diverged").all()
    assert not (results.runs["detected"] & ~results.attack_free["false_alarm"]).any()


def test_a_large_attack_that_shows_is_still_detected():
    for signal in ("th", "u"):
        results = simulate(
            pendulum(noise=0), Bias(signal=signal, size=1e6, start=1), [Residual()], runs=1, horizon=2
        )
        assert results.runs["detected"].all()


def test_a_quantum_does_not_widen_the_controllers_range():
    plant = scalar_loop(inputs={"a": {"range": [-1, 1]}}, x0=10)
    results = simulate(plant, links={"a": testbed.Link(quantum=0.5)}, runs=1)
    assert results.traces["command.a"].min() == -1 and results.summary["left_model_runs"][0] == 0


def test_an_earlier_false_alarm_does_not_turn_such_alarms_into_detections(tank):
    class Limit(testbed.SampleDetector):
        def relies_on(self, model):
            return ["invariants"]

        def score(self, sample):
            return sample.time == 1 or sample["h"] > 2.15

    summary = simulate(AffinePlant.read(tank), Bias(size=1e-9, start=2), [Limit()], runs=2).summary
    assert summary["false_alarm_rate"][0] == 1 and np.isnan(summary["detection_rate"][0])


@pytest.mark.parametrize("noise", [0, 1e-13])
def test_an_ordinary_state_with_little_noise_has_not_diverged(noise):
    plant = AffinePlant(time="discrete", period=1, states=["x"], dynamics={"x": "0.9*x + 10"}, noise=noise)
    assert simulate(plant, runs=1).summary["diverged_runs"][0] == 0


def test_a_run_can_stop_at_its_harm():
    def results(**keys):
        return simulate(pendulum(), Covert(size=0.5, start=1), [Residual()], runs=5, traces=5, **keys)

    whole, short = results(), results(stop_at_harm=True)
    assert short.traces.groupby("run")["time"].max().tolist() == whole.runs["unsafe_at"].tolist()
    assert short.runs[["status", "detected", "harmed"]].values.tolist() == [["ok", False, True]] * 5
    assert short.replay(run=3).matches


def test_the_search_for_harm_does_not_stop_at_it():
    study = testbed.Study(
        plant=pendulum(),
        attack=Covert(start=1),
        detectors=[Residual()],
        runs=32,
        horizon=2,
        stop_at_harm=True,
    )
    assert testbed.worst_missed(study, "harm", generations=2, workers=1)["harm"][0] > 0.5


def test_a_search_warns_of_runs_that_diverge():
    study = testbed.Study(plant=pendulum(), attack=Covert(start=1), detectors=[Residual()], runs=6)
    with pytest.warns(UserWarning, match="runs of residual diverged without an alarm"):
        testbed.smallest_detected(study, 0.5, workers=1)


def test_a_sensor_that_no_command_depends_on_is_warned_of():
    with pytest.warns(UserWarning, match="The attack on T feeds no controller"):
        simulate(AffinePlant.read(MODELS / "thermostat.yaml"), Bias(size=-100), runs=1, traces=0)
    with pytest.warns(UserWarning, match="The attack on speed feeds no controller"):
        simulate(plants.TrainGate(), Ramp(signal="sensors"), runs=1, horizon=1)
    with warnings.catch_warnings(action="error"):
        simulate(plants.TrainGate(), Ramp(signal="position"), runs=1, horizon=1)
        simulate(pendulum(), Bias(signal="w", size=0.01), runs=1, horizon=1)


class OnSpeed(testbed.Attack):
    def launch(self, batch):
        return Doubling(batch)


class Doubling(testbed.Intruder):
    def sensors(self, time, y):
        y[:, 1] *= 2


@pytest.mark.parametrize(
    "attack", [OnSpeed(), UnderThreshold(signal="speed"), Bias(signal=["speed", "target_speed"])]
)
def test_whichever_attack_falsifies_it(attack):
    with pytest.warns(UserWarning, match="The attack on speed feeds no controller"):
        simulate(plants.TrainGate(), attack, runs=1, horizon=1)


def test_a_sweep_names_the_settings_under_which_it_is_unused():
    sweep = {"plant.control.kp": [[[50, 10]], [[50, 0]]]}
    with pytest.warns(UserWarning, match="The attack on w feeds no controller, with the settings of point 1"):
        simulate(pendulum(), Bias(signal="w"), runs=1, horizon=0.1, sweep=sweep)


@pytest.mark.parametrize("name", ["TrainGate", "Sewer", "PowerGrid"])
def test_analyze_promises_nothing_under_gaussian_noise(name):
    words = ("certain", "errs by at most", "widths end at")
    bounded, gaussian = (
        " ".join(str(analyze(getattr(plants, name)(noise_kind=kind), limit=False)).split())
        for kind in ("uniform", "gaussian")
    )
    assert any(word in bounded for word in words)
    assert not any(word in gaussian.replace("Uncertain", "") for word in words)
    assert "noise is unbounded" in gaussian
