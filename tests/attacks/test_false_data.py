"""Policy, eigenvector, covert and under-threshold attacks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import chi2

from attacks import (
    Between,
    Bias,
    Covert,
    Eigenvector,
    Policy,
    Ramp,
    UnderThreshold,
    eigenvector_attackability,
)
from attacks.policy import FUNCTIONS
from plants import MassSpring, PowerGrid, TJunction, TrainGate
from testbed import ConfigError, Link, NotApplicable
from testbed.detectors import Chi2, Cusum, Guard, Residual
from testbed.detectors.interval_bank.policies import POLICIES
from testbed.model import AffineMap, Box, Mode, Noise, Reset, Signal
from tests.support import ModelPlant, oven, scalar, simulate

pytestmark = pytest.mark.slow

TESTS = {"residual": Residual, "chi2": Chi2, "cusum": Cusum}


def linear(A, C=None):
    n = len(A)
    C = np.eye(n) if C is None else np.array(C, dtype=float)
    return replace(
        scalar(),
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal(f"y{i}") for i in range(len(C))],
        C=C,
        D=[],
        modes=[Mode(1, "", AffineMap(A), Box.everywhere(n))],
        initial=Box.around(np.zeros(n)),
        process_noise=Noise([0.01] * n),
        sensor_noise=Noise([0.1] * len(C)),
    )


def boosted_oven(**changes):
    """The oven with an actuator on its heater."""
    model = oven()
    modes = [replace(m, flow=AffineMap(m.flow.A, [[0.0], [1.0]], m.flow.c)) for m in model.modes]
    return replace(model, modes=modes, inputs=[Signal("boost")], input_range=Box([0], [0]), **changes)


def paired(plant, attack, detectors=None, runs=4, **options):
    """The traces of the same runs with and without the attack."""
    return [simulate(plant, a, detectors, runs=runs, traces=runs, **options).traces for a in (attack, None)]


def test_the_policy_adds_theta_sin_theta_to_each_area():
    trace = simulate(PowerGrid(), Policy(start=0.1, end=0.4), runs=1, horizon=0.5).traces
    active = (trace.time >= 0.1) & (trace.time < 0.4)
    for area in "123":
        theta = trace[f"true.angle_{area}"]
        for signal in ("frequency", "power"):
            assert np.allclose(trace[f"attack.{signal}_{area}"], active * theta * np.sin(theta), atol=1e-14)
        assert not trace[f"attack.angle_{area}"].any()


@pytest.mark.parametrize(("function", "f"), [("tanh", np.tanh), (np.cos, np.cos)])
def test_a_policy_goes_from_any_state_to_any_signal(function, f):
    attack = Policy(function=function, gain=-2, state="speed", signal=["position", "target_speed"])
    trace = simulate(TrainGate(), attack, runs=1, horizon=3).traces
    for signal in attack.signal:
        assert np.allclose(trace[f"attack.{signal}"], -2 * f(trace["true.speed"]))


@pytest.mark.parametrize("name", FUNCTIONS | POLICIES)
@pytest.mark.parametrize("reach", [0.2, 1.0, 5.0, 30.0])
def test_lipschitz_constants_bound_the_slopes(name, reach):
    x = np.linspace(-reach, reach, 4001)
    assert np.array_equal(FUNCTIONS[name](x), POLICIES[name].value(x))
    steepest = np.abs(np.diff(FUNCTIONS[name](x)) / np.diff(x)).max()
    assert steepest - 1e-9 <= POLICIES[name].lipschitz(reach) < 1.5 * steepest


def test_on_the_train_the_eigenvector_attack_is_the_papers_ramp():
    options = {"detectors": [Residual()], "runs": 20}
    results = simulate(TrainGate(), Eigenvector(), **options)
    assert np.allclose(results.traces["attack.position"], 0.02 * results.traces.time)
    assert not results.traces["attack.speed"].any()
    assert not results.runs.detected.any()
    assert results.runs.unsafe_at.notna().all() and results.attack_free.unsafe_at.isna().all()
    assert simulate(TrainGate(), Ramp(signal="speed"), **options).runs.detected.all()
    assert simulate(TrainGate(), Bias(size=2, start=50), **options).runs.detected.all()


TURN = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
SKEW = np.array([[1.0, 0.3, -0.2], [0.4, 1.0, 0.1], [0.2, -0.5, 1.0]])
JORDAN = SKEW @ (np.eye(3) + 0.1 * np.eye(3, k=1)) @ np.linalg.inv(SKEW)


@pytest.mark.parametrize(
    ("A", "factor"),
    [
        ([[1.02, 0.1], [0, 0.5]], 1.02),
        ([[-1.0, 0.1], [0, 0.5]], -1),
        (TURN, np.exp(0.3j)),
        (1.01 * TURN, 1.01 * np.exp(0.3j)),
        (JORDAN, 1),
    ],
)
def test_the_offset_grows_while_the_residual_stays_bounded(A, factor):
    model = linear(A)
    assert eigenvector_attackability(model).factor == pytest.approx(factor, abs=1e-9)
    attacked, free = paired(ModelPlant(model), Eigenvector(start=9.5), [Residual()], horizon=600)
    shift = (attacked["residual.score"] - free["residual.score"]).abs()
    offset = attacked.filter(like="attack.").abs().max(axis=1)
    early = attacked.time < 200
    assert offset.max() > max(1.0, 2.9 * offset[early].max())
    assert 0 < shift.max() < min(0.03, 1.2 * shift[early].max())
    assert not attacked["residual.alarm"].any()


def test_attackability_names_what_is_missing():
    train = TrainGate().model()
    assert eigenvector_attackability(train, "position").signals == {"position": 1}
    for model, sensors, reason in [
        (train, "speed", "also shows on position"),
        (oven(), None, "marginally stable or unstable"),
        (linear(np.diag([1, 0.5]), [[0, 1]]), None, "a sensor that shows"),
        (linear(np.diag([0.99999, 0.5])), None, "marginally stable or unstable"),
        (PowerGrid().model(), ["angle_1", "angle_2"], "also shows on angle_3"),
    ]:
        found = eigenvector_attackability(model, sensors)
        assert not found and reason in found.reason
    with pytest.raises(NotApplicable, match="also shows on position"):
        simulate(TrainGate(), Eigenvector(signal="speed"), runs=1)
    reset = [replace(t, reset=Reset(np.diag([0, 1]), [0, 0])) for t in train.transitions]
    assert "reset" in eigenvector_attackability(replace(train, transitions=reset)).reason


def test_a_repeated_eigenvalue_offers_the_direction_that_avoids_honest_sensors():
    found = eigenvector_attackability(linear(np.eye(2), [[1, 0], [1, 1]]), "y0")
    assert list(found.state.values()) == pytest.approx([1, -1])


def test_the_grid_cannot_tell_a_common_shift_of_its_angles():
    assert eigenvector_attackability(PowerGrid().model()).signals == pytest.approx(
        {f"angle_{i}": 1 for i in "123"}
    )


@pytest.mark.parametrize("links", [{}, {"sensors": Link(loss=0.2, delay=0.2), "actuators": Link(loss=0.3)}])
def test_covert_leaves_the_trains_measurements_as_they_were(links):
    detectors = [Residual(), Chi2(), Cusum()]
    attacked, free = paired(TrainGate(), Covert(size=0.2, start=5), detectors, horizon=60, links=links)
    columns = ["measured.position", "measured.speed", "residual.score", "chi2.score", "cusum.score"]
    assert np.allclose(attacked[columns], free[columns], atol=1e-7, equal_nan=True)
    assert (attacked["true.position"] - free["true.position"]).max() == pytest.approx(0.2 * (55 - 2))


def test_covert_is_caught_without_its_cover_at_its_end_and_at_a_guard():
    def caught(attack, detector):
        return simulate(TrainGate(), attack, [detector], runs=10, horizon=60).runs

    assert caught(Bias(signal="target_speed", size=0.2), Residual()).detected.all()
    assert caught(Covert(size=0.2, sensors="speed"), Residual()).detected.all()
    assert (caught(Covert(size=0.2, end=20), Residual()).first_alarm == 20).all()
    assert caught(Covert(size=0.2), Guard()).detected.all()


@pytest.mark.parametrize("reset", [None, Reset(np.diag([1, 0.5]), [0, 1])])
def test_covert_follows_switches_and_resets(reset):
    """Without noise, the sensors show the model's own path through the true modes."""
    transitions = [replace(t, reset=reset) for t in oven().transitions]
    quiet = {"process_noise": Noise([0, 0]), "sensor_noise": Noise([0])}
    model = boosted_oven(transitions=transitions, **quiet)
    trace = simulate(ModelPlant(model), Covert(size=2, start=3), runs=1).traces
    x, modes = model.initial.center, trace["mode"].to_numpy()
    assert np.count_nonzero(np.diff(modes)) > 3
    for k in range(1, len(trace)):
        flow = model.modes[modes[k - 1] - 1].flow
        x = flow.A @ x + flow.c
        x = reset.A @ x + reset.c if reset and modes[k] != modes[k - 1] else x
        assert trace["measured.air"][k] == pytest.approx(x[0], abs=1e-10)
    assert trace["attack.air"].abs().max() > 2


def test_covert_hides_from_the_ovens_filters():
    plant, options = ModelPlant(boosted_oven()), {"detectors": [Residual(), Chi2(alpha=1e-7)], "runs": 20}
    assert not simulate(plant, Covert(size=3), **options).runs.detected.any()
    assert simulate(plant, Bias(signal="boost", size=3), **options).runs.detected.all()


def test_covert_refuses_a_plant_whose_sensors_do_not_read_the_state():
    with pytest.raises(NotApplicable, match="a sensor that reads the state"):
        simulate(TJunction(), Covert(), runs=1)


def test_covert_is_exact_on_the_nonlinear_grid():
    attacked, free = paired(PowerGrid(mode=2), Covert(signal="power_2", start=0.2), runs=2, horizon=3)
    assert np.allclose(attacked.filter(like="measured."), free.filter(like="measured."), atol=1e-10)
    assert (attacked["true.angle_2"] - free["true.angle_2"]).max() > 0.5


def test_covert_follows_a_continuous_flow_through_switches_between_samples():
    plant = MassSpring(noise=0, intervals=(0.1, 0.25), hysteresis=0.001)
    results = simulate(plant, Covert(size=0.3), runs=1, horizon=8)
    model, trace = plant.model(), results.traces
    middle = {p.name: (p.low + p.high) / 2 for p in model.parameters}
    switches = dict(zip(results.events.time, results.events["mode"], strict=True))
    assert len(switches) >= 3
    x, mode, now, shown = np.array(plant.x0), 0, 0.0, {}
    for time in sorted({*trace.time[1:], *switches}):
        A = model.modes[mode].flow.at(middle).A
        x = solve_ivp(lambda t, x, A=A: A @ x, (now, time), x, rtol=1e-11, atol=1e-13).y[:, -1]
        mode, now, shown[time] = switches.get(time, mode), time, x[0]
    assert np.allclose(trace["measured.y1"][1:], [shown[t] for t in trace.time[1:]], atol=1e-8)
    assert trace["attack.y1"].abs().max() > 0.3


@pytest.mark.parametrize(
    ("keys", "offsets"),
    [
        ({"detector": "residual", "theta": 1}, [4, 4, 4]),
        ({"detector": "chi2", "alpha": 0.01}, [chi2.isf(0.01, 1) ** 0.5] * 3),
        ({"detector": "cusum", "k": 0.4, "h": 5}, [5.4, 0.4, 0.4]),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_under_threshold_on_white_noise_has_the_closed_form(keys, offsets, sign):
    model = replace(scalar(w=1e-6), initial=Box.around([0.0]))
    attack = UnderThreshold(margin=1, direction=sign, **keys)
    trace = simulate(ModelPlant(model), attack, runs=1, horizon=2).traces
    assert trace["measured.y"].tolist() == pytest.approx([sign * a for a in offsets], rel=1e-6)


@pytest.mark.parametrize("name", TESTS)
@pytest.mark.parametrize("kind", ["cut_gaussian", "corners", "held_corner"])
@pytest.mark.parametrize(
    "plant", [lambda kind: TrainGate(noise_kind=kind), lambda kind: ModelPlant(oven(kind))]
)
def test_under_threshold_is_tight(name, kind, plant):
    def detected(margin):
        attack = UnderThreshold(detector=name, margin=margin)
        return simulate(plant(kind), attack, [TESTS[name]()], runs=8, horizon=50, traces=0).runs.detected

    assert not detected(1).any()
    assert detected(1.001).all()


@pytest.mark.parametrize("name", TESTS)
def test_under_threshold_on_one_sensor_misleads_the_train_where_a_bias_is_caught(name):
    options = {"detectors": [TESTS[name]()], "runs": 10, "horizon": 60, "traces": 10}
    attack = UnderThreshold(detector=name, signal="position", start=5)
    results, free = simulate(TrainGate(), attack, **options), simulate(TrainGate(), None, **options)
    assert not results.runs.detected.any() and not results.traces["attack.speed"].any()
    last = results.traces.time == 60
    assert (free.traces["true.position"] - results.traces["true.position"])[last].min() > 0.5
    size = results.traces["attack.position"][last].min()
    assert simulate(TrainGate(), Bias(size=size, start=5), **options).runs.detected.all()


def test_an_honest_sensor_can_give_the_attack_away_unless_it_is_limited():
    def detected(**keys):
        attack = UnderThreshold(signal="speed", start=5, **keys)
        return simulate(TrainGate(), attack, [Residual()], runs=10, horizon=40).runs.detected

    assert detected().all()
    assert not detected(limit=0.01).any()


def test_under_threshold_copes_with_late_sensors_and_any_actuator_link():
    links = {"sensors": Link(delay=0.2, jitter=0.3), "actuators": Link(loss=0.5, delay=0.3, quantum=0.3)}
    attack = UnderThreshold(detector="chi2", margin=0.5, direction=[1, 0])
    trace = simulate(TrainGate(), attack, [Chi2()], runs=3, horizon=50, links=links).traces
    assert np.allclose(trace["chi2.score"].dropna(), 0.5 * chi2.isf(1e-5, 2))
    with pytest.raises(NotApplicable, match="link of speed"):
        simulate(TrainGate(), attack, runs=1, links={"speed": Link(loss=0.1)})


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        (lambda: UnderThreshold(h=3), "h: is a key of cusum"),
        (lambda: UnderThreshold(detector="chi2", alpha=2), "alpha"),
        (lambda: UnderThreshold(direction=0), "direction"),
        (lambda: UnderThreshold(direction=[1, 2, 3]), "attack.direction"),
        (lambda: Covert(signal="speed"), "attack.signal: unknown actuator"),
        (lambda: Eigenvector(signal="target_speed"), "attack.signal: unknown sensor"),
        (lambda: Policy(function="__import__('os')"), "function"),
        (lambda: Policy(function=np.sum), "attack.function"),
        (lambda: Policy(state="angle"), "attack.state"),
    ],
)
def test_bad_settings_name_their_key(attack, message):
    with pytest.raises(ConfigError, match=message):
        simulate(TrainGate(), attack(), runs=1)


@pytest.mark.parametrize(
    ("plant", "kind", "keys"),
    [
        (PowerGrid(), Policy, {"gain": Between(low=0.5, high=1)}),
        (PowerGrid(), Covert, {}),
        (MassSpring(params="uniform", hysteresis=0.001), Covert, {"size": Between(low=0.1, high=0.3)}),
        (ModelPlant(boosted_oven()), Covert, {}),
        (ModelPlant(linear(1.01 * TURN)), Eigenvector, {"slope": Between(low=-1, high=1)}),
        (ModelPlant(oven()), UnderThreshold, {"margin": Between(low=0.5, high=1)}),
        (TrainGate(), UnderThreshold, {"detector": "cusum", "signal": "position"}),
    ],
)
def test_rows_do_not_depend_on_the_batch(plant, kind, keys):
    period = plant.model().period
    attack = kind(start=Between(low=0, high=30 * period), duration=20 * period, **keys)
    whole, split = (simulate(plant, attack, runs=5, traces=5, horizon=60 * period, batch=b) for b in (5, 2))
    pd.testing.assert_frame_equal(whole.traces, split.traces, check_exact=True)
    elapsed = whole.traces.time - whole.traces.run.map(whole.runs.set_index("run").attack_start)
    acting = whole.traces.filter(like="attack.").any(axis=1)
    assert acting.any() and elapsed[acting].between(0, 20 * period).all()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([1.0, -1.0, 1.3]))
def test_a_planted_eigenvector_needs_exactly_the_sensors_that_show_it(seed, n, value):
    rng = np.random.default_rng(seed)
    V = np.eye(n) + rng.uniform(-0.2, 0.2, (n, n))
    V[-1, 0] = 0
    model = linear(V @ np.diag([value, *rng.uniform(-0.9, 0.9, n - 1)]) @ np.linalg.inv(V))
    sensors = [signal.name for signal in model.sensors]
    assert list(eigenvector_attackability(model, sensors[:-1]).state.values()) == pytest.approx(
        V[:, 0] / V[0, 0], abs=1e-9
    )
    assert not eigenvector_attackability(model, sensors[1:])
