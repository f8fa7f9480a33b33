"""Nonlinear and timed plants from plain data, against solve_ivp and closed forms."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import testbed
from attacks import Bias, BlockMode, ForceMode
from experiments.analysis import analyze
from plants import AffinePlant
from testbed import ConfigError, NotApplicable
from testbed.detectors import Chi2, Conflict, Parity, Residual
from testbed.estimation.linearisation import Linearisation
from testbed.search.trial import Depth
from tests.support import batch_of, simulate

slow = pytest.mark.slow


def plant(dynamics, x0, period=0.5, time="continuous", **keys):
    return AffinePlant(time=time, period=period, states=list(dynamics), dynamics=dynamics, x0=x0, **keys)


def switch(guard=None, source="a", target="b", **keys):
    return {"from": source, "to": target, "guard": guard, **keys}


def followed(plant, samples, runs=1):
    """The simulation, the first run's states, and the times of all events."""
    truth = plant.simulation(batch_of(model := plant.model(), runs))
    states = [truth.state[0].copy()]
    for k in range(samples):
        truth.advance(*map(model.sampling.time, (k, k + 1)), np.tile(model.input_range.center, (runs, 1)))
        states.append(truth.state[0].copy())
    return truth, np.array(states), truth.collect()[0].time


def reference(f, x0, times, method="DOP853", **options):
    return solve_ivp(
        lambda t, x: f(*x), times[[0, -1]], x0, method, times, **{"rtol": 1e-12, "atol": 1e-14} | options
    )


def reacting(c, T):
    rate = 7.2e10 * np.exp(-8750 / T) * c
    return [1 - c - rate, 350 - T + 209 * rate + 2.09 * (305 - T)]


PENDULUM = {"a": "w", "w": "-9.81*sin(a) - 0.1*w*abs(w)"}
RATE = "7.2e10*exp(-8750/T)*c"
FLOWS = {
    "pendulum": (PENDULUM, lambda a, w: [w, -9.81 * np.sin(a) - 0.1 * w * abs(w)], [3, 0], 0.5, "DOP853"),
    "igniting reactor": (
        {"c": f"1 - c - {RATE}", "T": f"350 - T + 209*{RATE} + 2.09*(305 - T)"},
        *(reacting, [0.5, 350], 0.25, "DOP853"),
    ),
    "saturation": (
        {"x": "v", "v": "max(-1, min(1, -4*x - v))"},
        *(lambda x, v: [v, np.clip(-4 * x - v, -1, 1)], [5, 0], 1, "DOP853"),
    ),
    "stiff kinetics": (
        {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b**2"},
        lambda a, b, c: [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2],
        *([1, 0, 0], 500, "LSODA"),
    ),
    "stiff oscillator": (
        {"x": "v", "v": "1000*(1 - x^2)*v - x"},
        *(lambda x, v: [v, 1000 * (1 - x**2) * v - x], [2, 0], 100, "LSODA"),
    ),
    "slow overflow": (
        {"x": "1e-4", "y": "max(0, x - 1)"},
        *(lambda x, y: [1e-4, max(0, x - 1)], [0.99973, 0], 1, "LSODA"),
    ),
    "filling from empty": (
        {"h": "1 - sqrt(h)", "g": "sqrt(h) - g^1.5"},
        *(lambda h, g: [1 - abs(h) ** 0.5, abs(h) ** 0.5 - abs(g) ** 1.5], [0, 0], 0.3, "DOP853"),
    ),
}


@slow
@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_follows_solve_ivp(name):
    dynamics, f, x0, period, method = FLOWS[name]
    expected = reference(f, x0, period * np.arange(21), method).y.T
    size = np.abs(expected).max(axis=0)
    np.testing.assert_allclose(followed(plant(dynamics, x0, period), 20)[1] / size, expected / size, 0, 1e-6)


@slow
def test_curved_guards_and_resets_follow_solve_ivp():
    bounce = switch("h <= 0.2*sin(x)", target="a", reset={"v": "1 + sqrt(abs(v))", "h": "h + 1e-3"})
    ball = plant(
        {"x": 1, "h": "v", "v": "-9.81 - 0.1*v*abs(v)"},
        [0, 2, 0],
        0.7,
        modes={"a": None},
        transitions=[bounce],
    )
    _, states, found = followed(ball, 8)

    def floor(t, x):
        return x[1] - 0.2 * np.sin(x[0])

    floor.terminal, floor.direction, time, x, expected = True, -1, 0, [0, 2, 0], []
    while True:
        flight = reference(
            lambda x, h, v: [1, v, -9.81 - 0.1 * v * abs(v)], x, np.array([time, 5.6]), events=floor
        )
        if not flight.status:
            break
        time, (x, h, v) = flight.t_events[0][0], flight.y_events[0][0]
        x = [x, h + 1e-3, 1 + abs(v) ** 0.5]
        expected.append(time)
    assert len(expected) > 5
    np.testing.assert_allclose(found, expected, 0, 1e-6)
    np.testing.assert_allclose(states[-1], flight.y[:, -1], 0, 1e-6)


@slow
def test_an_event_of_a_stiff_flow_follows_solve_ivp():
    dynamics, f, x0, period, method = FLOWS["stiff kinetics"]
    watched = plant(dynamics, x0, period, modes={"a": None, "b": None}, transitions=[switch("b <= 1e-5")])

    def falls(t, x):
        return x[1] - 1e-5

    rising = reference(f, x0, np.array([0, 1.0]), method).y[:, -1]
    expected = reference(f, rising, np.array([0, 500.0]), method, events=falls, atol=1e-18).t_events[0]
    watched = plant(dynamics, list(rising), period, modes=watched.modes, transitions=watched.transitions)
    np.testing.assert_allclose(followed(watched, 1)[2], expected, 1e-6)


@slow
@pytest.mark.parametrize(
    ("guard", "time"),
    [
        ("(x - 0.4)^2 <= 1e-8", 0.3999),
        ("abs(x - 0.4) <= 1e-4", 0.3999),
        ("sin(50*x) >= 0.9999 and x >= 0.1", (np.arcsin(0.9999) + 2 * np.pi) / 50),
        ("log(0.7 - x) <= -5", 0.7 - np.exp(-5)),
        ("(x - 0.4)^2 <= -1e-8", None),
    ],
)
def test_a_dip_into_a_guard_within_one_step_is_found(guard, time):
    passing = plant({"x": 1}, 0, 1, modes={"a": None, "b": None}, transitions=[switch(guard)])
    np.testing.assert_allclose(followed(passing, 1)[2], [time] if time else [], 1e-8)


@slow
@pytest.mark.parametrize(("period", "unit"), [(1, 1), (20, 1e-9), (0.4, 1e12)])
def test_a_state_that_has_decayed_grows_again(period, unit):
    states = followed(plant({"x": "(t - 10)*x", "t": 1}, [unit, 0], period), round(20 / period))[1]
    assert states[-1, 0] / unit == pytest.approx(1, rel=1e-6)


@slow
def test_predators_and_prey_come_back_from_near_extinction():
    states = followed(plant({"x": "x - x*y", "y": "x*y - y"}, [30, 1]), 200)[1]
    logs = reference(lambda a, b: [1 - np.exp(b), np.exp(a) - 1], [np.log(30), 0], 0.5 * np.arange(201))
    np.testing.assert_allclose(states, np.exp(logs.y.T), rtol=1e-5)


@slow
@pytest.mark.parametrize(
    "rate", ["1 - exp(x)", "-1e5*x - x^3", "1e4*(1 - exp(x))", "-50*abs(x)", "1 - (1 + x)^3"]
)
def test_a_decay_into_rounding_does_not_stall_the_solver(rate):
    states = followed(plant({"x": rate, "y": "max(0, x) - 9*y"}, [1, 0], 1), 60)[1]
    assert np.abs(states[-1]).max() < 1e-13


@slow
def test_a_state_at_rest_bears_the_rounding_of_one_that_drives_it():
    states = followed(plant({"x": "v", "v": "100*sin(x + pi) - 20*v"}, [1, 0], 50), 4)[1]
    assert np.abs(states[-1]).max() < 1e-12


@slow
@pytest.mark.parametrize("x0", [0, 1])
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("max(0, 0.24 - abs(t - 0.55))", 0.24**2),
        ("1e4*max(0, 0.001 - abs(t - 0.55))", 0.01),
        ("1e4*max(0, 0.01^2 - (t - 0.55)^2)", 0.04 / 3),
        ("1e4*max(0, t - 0.41)*max(0, 0.42 - t)", 0.01 / 6),
        ("max(0, sin(20*pi*t) - 0.99)", (np.sqrt(1 - 0.99**2) - 0.99 * np.arccos(0.99)) / np.pi),
    ],
)
def test_a_bump_between_the_stages_of_a_step_counts(rate, area, x0):
    states = followed(plant({"x": rate, "t": 1}, [x0, 0], 1), 1)[1]
    assert states[-1, 0] == pytest.approx(x0 + area, rel=1e-6)


@slow
@pytest.mark.parametrize(
    ("guard", "time"),
    [
        ("max(0, 0.05 - abs(x - 0.41)) >= 0.01", 0.37),
        ("max(0, 1e-4 - (x - 0.41)^2) >= 0.75e-4", 0.405),
        ("cos(2*pi*100*x) <= 0", 0.0025),
        ("cos(2*pi*1000*x) <= 0", 0.00025),
    ],
)
def test_a_guard_is_found_behind_a_kink_or_in_a_fast_wave(guard, time):
    modes = {"a": {"dynamics": {"x": 1}}, "b": {"dynamics": {"x": 0}}}
    ramp = AffinePlant(time="continuous", period=1, states=["x"], modes=modes, transitions=[switch(guard)])
    assert followed(ramp, 1)[2].tolist() == pytest.approx([time], rel=1e-8)


@slow
@pytest.mark.parametrize(
    ("safe", "status", "unsafe_at"),
    [
        ("h >= 0.05 and sqrt(h) <= 2", "ok", 0.4),
        ("sqrt(h) <= 2 and h^3 >= 1e-4", "ok", 0.4),
        ("h >= -9 and sqrt(h) <= 2", "diverged", np.nan),
    ],
)
def test_a_limit_without_a_value_matters_only_if_the_others_do_not_decide(safe, status, unsafe_at):
    run = simulate(plant({"h": -3}, 1, 0.1, safe=safe, horizon=1), None, [], runs=1).runs.iloc[0]
    assert (run["status"], run["unsafe_at"]) == (status, pytest.approx(unsafe_at, nan_ok=True))


@slow
def test_two_modes_share_a_curved_boundary():
    back = [switch("x^3 + x >= 0"), switch("x^3 + x <= 0", "b", "a")]
    swing = plant({"x": "v", "v": "-pi^2*x"}, [-1, 0], 0.25, modes={"a": None, "b": None}, transitions=back)
    np.testing.assert_allclose(followed(swing, 40)[2], 0.5 + np.arange(10), 0, 1e-7)


@slow
def test_chatter_is_reported():
    modes = {"a": None, "b": {"dynamics": {"x": "-exp(x)"}}}
    sliding = plant(
        {"x": "exp(x)"}, 0, modes=modes, transitions=[switch("x^2 >= 2"), switch("x^2 <= 2", "b", "a")]
    )
    with pytest.raises(testbed.TestbedError, match=r"switches without end at 0\.756883 s"):
        followed(sliding, 3)


@slow
def test_units_and_the_batch_do_not_matter():
    def scaled(a, w, t):
        dynamics = {"w": f"-9.81*{w / t}*sin(a/{a}) - 0.1*w*abs(w)/{w * t}", "a": f"w*{a / w / t}"}
        found = followed(plant(dynamics, {"a": 3 * a}, 0.5 * t), 10)[1]
        return found[:, ::-1] / [a, w]

    np.testing.assert_allclose(scaled(1e-9, 1e9, 1e-3), followed(plant(PENDULUM, [3, 0]), 10)[1], 0, 1e-7)
    noisy = plant(
        PENDULUM, {"a": [1, 3]}, process_noise_covariance=[0, 0.1], horizon=5, safe="a^2 + w^2 <= 30"
    )
    np.testing.assert_array_equal(followed(noisy, 10, runs=7)[1], followed(noisy, 10)[1])
    testbed.check(noisy)


@slow
def test_a_rate_that_is_only_rounding_does_not_stall_the_solver():
    twins = plant({"x": "-x^3/3", "y": "-y*y/3*y", "gap": "x/3 - y*(1/3)"}, [1.1, 1.1, 0])
    assert abs(followed(twins, 10)[1][:, 2]).max() < 1e-13


@slow
def test_a_long_chain_starts_from_zero_beside_a_very_fast_state():
    chain = {"x0": "1"} | {f"x{k}": f"x{k - 1}" for k in range(1, 10)} | {"fast": "1e11*(sin(x0) - fast)"}
    expected = [*np.cumprod(1 / np.arange(1, 11)), np.sin(1)]
    np.testing.assert_allclose(followed(plant(chain, 0), 2)[1][-1], expected, 1e-6)


@slow
def test_a_tank_runs_dry_and_stays_so():
    keys = {"sensors": {"flow": {"reads": "sqrt(h)"}}, "safe": "h >= 0", "horizon": 4}
    _, states, _ = followed(plant({"h": "-sqrt(h)"}, 1, 0.3, **keys), 12)
    np.testing.assert_allclose(states[:, 0], np.maximum(1 - 0.15 * np.arange(13), 0) ** 2, 0, 1e-8)
    assert states[-1, 0] == 0
    runs = simulate(plant({"h": "-sqrt(h)"}, 1, process_noise=0.01, **keys), runs=5).runs
    assert runs["error"].isna().all() and runs["unsafe_at"].isna().all()
    empty = plant({"h": "-sqrt(h)"}, 1, 0.3, modes={"a": None, "b": None}, transitions=[switch("h <= 0")])
    np.testing.assert_allclose(followed(empty, 12)[2], [2], 1e-6)
    level = followed(plant({"h": "-sqrt(h - g)", "g": "sqrt(h - g)"}, [3, 1]), 10)[1]
    np.testing.assert_allclose(level[-1], [2, 2], 1e-8)


@slow
def test_a_dry_tank_takes_a_trickle_and_fills_again():
    assert 0 <= followed(plant({"h": "q - sqrt(h)", "q": "-q"}, [1, 1], 1), 60)[1][-1, 0] < 1e-15
    for noise in (1e-3, 1e-6, 1e-8, 1e-11):
        assert 0 <= followed(plant({"h": "-sqrt(h)"}, 1, process_noise=noise), 30)[1][-1, 0] <= 1e-6
    # From t = 3.2 on, h = (s/2)^2 solves dh/ds = s - sqrt(h), with s = t - 3.2.
    refilled = plant({"h": "1e-12 + max(t - 3.2, 0) - sqrt(h)", "t": 1}, [1, 0])
    assert followed(refilled, 10)[1][-1, 0] == pytest.approx(0.9**2, 1e-6)


ONE_SWITCH = {"modes": {"a": None, "b": None}}


@slow
@pytest.mark.parametrize(
    ("time", "rate", "keys", "reason"),
    [
        ("continuous", "-1 - sqrt(x)", {}, "the dynamics has no finite value at x = -"),
        ("continuous", "-1 + log(x)", {}, "no finite value|without bound"),
        ("continuous", "x^2", {}, "grows without bound|overflow"),
        ("continuous", "-1/x", {}, "grows without bound"),
        ("continuous", "-x/abs(x)", {}, "steps of the solver|no finite value|solution ends"),
        ("continuous", "-1", ONE_SWITCH | {"transitions": [switch("sqrt(x) >= 2")]}, "a guard has no"),
        (
            "continuous",
            "-1",
            ONE_SWITCH | {"transitions": [switch("x <= -1", reset={"x": "log(x)"})]},
            "a reset",
        ),
        ("discrete", "x - 0.7*sqrt(x)", {}, "the dynamics has no finite value at x = -0.08"),
        ("discrete", "x - 0.7", {"sensors": {"y": {"reads": "log(x)"}}}, "a sensor's equation .* x = -0.4"),
        ("discrete", "x", {"sensors": {"y": {"reads": "log(-x)"}}}, "a sensor's equation .* x = 1"),
        ("discrete", "x - 0.7", {"safe": "sqrt(x) <= 2"}, "`safe` has no finite value"),
        ("discrete", "x - 0.7", ONE_SWITCH | {"transitions": [switch("sqrt(x) >= 2")]}, "a guard has no"),
    ],
)
def test_a_run_without_a_value_diverges_with_the_reason(time, rate, keys, reason):
    runs = simulate(plant({"x": rate}, 1, 0.3, time, horizon=3, **keys), runs=1).runs
    assert list(runs["status"]) == ["diverged"] and runs["error"].str.contains(reason).all(), runs["error"][0]


def cycle(time, on=0.3, off=0.7, guard=None, **keys):
    rates = ("1 - x", "-x") if time == "continuous" else ("0.9*x + 0.1", "0.9*x")
    modes = {"a": {"sensors": keys.pop("reads", None)}, "b": {"dynamics": {"x": rates[1]}}}
    timers = [switch(guard, after=on), switch(None, "b", "a", after=off)]
    return plant({"x": rates[0]}, 0, 0.1, time, modes=modes, transitions=timers, **keys)


@pytest.mark.parametrize("time", [pytest.param("continuous", marks=slow), "discrete"])
def test_timers_count_whole_samples_without_drift(time):
    truth, _, found = followed(cycle(time), 300)
    assert found.tolist() == [(10 * k + part) / 10 for k in range(30) for part in (3, 10)]
    assert truth.mode.item() == 0


@slow
@pytest.mark.parametrize("rate", [1, 1e6])
def test_an_affine_mode_is_followed_to_rounding_beside_a_timer(rate):
    lag = plant({"x": f"{rate}*(y - x)", "y": "-y/2"}, [0, 1], transitions=[switch(after=0.7)], **ONE_SWITCH)
    t = 0.5 * np.arange(11)
    expected = rate / (rate - 0.5) * (np.exp(-t / 2) - np.exp(-rate * t))
    np.testing.assert_allclose(followed(lag, 10)[1][:, 0], expected, 2e-13)


@slow
def test_timers_between_samples_and_with_a_guard():
    np.testing.assert_allclose(followed(cycle("continuous", 0.03, 0.04), 2)[2], [0.03, 0.07, 0.1, 0.14, 0.17])
    np.testing.assert_allclose(followed(cycle("discrete", 0.03, 0.14), 4)[2], [0.1, 0.3, 0.4])
    assert followed(cycle("continuous", guard="x >= 0.5"), 8)[2] == pytest.approx([np.log(2)])
    assert followed(cycle("continuous", 0.75, guard="x >= 0.5"), 8)[2] == pytest.approx([0.75])
    assert followed(cycle("discrete", guard="x^2 >= 0.25"), 8)[2].tolist() == [0.7]  # 1 - 0.9^7 = 0.52


@slow
@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_attacks_force_and_block_timed_switches(time):
    def times(attack):
        return simulate(cycle(time, horizon=1.25), attack, runs=1).events["time"].tolist()

    assert times(ForceMode(mode=2, start=0.1, duration=0.1)) == [0.1, 0.8, 1.1]
    late = 0.5 if time == "continuous" else 0.6
    assert times(BlockMode(start=0.1, duration=0.4))[0] == late


def test_sensors_differ_by_mode_and_each_run_has_its_parameters():
    keys = {"sensors": {"y": {"reads": "x + 273"}}, "reads": {"y": "exp(x)"}}
    truth, _, _ = followed(cycle("discrete", **keys), 2)
    assert truth.outputs().item() == pytest.approx(np.exp(0.19))
    assert followed(cycle("discrete", **keys), 3)[0].outputs().item() == pytest.approx(273.271)
    uncertain = plant({"x": "x^p/q"}, 2, time="discrete", parameters={"p": [1, 2], "q": [3, 4]})
    truth = followed(uncertain, 1, runs=5)[0]
    p, q = truth.parameters.T
    assert len(set(p)) == 5
    np.testing.assert_allclose(truth.state[:, 0], 2**p / q)


def test_what_needs_matrices_refuses_at_the_root():
    jump = switch("x^2 >= 1", reset={"x": "x^2"})
    keys = {"sensors": {"y": {"reads": "x + 1"}}, "transitions": [jump]} | ONE_SWITCH
    model = pickle.loads(pickle.dumps(plant({"x": "x"}, 0, time="discrete", **keys).model()))
    (t,), C, x = model.transitions, model.C, np.ones(1)
    assert model.nonlinear
    for use in (
        lambda: C @ x,
        lambda: x @ C,
        lambda: C.T,
        lambda: np.array(C),
        lambda: C[0],
        lambda: t.guard.H,
        lambda: t.reset.A,
    ):
        with pytest.raises(NotApplicable):
            use()


@slow
def test_a_curved_safety_limit_leaves_the_detectors_as_they_are():
    def study(safe):
        keys = {"inputs": {"u": {"range": [-9, 9]}}, "control": {"kp": 0.5}, "noise": 0.1, "horizon": 30}
        loop = plant({"x": "0.9*x + u"}, 0, 1, "discrete", safe=safe, **keys)
        return simulate(loop, Bias(size=3, start=10), [Residual(), Chi2(), Parity()], runs=4).runs

    curved, flat = study("x^2 <= 4"), study("-2 <= x <= 2")
    assert flat["unsafe_at"].notna().all()
    for column in ("unsafe_at", "first_alarm", "score"):
        np.testing.assert_array_equal(curved[column], flat[column])
    disc = plant({"x": "x", "y": "y"}, 0, time="discrete", safe="x^2 + y^2 <= 4").model()
    assert not disc.nonlinear and Depth(disc)(np.array([[3.0, 0], [1, 0]]))[1].tolist() == [5, -3]


@slow
@pytest.mark.parametrize("detector", [Residual(), Parity(), Conflict()], ids=lambda d: type(d).__name__)
@pytest.mark.parametrize("guard", [None, "x >= 0.1"])
def test_timers_cause_no_false_alarm_of_a_sound_detector(detector, guard):
    keys = {"noise": 0.01, "process_noise": 0.001, "noise_kind": "corners", "invariant": "-1 <= x <= 2"}
    results = simulate(cycle("discrete", guard=guard, horizon=5, **keys), None, [detector], runs=8)
    assert results.summary["false_alarm_rate"].item() == 0


@slow
def test_a_nonlinear_plant_is_analysed():
    found = str(
        analyze(plant(PENDULUM, [1, 0], sensors={"y": {"reads": "sin(a)"}}, noise=0.1), {"r": Residual()})
    )
    assert "Linearised at its start" in found and "rank 2 of 2" in found and "impossible" not in found


@slow
@pytest.mark.parametrize("name", ["pendulum", "igniting reactor", "stiff oscillator"])
def test_a_steps_jacobians_are_those_of_solve_ivp(name):
    dynamics, f, x0, period, method = FLOWS[name]
    _, second = dynamics
    driven = plant(
        dynamics | {second: f"{dynamics[second]} + 2*sin(u)"}, x0, period, inputs=["u"], process_noise=0.3
    )

    def step(z):
        def rates(*x):
            return np.add(f(*x), [z[3], 2 * np.sin(z[2]) + z[4]])

        return reference(rates, z[:2], np.array([0, period]), method).y[:, -1]

    z = np.array([*x0, 0.1, 0, 0])
    sizes = np.array([1e-5, 1e-4, 1e-4, 1e-7 if "stiff" in name else 1e-5, 1e-4])
    J = np.column_stack([(step(z + d) - step(z - d)) / (2 * d.sum()) for d in np.diag(sizes)])
    model = driven.model()
    x, A, B, Q = Linearisation(model).step(z[None, :2], z[None, 2:3], np.zeros(1, int), period)
    np.testing.assert_allclose(x[0], step(z), 1e-6)
    np.testing.assert_allclose(np.hstack([A[0], B[0]]), J[:, :3], 1e-3, 1e-6 * abs(J[:, :3]).max())
    expected = J[:, 3:] @ model.process_noise.covariance @ J[:, 3:].T
    np.testing.assert_allclose(Q[0], expected, 5e-3)


@slow
def test_white_noise_gives_van_loans_covariance_in_each_mode():
    Q, keys = np.array([[1, 0.3], [0.3, 2]]), {"states": ["x", "v"], "period": 0.8, "time": "continuous"}
    flows = {"a": np.array([[0, 1], [-4, -1]]), "b": np.array([[-5, 0], [3, -2]])}
    for position, (mode, A) in enumerate(flows.items()):
        modes = {name: {"A": each} for name, each in flows.items()}
        noisy = AffinePlant(modes=modes, mode=mode, process_noise_covariance=Q, **keys)
        blocks = expm(0.8 * np.block([[-A, Q], [0 * A, A.T]]))
        expected = blocks[2:, 2:].T @ blocks[:2, 2:]
        size = np.sqrt(np.outer(*[expected.diagonal()] * 2))
        found = np.cov(followed(noisy, 1, runs=40_000)[0].state.T)
        np.testing.assert_allclose(found / size, expected / size, 0, 0.03)
        point = np.ones((1, 2)), np.zeros((1, 0)), np.array([position])
        _, step, _, designed = Linearisation(noisy.model()).step(*point, 0.8)
        np.testing.assert_allclose([step[0], designed[0]], [expm(0.8 * A), expected], 1e-9, 1e-15)


def test_the_forms_of_a_covariance():
    def noise(given, **keys):
        return (
            plant({"x": "x", "y": "y"}, 0, time="discrete", noise_covariance=given, **keys)
            .model()
            .sensor_noise
        )

    assert noise(4).covariance.tolist() == [[4, 0], [0, 4]] and noise(4).kind == "gaussian"
    assert noise({"y": "0.5^2"}).covariance.tolist() == [[0, 0], [0, 0.25]]
    np.testing.assert_allclose(noise({"x": [4, 1], "y": {"x": 1, "y": 9}}).covariance, [[4, 1], [1, 9]])
    assert not batch_of(None).stream("v").noise(noise([[4, 1], [1, 9]], noise_kind="none")).any()
    for given, keys, message in [
        (1, {"noise": 0.1}, "noise_covariance: give either"),
        ([[1, 2], [2, 1]], {}, "noise_covariance: .*positive semidefinite"),
        ([1, 2, 3], {}, "one entry for each sensor"),
        (1, {"noise_kind": "corners"}, "noise_kind: 'corners' is for bounded noise"),
    ]:
        with pytest.raises(ConfigError, match=message):
            noise(given, **keys)
