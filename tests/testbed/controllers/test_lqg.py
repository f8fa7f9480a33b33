"""LQG against closed forms, python-control, and Murguia and Ruths."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import attacks
from plants import AffinePlant, MassSpring, TrainGate
from testbed import ConfigError, Link
from testbed.controllers import Linear, Lqg, Pid
from testbed.detectors import Chi2
from testbed.model import Box, Opaque
from testbed.study.scenario import Scenario
from tests.support import ModelPlant, simulate
from tests.units import Units

pytestmark = pytest.mark.slow
GOLDEN = (1 + 5**0.5) / 2


def plant(**keys):
    return AffinePlant(**{"time": "discrete", "period": 1, "states": ["x"], "inputs": ["u"]} | keys)


def walk(**keys):
    return plant(A=1, B=1, process_noise=3, noise=3 * 0.1**0.5, noise_kind="gaussian", **keys)


def cart(**keys):
    usual = {"states": ["p", "v"], "A": [[0, 1], [2, -0.5]], "B": [0, 1.5], "x0": [1, -0.5], "period": 0.05}
    return plant(**usual | {"time": "continuous"} | keys)


def trace(plant, controller, horizon, links=None, runs=range(1)):
    scenario = Scenario(plant, None, {}, links or {}, horizon, 0).under(controller)
    return scenario.loop(runs, traced=len(runs)).run().trace.samples().to_pandas()


def assert_cost(expected, controller, **keys):
    row = simulate(walk(), detectors=[], controller=controller, runs=400, horizon=1500, **keys).summary.iloc[
        0
    ]
    assert row.control_cost_high - row.control_cost_low < 0.02 * expected
    assert row.control_cost == pytest.approx(expected, rel=0.01)


def test_the_scalar_loop_has_the_published_gains_and_cost():
    run = trace(walk(), Lqg(), 60)
    u, y = run["command.u"].to_numpy(), run["measured.x"].to_numpy()
    # u(k) = L ((1 - K)(u(k-1) / L + u(k-1)) + K y(k))
    (a, b), *_ = np.linalg.lstsq(np.column_stack([u[29:-1], y[30:]]), u[30:])
    K, L = 0.9161, -0.6180
    assert (a, b) == pytest.approx(((1 - K) * (1 + L), L * K), abs=1e-4)
    assert_cost(1.7096, Lqg())


@pytest.mark.parametrize(
    "links", [{"u": Link(delay=2)}, {"x": Link(delay=2)}, {"x": Link(delay=0.5), "u": Link(delay=1)}]
)
def test_a_delay_costs_what_the_optimal_predictor_does(links):
    """The cost is S Q + L^2 (1 + S) P, and two samples of delay add 2 Q to the estimate's variance P."""
    assert_cost(1.7096 + 2 * (GOLDEN - 1) ** 2 * (1 + GOLDEN), Lqg(), links=links)


def test_with_lost_packets_the_command_follows_an_intermittent_kalman_filter():
    run, x, P, u = trace(walk(), Lqg(), 80, {"x": Link(loss=0.4)}), 0.0, -1.0, 0.0
    assert 15 < run["measured.x"].isna().sum() < 50
    for y, command in zip(run["measured.x"], run["command.u"], strict=True):
        x, P = x + u, P + 1
        if not np.isnan(y):
            x, P = x + P / (P + 0.1) * (y - x), 0.1 * P / (P + 0.1)
        u = (1 - GOLDEN) * x
        assert command == pytest.approx(u, abs=1e-6)


def test_on_lossy_links_to_the_actuator_it_beats_a_design_for_ideal_ones():
    class Unaware(Lqg):
        def controller(self, batch):
            return super().controller(replace(batch, links={}))

    links = {"u": Link(delay=1, jitter=2, loss=0.2)}
    aware, unaware = (
        simulate(walk(), detectors=[], controller=law, links=links, runs=20).summary.iloc[0]
        for law in (Lqg(), Unaware())
    )
    assert 2 * aware.control_cost_high < unaware.control_cost


def test_on_a_continuous_plant_the_gain_is_that_of_python_control():
    W = [[3, 0.5], [0.5, 1]]
    sampled = control.c2d(control.ss([[0, 1], [2, -0.5]], [[0], [1.5]], np.eye(2), 0), 0.05)
    K, S, _ = control.dlqr(sampled, W, 0.2)
    results = simulate(
        cart(), detectors=[], controller=Lqg(state_weight=W, input_weight=0.2), runs=1, horizon=20
    )
    run = results.traces
    np.testing.assert_allclose(run["command.u"], -run[["true.p", "true.v"]] @ K[0], atol=1e-9)
    assert 401 * results.runs.control_cost[0] == pytest.approx([1, -0.5] @ S @ [1, -0.5])


def test_a_held_command_is_the_best_for_the_cost_of_every_sample():
    """Against least squares over the whole run."""
    sampled = control.c2d(control.ss([[0, 1], [2, -0.5]], [[0], [1.5]], np.eye(2), 0), 0.05)
    A, B, x, rows = sampled.A, sampled.B, np.column_stack([[1, -0.5], np.zeros((2, 60))]), []
    for k in range(240):
        u = np.eye(61)[[1 + k // 4]]
        rows, x = [*rows, x, u], A @ x + B @ u
    best = np.linalg.lstsq(np.vstack(rows)[:, 1:], -np.vstack(rows)[:, 0])[0]
    run = trace(cart(), Lqg(period=0.2), 2)
    np.testing.assert_allclose(run["command.u"][:40], np.repeat(best[:10], 4), atol=1e-6)


def test_it_reaches_a_reference_despite_an_offset_and_costs_nothing_there():
    law, offset = Lqg(reference={"p": [[0, 2], [15, -1]]}), {"c": [0, 0.7]}
    run = trace(cart(**offset), law, 30)
    assert run["true.p"].iloc[[299, -1]].tolist() == pytest.approx([2, -1], abs=1e-6)
    assert run["command.u"].iloc[-1] == pytest.approx((2 - 0.7) / 1.5, abs=1e-6)
    at_rest = simulate(cart(x0=[2, 0], **offset), detectors=[], controller=law, runs=1, horizon=10)
    assert at_rest.runs.control_cost[0] == pytest.approx(0, abs=1e-20)


def test_integral_action_removes_the_error_of_a_wrong_model_without_winding_up():
    tank = plant(
        inputs={"u": {"range": [0, 1]}},
        parameters={"leak": [0.04, 0.06]},
        dynamics={"x": "x - leak*x + 0.2*u"},
        invariant="-1 <= x <= 6",
        draw="corners",
    )
    wanted = [[0, 2], [200, 50], [400, 2]]
    plain, summing = (trace(tank, Lqg(reference=wanted, integral_weight=w), 500) for w in (None, 0.05))
    assert abs(plain["true.x"][199] - 2) > 0.01
    assert summing["true.x"][[199, 500]].tolist() == pytest.approx([2, 2], abs=1e-4)
    assert summing["command.u"][399] == 1 and summing["command.u"][400] == 0


def test_each_mode_has_its_own_gain():
    modes = {"a": {"A": 1.1}, "b": {"A": 0.5}}
    switch = [{"from": "a", "to": "b", "guard": "x <= 1"}]
    run = trace(plant(B=1, modes=modes, transitions=switch, x0=9), Lqg(), 6)
    gains = {number: control.dlqr(a, 1, 1, 1)[0].item() for number, a in ((1, 1.1), (2, 0.5))}
    assert set(run["mode"]) == {1, 2}
    np.testing.assert_allclose(run["command.u"], -run["mode"].map(gains) * run["true.x"], atol=1e-9)


def test_a_state_that_does_not_matter_need_not_rest():
    run = trace(TrainGate(), Lqg(reference={"speed": 0.6}, state_weight={"speed": 1}), 30)
    assert run["true.speed"].tail(200).mean() == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_commands_do_not_depend_on_units_or_order(seed):
    rng = np.random.default_rng(seed)
    keys = {"A": rng.normal(size=(3, 3)) * 0.7, "B": rng.normal(size=(3, 2)), "c": rng.normal(size=3)}
    noise = {"noise": 0.1, "process_noise": 0.1, "noise_kind": "none"}
    model = plant(states=["a", "b", "d"], inputs=["u", "w"], **keys, **noise).for_controller().model()
    units = Units(model, seed)

    def commands(model, x, y, u):
        law = Lqg(
            reference={"a": 2 * y["a"]},
            state_weight={name: factor**-2 for name, factor in x.items()},
            input_weight={name: factor**-2 for name, factor in u.items()},
            integral_weight=0.1 / y["a"] ** 2,
        )
        run = trace(ModelPlant(model), law, 12, {"u": Link(delay=1)})
        return np.array([run[f"command.{name}"] / u[name] for name in "uw"])

    changed = units.model(model)
    kinds = zip(
        (changed.state_names, changed.sensor_names, changed.input_names),
        (units.x, units.y, units.u),
        strict=True,
    )
    factors = [dict(zip(names, change.factor, strict=True)) for names, change in kinds]
    expected = commands(model, *(dict.fromkeys(each, 1.0) for each in factors))
    np.testing.assert_allclose(commands(changed, *factors), expected, rtol=1e-6, atol=1e-7)


def opaque():
    model = walk().for_controller().model()
    modes = [replace(model.modes[0], flow=Opaque())]

    class Closed(ModelPlant):
        def simulation(self, batch):
            return super().simulation(replace(batch, model=model))

    return Closed(replace(model, modes=modes, input_range=Box([-1], [3])))


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        (lambda: plant(states=["a", "b"], A=[[1.1, 0], [0, 0.5]], B=[0, 1]), {}, "a stabilisable plant"),
        (lambda: plant(states=["a", "b"], sensors=["b"], A=[[1.1, 0], [0, 0.5]], B=[1, 1]), {}, "detectable"),
        (cart, {"reference": {"p": 1, "v": 1}}, "reference: no steady state was found that has p = 1, v = 1"),
        (cart, {"period": 0.075}, "period: should be a whole multiple"),
        (cart, {"state_weight": [[1, 2], [2, 1]]}, "state_weight: should be symmetric and positive"),
        (cart, {"state_weight": {"q": 1}}, "unknown state 'q'"),
        (cart, {"integral_weight": 1}, "integral_weight: needs a reference"),
        (cart, {"reference": 0, "integral_weight": 1}, "no more of them than inputs"),
        (lambda: MassSpring(intervals=(0.1, 0.2)), {}, "regular sampling"),
        (opaque, {}, "the plant's equations"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(system, keys, message):
    with pytest.raises(ConfigError, match=f"^controller.*{message}"):
        trace(system(), Lqg(**keys), 1)


def test_without_equations_the_cost_is_about_the_reference_and_the_rest_value():
    law = Pid(kp=0.5, reference=2, state_weight=3, input_weight=5)
    results = simulate(opaque(), detectors=[], controller=law, runs=1, horizon=20)
    x, u = results.traces["true.x"], results.traces["applied.u"]
    assert results.runs.control_cost[0] == pytest.approx((3 * (x - 2) ** 2 + 5 * (u - 1) ** 2).mean())
    assert "steady state is unknown" in results.manifest["setups"]["0"]["remarks"][0]


def test_a_nonlinear_plant_is_designed_at_the_steady_state_of_each_reference():
    tank = plant(time="continuous", period=0.5, dynamics={"x": "u - 0.4*sqrt(x)"}, x0=1)
    run = trace(tank, Lqg(reference=[[0, 4], [30, 9]]), 60)
    for level, samples in ((4, slice(0, 60)), (9, slice(60, None))):
        K = control.dlqr(control.c2d(control.ss(-0.2 / level**0.5, 1, 1, 0), 0.5), 1, 1)[0].item()
        x, u = run["true.x"][samples], run["command.u"][samples]
        np.testing.assert_allclose(u, 0.4 * level**0.5 - K * (x - level), atol=1e-5)
        assert x.iloc[-1] == pytest.approx(level)


def test_an_attack_under_the_threshold_shifts_the_state_as_murguia_and_ruths_say():
    A, B, C = np.array([[0.84, 0.23], [-0.47, 0.12]]), np.array([[0.07], [0.23]]), np.array([[1.0, 0]])
    K, Q = np.array([[-1.85, -0.96]]), [[0.45, -0.11], [-0.11, 0.20]]
    P = solve_discrete_are(A.T, C.T, Q, 1)
    L = A @ P @ C.T / (P[0, 0] + 1)
    results = simulate(
        plant(states=["a", "b"], sensors=["a"], A=A, B=B, process_noise_covariance=Q, noise_covariance=1),
        attacks.UnderThreshold(start=20, detector="chi2", alpha=0.05, margin=0.9999),
        [Chi2(alpha=0.05)],
        controller=Linear(A=A + B @ K - L @ C, B=-L, C=K),
        runs=200,
        traces=200,
        horizon=700,
    )
    late = results.traces.query("time > 100")
    assert late[["true.a", "true.b"]].mean().tolist() == pytest.approx([-0.6073, -0.0207], abs=0.02)
    assert not late["chi2.alarm"].any()
