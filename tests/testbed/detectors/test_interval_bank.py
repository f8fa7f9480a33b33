from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import plants
from attacks import Bias, Breaker, Combined, Policy
from plants import PowerGrid
from testbed import ConfigError, DiscreteSimulation, Link, NotApplicable
from testbed.detectors import IntervalBank
from testbed.detectors.interval_bank.analysis import contraction, width_limits
from testbed.detectors.interval_bank.learning import Prior, forget, learn, policy_bounds
from testbed.detectors.interval_bank.observers import ANY_ATTACK, NO_ATTACK, POLICY
from testbed.detectors.interval_bank.propagation import Scratch, propagate
from testbed.detectors.interval_bank.system import system
from testbed.jit import kernel
from testbed.kernels.lanes import WIDTH, lanes
from testbed.model import AffineMap, Box, Channel, LureMap, Mode, Model, Noise, Parameter, Signal
from tests.support import ModelPlant, batch_of, oven, scalar, simulate

pytestmark = pytest.mark.slow

KINDS = ["cut_gaussian", "corners", "held_corner"]


class LurePlant(ModelPlant):
    def simulation(self, batch):
        return DiscreteSimulation(batch, self._x0, self._mode)


def pendulum(kind):
    """Two lengths, a start at a corner of the first box, and no sensor for the speed."""
    modes = [
        Mode(number, "", LureMap([[1, 0.02], [0, 0.96]], [[0], [0.02]], G=[[0], [-g]], H=[[1, 0]]), anywhere)
        for number, g, anywhere in ((1, 0.1, Box.everywhere(2)), (2, 0.2, Box.everywhere(2)))
    ]
    model = Model(
        period=0.02,
        states=[Signal("angle"), Signal("speed")],
        sensors=[Signal("angle")],
        inputs=[Signal("torque")],
        input_range=Box.around([0.5]),
        C=[[1, 0]],
        modes=modes,
        initial=Box([1.5, 0], [2, 0.2]),
        initial_modes=[1, 2],
        process_noise=Noise([1e-4, 1e-3], kind),
        sensor_noise=Noise([0.01], kind),
        channels=[Channel("angle", "torque")],
    )
    return LurePlant(model, [2, 0], 2)


def watch(plant, attack=None, runs=5, horizon=5.0, links=None, batch=None, **keys):
    options = {"runs": runs, "traces": runs, "horizon": horizon, "links": links or {}, "batch": batch}
    results = simulate(plant, attack, {"b": IntervalBank(**keys)}, **options)
    assert (results.runs.status == "ok").all(), results.runs.error[0]
    assert results.summary.false_alarm_rate[0] == 0
    return results.runs, results.traces.dropna(subset="b.modes")


def assert_sound(trace):
    signals = [column.removeprefix("b.lower.") for column in trace if column.startswith("b.lower.")]
    assert signals and len(trace)
    for x in signals:
        truth = trace[f"true.{x}" if f"true.{x}" in trace else f"attack.{x}"]
        assert truth.between(trace[f"b.lower.{x}"], trace[f"b.upper.{x}"]).all(), x
    assert all(mode in modes for mode, modes in zip(trace["mode"], trace["b.modes"], strict=True))


def widths(trace, signal):
    return (
        trace.filter(like=f"b.upper.{signal}").to_numpy() - trace.filter(like=f"b.lower.{signal}").to_numpy()
    )


def modes_after(trace, time):
    return {tuple(modes) for modes in trace.loc[trace.time >= time, "b.modes"]}


@pytest.mark.parametrize("mode", range(1, 6))
@pytest.mark.parametrize(("kind", "angle"), [("uniform", 0.07), ("cut_gaussian", 0.2)])
def test_the_published_policy_leaves_the_true_mode_and_narrow_bounds(mode, kind, angle):
    """A cut Gaussian is seldom near its bound, so there the angle need only beat its sensor."""
    runs, trace = watch(PowerGrid(mode=mode, noise_kind=kind), Policy(), runs=2, horizon=15.0)
    assert_sound(trace)
    assert modes_after(trace, 3.0) == {(mode,)}
    assert widths(trace, "angle").mean() < angle
    assert max(widths(trace, "frequency").mean(), widths(trace, "power").mean()) < 0.4
    assert set(runs.diagnosis) == set(trace["b.diagnosis"].dropna()) == {"false data"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("attack", [None, Policy()], ids=["honest", "policy"])
@pytest.mark.parametrize(
    "grid",
    [
        {},
        {"areas": 4, "ties": [(1, 2), (2, 3), (3, 4)], "inertia": (1, 2, 0.5, 1), "mode": 3},
        {"areas": 2, "x0": (4.9, 7.0)},  # beyond the first samples
    ],
    ids=["ring", "chain", "far"],
)
def test_the_truth_stays_inside_on_any_grid(kind, attack, grid):
    assert_sound(watch(PowerGrid(noise_kind=kind, **grid), attack, runs=10, horizon=2.0)[1])


@pytest.mark.parametrize("attack", [None, Policy()], ids=["honest", "policy"])
def test_bad_links_and_a_start_at_a_corner_leave_it_sound(attack):
    grid = PowerGrid(noise_kind="corners")
    plant = LurePlant(grid.model(), grid.model().initial.upper, 4)
    links = {"sensors": Link(loss=0.4, delay=0.02, jitter=0.03, quantum=0.05)}
    assert_sound(watch(plant, attack, links=links, horizon=3.0)[1])


def test_without_noise_rounding_raises_no_alarm():
    assert_sound(watch(PowerGrid(noise=0, process_noise=0), Policy(), runs=1)[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_pendulum_shows_its_length_and_a_policy_on_its_torque(kind):
    keys = {"policy": "tanh", "gain": 4.0, "lipschitz": 4.0, "samples": 2000}
    for attack in (None, Policy(function="tanh", gain=4.0)):
        runs, trace = watch(pendulum(kind), attack, horizon=1.5, **keys)
        assert_sound(trace)
        assert all(2 in modes for modes in modes_after(trace, 0))
        if attack is None:
            assert modes_after(trace, 1.5) == {(2,)}
        else:
            assert runs.detected.all()


@pytest.mark.parametrize("kind", KINDS)
def test_affine_modes_with_sensors_that_mix_the_states(kind):
    """From an unbounded box, only the pseudo-inverse bounds x: by half of each sensor's width."""
    sensors = {"sensors": [Signal("sum"), Signal("gap")], "sensor_noise": Noise([0.1, 0.1], kind)}
    model = oven(
        kind, transitions=[], initial_modes=[1, 2], initial=Box.everywhere(2), C=[[1, 1], [1, -1]], **sensors
    )
    trace = watch(ModelPlant(model, [19, 20], 2), horizon=30.0)[1]
    assert_sound(trace)
    assert widths(trace, "")[0] == pytest.approx([0.2, 0.2])
    assert modes_after(trace, 1) == {(2,)}


@pytest.mark.parametrize(("a", "fits"), [(0.5, True), (0.7, True), (0.9, False)])
def test_a_parameter_may_lie_anywhere_in_its_interval(a, fits):
    truth = scalar(a, w=0.01, v=0.01, kind="corners", x0=5.0)
    flow = AffineMap([[0.0]], terms={"a": AffineMap([[1.0]])})
    model = replace(
        truth, modes=[Mode(1, "", flow, Box.everywhere(1))], parameters=[Parameter("a", 0.5, 0.7)]
    )

    class Uncertain(IntervalBank):
        def watch(self, batch):
            return super().watch(replace(batch, model=model))

    results = simulate(ModelPlant(truth), None, {"b": Uncertain()}, runs=5, horizon=20.0)
    assert list(results.runs.false_alarm) == [not fits] * 5


@pytest.mark.parametrize(("breaker", "mode"), [({"node": 1}, 2), ({"line": (1, 2)}, 6)])
def test_a_breaker_is_an_alarm_a_restart_and_a_named_mode(breaker, mode):
    runs, trace = watch(PowerGrid(), Breaker(start=0.5, **breaker))
    assert (runs.delay < 0.5).all() and set(runs.diagnosis) == {f"mode {mode}"}
    alarmed = trace[trace["b.alarm"]]
    assert_sound(alarmed)
    assert all(len(modes) == 8 for modes in alarmed.groupby("run")["b.modes"].first())


@pytest.mark.parametrize(
    ("alarm", "expected"),
    [
        ("data", ["false data", None, "false data"]),
        ("mode", [None, "mode 3", "false data, mode 3"]),
        ("both", ["false data", "mode 3", "false data"]),
    ],
)
def test_a_key_chooses_what_counts(alarm, expected):
    breaker = Breaker(node=2, start=1.0)
    for attack, diagnosis in zip(
        [Policy(), breaker, Combined(parts=[Policy(), breaker])], expected, strict=True
    ):
        runs, _ = watch(PowerGrid(), attack, runs=2, horizon=6.0, alarm=alarm)
        assert list(runs.detected) == [diagnosis is not None] * 2
        assert diagnosis is None or set(runs.diagnosis) == {diagnosis}


@pytest.mark.parametrize("attack", [Policy(start=2.0), Policy(gain=-1.0), Policy(function="square")])
def test_an_unexpected_policy_is_false_data_and_the_bounds_recover(attack):
    runs, trace = watch(PowerGrid(), attack, horizon=4.0)
    assert set(runs.diagnosis) == set(trace["b.diagnosis"].dropna()) == {"false data"}
    assert_sound(trace[trace.time > 3.5])
    assert widths(trace, "frequency").max() < 5


@pytest.mark.parametrize(
    "attack",
    [
        Bias(signal="angle_1", size=0.5, start=1.0),
        Bias(signal="angle_1", size=1e300, start=1.0),
        Policy(function=lambda x: x * np.inf, signal="angle_2", start=1.0),
    ],
)
def test_false_data_off_the_channels_voids_the_estimate(attack):
    runs, trace = watch(PowerGrid(), attack, horizon=1.5)
    assert (runs.delay == 0).all() and set(runs.diagnosis) == {"false data"}
    assert np.isfinite(runs.score).all()
    assert_sound(trace)


def test_learning_narrows_the_bounds_and_both_keep_their_limits():
    plant = PowerGrid(noise_kind="none")  # the least that a sample can tell
    free, learnt = (watch(plant, Policy(), runs=1, horizon=8.0, learning=on)[1] for on in (False, True))
    assert_sound(free)
    assert widths(learnt, "power").mean() < widths(free, "power").mean()
    limits = width_limits(system(plant.model()), 0, ANY_ATTACK)
    assert widths(free[free.time > 7], "frequency").max() <= limits[3:].min()


@kernel
def propagate_first_lane(dynamics, outputs, q, scratch, lower, upper, u, y, substitute, used):
    propagate(dynamics, outputs, q, lanes(lower), lanes(upper), lanes(u), lanes(y), substitute, scratch, used)


def propagated(plant, q, lower, upper, u):
    given = [np.outer(values, np.ones(WIDTH)) for values in (lower, upper, u, [0.0])]
    propagate_first_lane(*plant[:2], q, Scratch.of(plant.dynamics), *given, True, 1)
    return given[0][:, 0], given[1][:, 0]


def test_lanes_do_not_affect_each_other_when_values_are_lost():
    keys = {"runs": WIDTH + 3, "horizon": 0.4, "links": {"sensors": Link(loss=0.3)}}
    whole, parts = (watch(PowerGrid(), Policy(), batch=size, **keys) for size in (WIDTH + 3, 2))
    pd.testing.assert_frame_equal(whole[1], parts[1], check_exact=True)


def test_the_score_is_graded_and_rows_do_not_depend_on_the_batch():
    whole, single = (watch(PowerGrid(), Breaker(start=0.5), horizon=1.0, batch=size) for size in (5, 1))
    pd.testing.assert_frame_equal(whole[1], single[1], check_exact=True)
    calm, noisy = (watch(PowerGrid(noise_kind=kind), horizon=1.0)[0].score for kind in ("none", "uniform"))
    assert calm.max() < noisy.min() and noisy.max() <= 1 < whole[0].score.min()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from([0.01, 0.5, 5.0]))
def test_propagation_holds_every_successor(seed, radius):
    rng = np.random.default_rng(seed)
    A, B, c, G, H = (rng.normal(size=(2, *shape)) for shape in [(2, 2), (2, 1), (2,), (2, 2), (2, 2)])
    flows = [LureMap(A[q], B[q], c[q], G=G[q], H=H[q], phi=["sin", "tanh"]) for q in range(2)]
    modes = [Mode(q + 1, "", flow, Box.everywhere(2)) for q, flow in enumerate(flows)]
    plant = system(replace(pendulum("none").model(), modes=modes))
    box, u = Box.around(rng.normal(0, 3, 3), radius * rng.random(3)), rng.normal(size=1)
    z = box.center + box.radius * np.clip(rng.normal(0, 1, (300, 3)), -1, 1)
    for q, covered in ((0, flows[:1]), (2, flows)):
        lower, upper = propagated(plant, q, box.lower, box.upper, u)
        following = np.vstack([flow.step(z[:, :2], u + z[:, 2:]) for flow in covered])
        assert np.all(
            (lower[:2] + plant.dynamics.w <= following) & (following <= upper[:2] - plant.dynamics.w)
        )


def test_corollary_1_sees_terms_cancel():
    """x - sin x rises, so its range is that of its ends; term by term it would be [-0.48, 0.5]."""
    flow = LureMap([[1]], G=[[-1]], H=[[1]])
    plant = system(replace(scalar(), modes=[Mode(1, "", flow, Box.everywhere(1))]))
    lower, upper = propagated(plant, 0, [0.0], [0.5], [])
    assert [*lower, *upper] == pytest.approx([0, 0.5 - np.sin(0.5)], abs=1e-9)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from([0, 2, 30]))
def test_learnt_bounds_hold_the_policy_and_match_the_cones(seed, samples):
    rng, knots = np.random.default_rng(seed), np.linspace(-5, 5, samples)
    prior, memory = Prior(knots * np.sin(knots), 5.0, 4.0), np.empty((1, 16, 2, 2))
    forget(memory)
    x = np.linspace(*np.sort(rng.uniform(-5, 5, 2)), 2000)
    cones = 4 * abs(x[:, None] - knots)
    below = (prior.values - cones).max(axis=1, initial=-np.inf).min()
    above = (prior.values + cones).min(axis=1, initial=np.inf).max()
    assert policy_bounds(prior, memory[0], x[0], x[-1], 16) == pytest.approx((below, above), abs=0.02)
    for at in rng.uniform(-4.9, 4.9, 100):
        learn(prior, memory[0], at, at + 0.05, at * np.sin(at), at * np.sin(at))
    for point in x[::100]:
        low, high = policy_bounds(prior, memory[0], point, point, 16)
        assert low <= point * np.sin(point) <= high < low + 10


def test_the_analysis_of_the_grid_matches_its_closed_forms():
    """With y - f - v for d, a frequency's width gains 0.01 (0.2 + 0.2 + 2 x 1.5 x 0.4) per step, from the
    two noises and the two lines, and loses 2%."""
    model = PowerGrid().model()
    plant = system(model)
    assert contraction(plant, 0) == pytest.approx(np.hypot(0.99, 0.01))
    assert width_limits(plant, 0, NO_ATTACK) == pytest.approx([0.2] * 6)
    assert width_limits(plant, 0, POLICY) == pytest.approx([0.2] * 3 + [0.8] * 3)
    stability, _, detectability = IntervalBank().analysis(model)
    assert "holds in every mode" in stability.statement and "does not hold" in detectability.statement
    assert "does not apply" in IntervalBank(learning=False).analysis(model)[0].statement


def test_the_analysis_says_when_stability_fails():
    stability, limits = IntervalBank().analysis(replace(scalar(a=1.1, w=0.1), C=[[0.0]]))
    assert "does not hold in mode 1" in stability.statement and limits.table[1] == ["x", "no bound"]


@pytest.mark.parametrize(("name", "horizon"), [("TrainGate", 60.0), ("MassSpring", 5.0)])
def test_the_train_and_the_springs_stay_inside(name, horizon):
    assert_sound(watch(getattr(plants, name)(noise_kind="corners"), runs=3, horizon=horizon)[1])


@pytest.mark.parametrize("name", ["Sewer", "SwitchingServer", "TJunction"])
def test_the_other_plants_are_refused(name):
    with pytest.raises(NotApplicable):
        IntervalBank().watch(batch_of(getattr(plants, name)().model()))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lipschitz": 3.0}, "lipschitz: should be above 3.6"),
        ({"samples": 1}, "samples: should be 0"),
        ({"policy": np.sum}, "policy: should return one finite value"),
        ({"alarm": "mode"}, "more than one mode"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        IntervalBank(**keys).watch(batch_of(scalar()))
