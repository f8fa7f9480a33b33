"""The controller as a component: in the loop, in the results, and on the command line."""

from dataclasses import dataclass

import control
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import testbed
from attacks import Bias
from experiments.cli import main
from plants import AffinePlant, MassSpring, PowerGrid, TrainGate
from testbed import ConfigError, Link, StudyWarning, views
from testbed.controllers import ControlLaw, Linear, Lqg, Own, Pid, SampleController
from testbed.detectors import Pca, Residual
from tests.support import ModelPlant, assert_same_rows, scalar, simulate

pytestmark = pytest.mark.slow
TANK = {
    "time": "discrete",
    "period": 1,
    "horizon": 30,
    "states": {"level": "m"},
    "inputs": {"pump": {"range": [0, 10]}},
    "dynamics": {"level": "0.95*level + 0.02*pump"},
    "x0": 1.9,
    "noise": 0.02,
    "process_noise": 0.01,
    "safe": "level <= 2.5",
}


def tank(**keys):
    return AffinePlant(**TANK | keys)


class Proportional(SampleController):
    def __init__(self, gain=4.0, **keys):
        super().__init__(**keys)
        self.gain = gain

    def command(self, sample):
        return {"pump": 5 + self.gain * (sample.reference["level"] - sample["level"])}


@dataclass
class Batched(ControlLaw):
    gain: float = 4.0

    def controller(self, batch):
        law, wanted = self, self.reference_for(batch.model)

        class Acting(testbed.Controller):
            def command(self, seen):
                return 5 + law.gain * (wanted(seen.time) - seen.measured)

        return Acting()


class Fragile(SampleController):
    def command(self, sample):
        return 5 if sample.time < 3 or sample["level"] < 1.915 else 1 / 0


def test_pid_gives_the_rows_of_the_control_key_also_in_training_and_calibration():
    keys = {"kp": 4, "ki": 0.3, "offset": 5, "period": 2}
    options = {"runs": 4, "calibrate": 0.2, "training_runs": 3, "links": {"pump": Link(delay=2)}}
    parts = Bias(size=-0.5, start=9), [Residual(), Pca()]
    own = simulate(tank(control=keys | {"setpoint": 2}), *parts, controller=Own(reference=2), **options)
    assert_same_rows(simulate(tank(), *parts, controller=Pid(**keys, reference=2), **options, batch=3), own)


@pytest.mark.parametrize("kind", [Proportional, Batched])
def test_a_users_class_takes_the_shared_keys_and_is_cut_to_the_range(kind, tmp_path):
    keys = {"reference": [[0, 2], [10, 4]], "period": 3, "state_weight": 1}
    options = {"runs": 2, "links": {"level": Link(loss=0.3)}}
    study = testbed.Study(plant=tank(), controller=kind(**keys), sweep={"controller.gain": [1, 9]}, **options)
    results = study.run(tmp_path, workers=1)
    pid = simulate(
        tank(), detectors=[], controller=Pid(offset=5, **keys), sweep={"controller.kp": [1, 9]}, **options
    )
    pd.testing.assert_frame_equal(results.traces, pid.traces)
    assert results.traces["command.pump"].max() == 10
    assert results.runs.control_cost.tolist() == pid.runs.control_cost.tolist()
    assert testbed.load(tmp_path).replay(point=1, run=1).matches
    testbed.check(kind(**keys), tank())


def test_cost_and_tracking_error_follow_from_the_trace():
    law = Pid(
        kp=4,
        offset=5,
        reference=[[0, 2], [20, 2.2]],
        interpolation="linear",
        state_weight=3,
        input_weight=0.5,
    )
    results = simulate(tank(), Bias(signal="pump", size=1, start=5), controller=law, runs=5, traces=5)
    run, row = results.traces, results.summary.iloc[0]
    wanted = np.interp(run.time, [0, 20], [2, 2.2])
    np.testing.assert_allclose(run["reference.level"], wanted)
    squares = (run["true.level"] - wanted) ** 2
    cost = (3 * squares + 0.5 * (run["applied.pump"] - 2.5 * wanted) ** 2).groupby(run.run).mean()
    np.testing.assert_allclose(results.runs.control_cost, cost)
    np.testing.assert_allclose(results.runs.tracking_error, squares.groupby(run.run).mean() ** 0.5)
    interval = stats.ttest_1samp(cost, 0).confidence_interval()
    assert (row.control_cost_low, row.control_cost_high) == pytest.approx(tuple(interval))
    assert row.attack_free_control_cost == pytest.approx(results.attack_free.control_cost.mean())
    assert row.attack_free_control_cost < row.control_cost


def test_runs_that_are_cut_short_give_no_mean():
    law = Pid(kp=20, offset=5, reference=2, state_weight=1)
    results = simulate(tank(), Bias(size=-1, start=2), controller=law, runs=3, stop_at_harm=True)
    row = results.summary.iloc[0]
    assert (
        results.runs.control_cost.isna().all()
        and np.isnan(row.control_cost)
        and row.control_stopped_runs == 3
    )
    assert row.attack_free_control_cost > 0
    assert "3 attacked runs ended early" in str(views.tables(results)["control"])


def test_an_error_in_one_run_ends_only_that_run():
    with pytest.warns(StudyWarning, match="diverged"):
        results = simulate(tank(), controller=Fragile(reference=2), runs=12, horizon=4)
    failed = results.runs.status == "diverged"
    assert 0 < failed.sum() < 12 and results.runs.error[failed].str.contains("ZeroDivisionError").all()
    assert results.runs.tracking_error.isna().equals(failed) and np.isnan(results.summary.tracking_error[0])
    with pytest.raises(AssertionError, match="the controller failed: ZeroDivisionError"):
        testbed.check(Fragile(), tank())


def test_a_command_that_is_not_a_number_is_not_taken_for_saturation():
    with pytest.warns(StudyWarning, match="diverged"):
        results = simulate(tank(), controller=Batched(gain=np.nan, reference=2), runs=1)
    assert results.runs.error[0] == "the controller failed: its command is not finite"


def test_a_target_beyond_the_range_is_warned_of():
    with pytest.warns(StudyWarning, match="needs pump = 12.5, and the range is 0 to 10"):
        simulate(tank(), controller=Lqg(reference=[[0, 4], [9, 5]]), runs=1)
    assert not simulate(tank(), controller=Lqg(reference=4), runs=1).manifest["setups"]["0"]["warnings"]


def test_check_finds_a_controller_that_mixes_runs():
    class Mixing(ControlLaw, testbed.Controller):
        def controller(self, batch):
            return self

        def command(self, seen):
            return seen.measured * 0 + seen.measured.mean()

    with pytest.raises(AssertionError, match="independent runs"):
        testbed.check(Mixing(), tank())


def test_points_may_track_different_sensors_and_errors_of_different_units_are_not_summed():
    laws = [Own(), Own(reference={"speed": 1}), Own(reference=1)]
    results = simulate(TrainGate(), Bias(), runs=2, horizon=2, sweep={"controller": laws})
    for table in (results.summary, pd.read_parquet(results.folder / "runs").query("run == 0")):
        known = table[["tracking_error", "tracking_error.speed", "tracking_error.position"]].notna()
        assert known.to_numpy().tolist() == [[0, 0, 0], [1, 1, 0], [0, 1, 1]]


def test_a_linear_system_is_stored_replayed_and_resumed(tmp_path):
    law = Linear(system=control.tf([4, 0.3], [1, 0]), reference=2, offset=5)
    testbed.Study(plant=tank(), controller=law, runs=2).run(tmp_path, workers=1)
    stored = testbed.load(tmp_path)
    assert stored.replay(run=1).difference is None
    more = testbed.Study.from_config(stored.config | {"runs": 3}).run(tmp_path, workers=1)
    assert_same_rows(more, simulate(tank(), detectors=[], controller=law, runs=3))
    with pytest.raises(ConfigError, match="holds another study"):
        testbed.Study(plant=tank(), controller=Pid(), runs=3).run(tmp_path, workers=1)


def test_the_warning_on_an_unused_sensor_asks_the_studys_controller():
    options = {"runs": 1, "horizon": 1, "controller": Pid(kp=1, reference={"speed": 0.5})}
    with pytest.warns(StudyWarning, match="position feeds no controller"):
        simulate(TrainGate(), Bias(signal="position"), **options)
    assert not simulate(TrainGate(), Bias(signal="speed"), **options).manifest["setups"]["0"]["warnings"]


def test_a_search_and_a_guarantee_hold_under_lqg():
    plant = tank(noise_kind="corners")
    study = testbed.Study(
        plant=plant, controller=Lqg(reference=2), attack=Bias(start=3), detectors=[Residual()], runs=10
    )
    found = testbed.worst_missed(study, generations=2, workers=1).iloc[0]
    assert 0 < found.magnitude <= found.bound and not found.broken


@pytest.mark.parametrize(
    ("plant", "kp"), [(MassSpring(), {"force": {"y1": 1}}), (PowerGrid(), {"power_1": {"angle_1": 1}})]
)
def test_an_input_that_rests_in_open_loop_is_free_under_a_controller(plant, kp):
    results = simulate(plant, controller=Pid(kp=kp), runs=1, horizon=0.5)
    ((name, row),) = kp.items()
    assert (results.traces[f"applied.{name}"] == -results.traces[f"measured.{next(iter(row))}"]).all()
    assert not plant.model().input_range.radius.any()


def test_a_plant_without_inputs_is_refused():
    with pytest.raises(ConfigError, match=r"controller: .* an input to command"):
        simulate(ModelPlant(scalar()), controller="pid")


def test_the_command_line(tmp_path, capsys):
    words = ["plant=train_gate", "controller.reference.speed=0.6", "controller.state_weight.speed=1"]
    sweep = ["sweep.controller=[own,pid,lqg]", "controller.ki=0.5", "attack=bias", "attack.signal=speed"]
    assert main(["run", *words, *sweep, "runs=2", "horizon=3", "workers=1", f"out={tmp_path}"]) == 0
    assert "tracking error of speed (m/s)" in capsys.readouterr().out
    assert testbed.load(tmp_path).summary.controller.tolist() == ["own", "pid", "lqg"]
    assert "control cost" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert main(["analyze", *words, "controller=lqg", "detectors=chi2"]) == 0
    assert "target_speed = 0.6" in capsys.readouterr().out
    for bad, message in (
        (["experiment=benchmark", "controller=pid"], "each plant under its own controller"),
        (["plant=train_gate", "controller.kp=1"], "Choose one with controller=NAME"),
    ):
        assert main(["run", *bad]) == 2 and message in capsys.readouterr().err
