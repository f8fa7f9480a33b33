"""The guarantees of guard, residual and conflict."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from attacks import Between, Bias, Pulse, Ramp
from plants import TrainGate
from testbed import NoGuarantee, Observation
from testbed.detectors import Conflict, Guard, Residual
from testbed.detectors.conflict.theorem import programs
from testbed.detectors.filter_response import Response, responses, thetas
from testbed.engine.contracts.events import NO_EVENTS
from testbed.estimation.state_bounds import earliest_samples
from testbed.estimation.steady import steady_gains
from testbed.model import Box, Polyhedron
from tests.support import ModelPlant, batch_of, oven, scalar, simulate

pytestmark = pytest.mark.slow

TRAIN = TrainGate().model()
PAPER = Conflict(theta="nominal", reach="noise_free", delta=9)


def stated(detector, model, attack, horizon=200):
    return detector.guarantee(model, attack.offset(model, horizon))


def scaled(attack, magnitude):
    key = "slope" if isinstance(attack, Ramp) else "size"
    return replace(attack, **{key: float(np.sign(getattr(attack, key)) * magnitude)})


def held_against(detector, plant, attack, horizon, factor=1.0001, runs=64):
    magnitude = stated(detector, plant.model(), attack, horizon).magnitude
    return simulate(plant, scaled(attack, factor * magnitude), [detector], runs=runs, horizon=horizon).runs


@pytest.mark.parametrize("size", [-1, 1])
def test_guard_needs_one_step_plus_twice_the_noise(size):
    assert stated(Guard(), TRAIN, Bias(size=size)).magnitude == pytest.approx(0.1 * 1.2 + 0.01 + 2 * 0.1)


def test_a_ramp_must_build_that_up_before_the_fastest_train_arrives():
    """Full command and noise: the speed is 1.2 (1 - 0.95^k)."""
    k = np.arange(1000)
    position = 0.13 * k - 2.4 * (1 - 0.95**k)
    first, second = np.argmax(position >= 45), np.argmax(position >= 75)
    assert earliest_samples(TRAIN) == {"sensor_1": first, "sensor_2": second}
    for attack, magnitude in [
        (Ramp(), 0.33 / (0.1 * first)),
        (Ramp(start=Between(low=5, high=20)), 0.33 / (0.1 * first - 20)),
        (Ramp(start=40), 0.33 / (0.1 * second - 40)),
        (Bias(rise=50), 0.33 * 50 / (0.1 * first)),
    ]:
        assert stated(Guard(), TRAIN, attack).magnitude == pytest.approx(magnitude)


def test_no_event_of_the_oven_comes_sooner_than_its_bound():
    events = simulate(ModelPlant(oven("held_corner"), x0=[19.5, 22]), runs=40, traces=40, horizon=40).events
    first, bound = events.groupby("event").time.min(), earliest_samples(oven())
    assert first["off"] == bound["off"] and first["on"] >= bound["on"] > bound["off"]


def test_guard_must_rule_out_every_transition_that_shares_the_event():
    """The second sensor looks like the first to an offset of 30 m."""
    first, second = TRAIN.transitions
    model = replace(TRAIN, transitions=[first, replace(second, event=first.event)])
    assert stated(Guard(), model, Bias()).magnitude == pytest.approx(30.33)


def test_residual_for_a_random_walk_has_a_closed_form():
    """K solves the scalar Riccati equation; theta = v + w (1 - K) / K; r = (1 - K) (e + w + v + size)."""
    w, v = 0.2, 1.0
    P = (w**2 + np.sqrt(w**4 + 4 * w**2 * v**2)) / 2
    K = P / (P + v**2)
    theta, model = v + w * (1 - K) / K, scalar(a=1, w=w, v=v, kind="corners")
    for setting, limit in [("certified", theta + v), (0.3, 0.3 + v)]:
        size = limit / (1 - K) + theta + w + v
        assert stated(Residual(theta=setting), model, Bias(start=150)).magnitude == pytest.approx(size)
        slope = stated(Residual(theta=setting), model, Ramp(start=150), 300).magnitude
        assert K * size <= slope * (1 + 1e-6) <= 1.012 * K * size


@pytest.mark.parametrize(("factor", "alarm"), [(0.985, False), (1.0001, True)])
def test_the_worst_noise_hides_a_step_up_to_the_residuals_guarantee(factor, alarm):
    detector, start = Residual(theta="certified"), 150
    size = factor * stated(detector, TRAIN, Bias(start=start / 10)).magnitude
    A, K = TRAIN.modes[0].flow.A, steady_gains(TRAIN, "certified").K[0]
    G = np.eye(2) - K
    monitor, x = detector.watch(batch_of(TRAIN)), np.zeros(2)
    for k in range(start + 1):
        weight = np.linalg.matrix_power(G @ A, start - k)[0]
        x = A @ x + [0, 0.05] - 0.01 * np.sign(weight @ G) if k else x
        y = x + 0.1 * np.sign(weight @ K if k < start else -G[0]) + [size * (k == start), 0]
        verdict = monitor.step(Observation(k / 10, y[None], np.ones((1, 1)), NO_EVENTS))
    assert (verdict.score[0] > monitor.threshold) == alarm


@pytest.mark.parametrize("attack", [Bias(), Ramp(start=Between(low=2, high=9)), Bias(start=3.5, rise=7.2)])
def test_the_response_and_theta_are_enclosed_under_switching(attack):
    model = oven("none")
    offset = attack.offset(model, 40)
    trace = simulate(ModelPlant(model), scaled(attack, 1), [Residual()], runs=8, traces=8, horizon=40).traces
    (response,) = responses(model, offset, 41)
    assert trace["mode"].nunique() == 2
    for _, run in trace[trace["attack.air"] > 0].groupby("run"):
        shift = (run["residual.estimate.air"] - run["true.air"]).to_numpy()
        low, high = response.shift[:, : len(shift), 0]
        assert np.all((low - 1e-9 <= shift) & (shift <= high + 1e-9))
    assert np.all(thetas(model, "certified")[-1] >= steady_gains(model, "certified").theta)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(0, 9), min_size=1, max_size=8), st.integers(0, 9), st.integers(0, 9))
def test_a_range_of_starts_takes_the_worst_of_a_table(table, first, more):
    response = Response(first, first + more, np.zeros((2, 5, 1)), np.zeros((2, 5, 1)))
    padded = table + table[-1:] * 30
    expected = [max(padded[first + k : first + more + k + 1]) for k in range(5)]
    assert response.largest(np.array(table)[:, None])[:, 0].tolist() == expected


def test_theorem_1_as_printed():
    """Speeds are within [-0.2, 1.2]. The robust constraint of (21) is checked by a linear program."""
    found = programs(TRAIN, TRAIN.transitions[0], 0.05, 9, "ball")
    assert found.z == pytest.approx(2 * (0.12 + 0.06) + 0.25)
    assert (found.d, found.bound) == pytest.approx((1.25, 1.5))
    ahead, sigma = np.linalg.matrix_power(TRAIN.modes[0].flow.A, 9)[0], 0.06 * (1.1**9 - 1) / 0.1
    box = [(45 + found.dual - 0.25, 45 + found.dual + 0.25), (-0.2, 1.2)]
    assert linprog(ahead, bounds=box).fun - sigma == pytest.approx(46)


@pytest.mark.parametrize("reach", ["exact", "ball", "noise_free"])
def test_a_mirrored_train_has_the_same_numbers_with_the_other_sign(reach):
    def flipped(box):
        return Box(-box.upper, -box.lower)

    mirror = replace(
        TRAIN,
        input_range=flipped(TRAIN.input_range),
        modes=[replace(mode, invariant=flipped(mode.invariant)) for mode in TRAIN.modes],
        transitions=[replace(t, guard=Polyhedron(-t.guard.H, t.guard.h)) for t in TRAIN.transitions],
    )
    ours, theirs = (programs(m, m.transitions[0], 0.05, 7, reach) for m in (TRAIN, mirror))
    assert ours == pytest.approx(theirs)
    for sign in (1, -1):
        ours = stated(Conflict(reach=reach), TRAIN, Ramp(slope=sign), 70)
        theirs = stated(Conflict(reach=reach), mirror, Ramp(slope=-sign), 70)
        assert ours.magnitude == pytest.approx(theirs.magnitude) and ours.by == theirs.by


def test_conflict_by_hand_for_a_settled_bias():
    """Noise takes at most 2 theta + 2 v. Ahead, the box must clear 46 m from 45 m. Behind, it must clear
    45 m, less 0.03 m of retreat, from two steps of 0.13 m past the sensor."""
    loss = 2 * 0.262 + 2 * 0.1
    for sign, distance in [(1, 1.0), (-1, 0.29)]:
        found = stated(Conflict(), TRAIN, Bias(size=sign, rise=10))
        assert distance + loss - 0.05 < found.magnitude < distance + loss
        assert found.promises[0].within == (0.1 if sign < 0 else 0)
    assert "z* 0.61 m, d* 1.25 m, offset 1.5 m" in " ".join(stated(PAPER, TRAIN, Ramp()).details)
    assert ["sensor_1", "position", "1.69 m", "0.976 m"] in Conflict().analysis(TRAIN)[1].table


@pytest.mark.parametrize("detector", [Guard(), Residual(), Conflict(), PAPER])
def test_no_alarm_is_missed_on_the_train(detector):
    for kind, attack in [
        ("held_corner", Bias(rise=2, start=Between(low=0, high=1))),
        ("held_corner", Bias(size=-1, start=1)),
        ("corners", Bias(signal="sensors")),
        ("corners", Ramp(slope=-1)),
    ]:
        runs = held_against(detector, TrainGate(x0=(40, 1), noise_kind=kind), attack, horizon=8)
        assert runs.alarm_due.notna().sum() >= 16, attack
        assert not runs.guarantee_violated.any(), attack


@pytest.mark.parametrize("detector", [Guard(), Residual(), Conflict()])
def test_no_alarm_is_missed_on_the_oven(detector):
    for kind, attack in [
        ("held_corner", Bias()),
        ("corners", Bias(size=-1, start=Between(low=1, high=20))),
        ("held_corner", Ramp(slope=-1, start=2.5)),
    ]:
        runs = held_against(detector, ModelPlant(oven(kind), x0=[18.5, 22]), attack, horizon=70)
        assert runs.alarm_due.notna().all() and not runs.guarantee_violated.any(), attack


@pytest.mark.parametrize("detector", [Residual(), Conflict()])
@pytest.mark.parametrize("attack", [Bias(signal="target_speed", size=-1, start=1), Pulse(start=3)])
def test_actuators_and_pulses(detector, attack):
    runs = held_against(detector, TrainGate(noise_kind="held_corner"), attack, horizon=10)
    assert runs.alarm_due.notna().all() and not runs.guarantee_violated.any()


@pytest.mark.parametrize(
    ("detector", "size", "plant"),
    [
        (Guard(), -0.328, TrainGate(x0=(44.999 - 50 * 0.13, 1.2), slow_zone=(50, 75))),
        (Conflict(), 1.3, TrainGate(x0=(38, 1))),
        (Conflict(reach="ball"), 1.45, TrainGate(x0=(38, 1))),
        (PAPER, 1.0, TrainGate(x0=(38, 1))),
    ],
)
def test_held_noise_hides_most_of_the_guaranteed_offset_at_the_sensor(detector, size, plant):
    """The first train passes the sensor by all but 1 mm of the longest step."""
    plant, attack = replace(plant, noise_kind="held_corner"), Bias(size=size, rise=3)
    assert 0.59 < abs(size) / stated(detector, plant.model(), attack, 20).magnitude < 1
    results = simulate(plant, attack, [detector], runs=64, traces=64, horizon=20)
    passed = results.events.set_index("run").time
    assert (~(results.runs.first_alarm[passed.index] < passed + 0.15)).any()


@pytest.mark.parametrize(
    ("detector", "model", "attack", "reason"),
    [
        (Guard(), TRAIN, Bias(signal="target_speed"), "actuator"),
        (Guard(), TRAIN, Bias(end=20), "no observable event can happen"),
        (Residual(), oven(initial_modes=[1, 2]), Bias(), "wait for an event"),
        (Residual(), TRAIN, Ramp(duration=0.1), "no residual"),
    ],
)
def test_what_cannot_be_proved_is_refused(detector, model, attack, reason):
    with pytest.raises(NoGuarantee, match=reason):
        stated(detector, model, attack)
