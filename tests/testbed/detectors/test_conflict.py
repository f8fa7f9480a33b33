from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from attacks import Bias, Ramp
from plants import TrainGate
from testbed.detectors import Conflict, EventSequence, Guard, Residual
from testbed.detectors.conflict.reach import design, spread
from testbed.model import Box
from tests.support import ModelPlant, oven, simulate

pytestmark = pytest.mark.slow

SOUND = {
    "conflict": Conflict(),
    "ball": Conflict(reach="ball"),
    "guard": Guard(),
    "residual": Residual(theta="certified"),
    "event_sequence": EventSequence(),
}


def test_delta_is_the_papers_under_the_papers_premises():
    """At most 1 m/s and no noise: ten steps of 0.1 m from a guard to the face beyond it."""
    assert design(TrainGate(process_noise=0).model(), "exact", None).delta.tolist() == [9, 9, 0]


def test_delta_with_noise():
    """At 1.2 m/s and 0.01 m of noise a step is 0.13 m, so the eighth passes 1 m."""
    assert design(TrainGate().model(), "exact", None).delta.tolist() == [7, 7, 0]


def test_delta_for_a_guard_that_is_crossed_downwards():
    """From 18 K with the heater at -1 and noise down: 17.22, 16.48, 15.79 K."""
    heating, cooling = oven().modes
    model = oven(modes=[heating, replace(cooling, invariant=Box([16, -1], [30, 41]))])
    assert design(model, "exact", None).delta.tolist() == [0, 2]


def test_the_ball_is_that_of_equation_14():
    sigma = (1 - 1.1**9) / (1 - 1.1) * (0.05 * 1 + 0.01)
    assert spread(TrainGate().model(), 0, 9, "ball").support(np.eye(2)) == pytest.approx([sigma, sigma])


def test_conflict_c_agrees_with_a_linear_program_over_trajectories():
    """Can some state of the initial box, with some commands and noise, be in the invariant 9 steps later?"""
    plant = TrainGate(x0=(42, 1), slow_zone=(47, 75))
    trace = simulate(plant, Ramp(slope=0.5), {"c": Conflict(delta=9)}, runs=12, traces=12, horizon=3.5).traces
    trace = trace[(trace["mode"] == 1) & (trace["measured.position"] > 44.9)]
    A, step = np.array([[1, 0.1], [0, 0.95]]), np.array([[0, 1, 0], [0.05, 0, 1]])
    end = np.hstack([np.linalg.matrix_power(A, 9), *(np.linalg.matrix_power(A, k) @ step for k in range(9))])
    outcomes = []
    for _, row in trace.iterrows():
        bounds = [(row[f"c.lower.{name}"], row[f"c.upper.{name}"]) for name in ("position", "speed")]
        bounds += [(0.2, 1), (-0.01, 0.01), (-0.01, 0.01)] * 9
        program = linprog(np.zeros(29), [end[0], end[1], -end[1]], [46, 1.2, 0.2], bounds=bounds)
        outcomes.append(program.status == 2)
    assert trace["c.diagnosis"].fillna("").str.contains("C").tolist() == outcomes
    assert 5 < sum(outcomes) < len(outcomes) - 5


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize("name", ["train", "oven"])
def test_no_false_alarm_and_true_estimates_at_the_corners(name, kind):
    plant = TrainGate(noise_kind=kind) if name == "train" else ModelPlant(oven(kind), x0=[18.5, 22])
    results = simulate(plant, None, SOUND, runs=300, traces=60)
    assert (results.runs.status == "ok").all()
    assert not results.runs.false_alarm.any()
    trace = results.traces
    assert trace["mode"].nunique() > 1
    assert all(
        [mode] == list(modes) for mode, modes in zip(trace["mode"], trace["conflict.modes"], strict=True)
    )
    for state in (signal.name for signal in plant.model().states):
        assert (
            trace[f"true.{state}"]
            .between(trace[f"conflict.lower.{state}"], trace[f"conflict.upper.{state}"])
            .all()
        )


def test_persistent_noise_does_roll_the_train_back_over_the_sensor():
    trace = simulate(TrainGate(noise_kind="held_corner"), runs=60, traces=60).traces
    assert trace["true.position"][trace["mode"] == 2].min() < 44.5


@pytest.mark.parametrize(
    ("attack", "conflict"),
    [(Bias(size=5, start=10), "A"), (Ramp(slope=-0.02), "B"), (Ramp(slope=0.035), "C")],
)
def test_each_conflict_is_named(attack, conflict):
    runs = simulate(TrainGate(), attack, [Conflict()], runs=50, horizon=60).runs
    assert runs.detected.all() and runs.diagnosis.str.contains(conflict).all()
    assert runs.diagnosis.mode()[0] == f"conflict {conflict}"


@pytest.mark.parametrize("size", [-2, 2])
def test_a_bias_on_the_oven_is_caught(size):
    results = simulate(
        ModelPlant(oven()), Bias(size=size, start=30), [Conflict(), Guard(), Residual()], runs=50
    )
    assert results.summary.detection_rate.tolist() == [1, 1, 1]
    assert not results.runs.false_alarm.any()


def test_the_observer_waits_for_an_unknown_mode():
    plant = ModelPlant(oven("corners", initial_modes=[1, 2]), mode=1)
    results = simulate(plant, None, [Conflict(), Residual(theta="certified")], runs=50, traces=1)
    before = results.traces.time < results.events.time.min()
    assert not results.runs.false_alarm.any()
    assert (results.traces["conflict.modes"].map(len) == 1 + before).all()
    assert (np.isinf(results.traces["conflict.upper.air"]) == before).all()


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize("size", [-0.331, 0.331])
def test_guard_is_certain_beyond_one_step_plus_twice_the_noise(size, kind):
    """A step is at most 0.13 m, and the noise 0.1 m."""
    plant = TrainGate(x0=(40, 1), slow_zone=(50, 75), noise_kind=kind)
    runs = simulate(plant, Bias(size=size), [Guard()], runs=500, horizon=10).runs
    assert runs.detected.all() and (runs.diagnosis == "sensor_1").all()
