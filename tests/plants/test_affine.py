"""Plants from YAML and from state-space systems, against closed forms and python-control."""

from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import testbed
from attacks import Bias, ZeroDynamics
from plants import AffinePlant
from plants.affine.notation import Scope
from testbed import ConfigError
from testbed.detectors import Guard, Parity, Residual
from tests.support import batch_of, simulate

EXAMPLES = Path(__file__).parents[2] / "examples" / "models"
THERMOSTAT, TANK = EXAMPLES / "thermostat.yaml", EXAMPLES / "quadruple_tank.yaml"
TEXT = THERMOSTAT.read_text(encoding="utf-8")
LEVELS = [f"true.h{i}" for i in (1, 2, 3, 4)]


def leaky(**changes):
    keys = {
        "time": "discrete",
        "period": 1,
        "horizon": 60,
        "states": ["x"],
        "inputs": {"u": {"range": [0, 10]}},
        "parameters": {"leak": [0.049, 0.051]},
        "dynamics": {"x": "x - leak*x + 0.02*u"},
        "control": {"setpoint": 2, "kp": 4, "ki": 0.3, "offset": 5},
        "x0": 2,
        "noise": 0.02,
    }
    return AffinePlant(**keys | changes)


def trace(plant, attack=None, **options):
    return simulate(plant, attack, runs=1, **options).traces


def read(tmp_path, content):
    path = tmp_path / "thermostat.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return AffinePlant.read(path)


def test_the_thermostat_switches_when_the_closed_form_says():
    events = simulate(AffinePlant.read(THERMOSTAT, x0=20, process_noise=0), runs=1).events
    first, half_cycle = 1000 * np.log(10 / 8), 1000 * np.log(12 / 8)
    assert list(events["event"]) == ["off", "on"] * 3 + ["off"]
    assert events["observable"].all()
    np.testing.assert_allclose(events["time"], first + half_cycle * np.arange(7), rtol=1e-9)


def johansson():
    A = np.diag(-1 / np.array([63.0, 91, 39, 56])) + np.diag([1 / 39, 1 / 56], 2)
    B = [[0.43 * 3.14 / 28, 0], [0, 0.34 * 3.29 / 32], [0, 0.66 * 3.29 / 28], [0.57 * 3.14 / 32, 0]]
    return control.ss(A, B, 0.5 * np.eye(2, 4), 0)


def test_the_tank_in_closed_loop_follows_python_control():
    sampled, x0 = control.c2d(johansson(), 2), [0.5, -0.3, 0.2, 0.1]
    pi = control.ss(np.eye(2), 2 * np.diag([1.5 / 110, -0.12 / 220]), np.eye(2), np.diag([1.5, -0.12]), 2)
    loop = control.feedback(sampled, pi)
    assert max(abs(loop.poles())) < 1
    found = trace(AffinePlant.read(TANK, x0=x0, noise_kind="none"))
    expected = control.initial_response(loop, 2 * np.arange(len(found)), [*x0, 0, 0]).states[:4].T
    np.testing.assert_allclose(found[LEVELS], expected, atol=1e-6)


@pytest.mark.slow
def test_zero_dynamics_harm_the_tank_unseen():
    plant, attack = AffinePlant.read(TANK), ZeroDynamics(start=100)
    results = simulate(plant, attack, [Residual()], runs=5)
    assert results.runs["unsafe_at"].notna().all()
    assert results.runs["first_alarm"].isna().all()
    assert simulate(plant, runs=5).runs["unsafe_at"].isna().all()
    h3 = results.traces.query("run == 0").set_index("time")["true.h3"]
    assert np.log(h3[900] / h3[800]) / 100 == pytest.approx(max(johansson().zeros().real), rel=0.01)


def test_each_run_draws_its_own_discrete_dynamics():
    plant = leaky(
        parameters={"a": [0.5, 0.9], "b": [1, 2]},
        dynamics=None,
        A="a",
        B="2*b",
        c="-a",
        inputs={"u": {"range": 3}},
        control=None,
        draw="corners",
    )
    truth = plant.simulation(batch_of(plant.model(), runs=40))
    for k in range(5):
        truth.advance(k, k + 1, np.full((40, 1), 3.0))
    a, b = truth.parameters.T
    assert set(zip(a, b, strict=True)) == {(0.5, 1), (0.5, 2), (0.9, 1), (0.9, 2)}
    np.testing.assert_allclose(truth.state[:, 0], 2 * a**5 + (6 * b - a) * (1 - a**5) / (1 - a))


def test_a_bouncing_ball_resets_with_hidden_events():
    bounce = {"from": 0, "to": 0, "guard": "h <= 0 and v <= 0", "reset": {"v": "-v/2"}, "observable": "no"}
    keys = {"states": ["h", "v"], "dynamics": {"h": "v", "v": -10}, "x0": {"h": 5}, "horizon": 2.6}
    ball = AffinePlant(time="continuous", period=0.13, modes={0: None}, transitions=[bounce], **keys)
    events = simulate(ball, runs=1).events
    np.testing.assert_allclose(events["time"], [1, 2, 2.5])
    assert not events["observable"].any()


def test_the_controller_holds_saturates_and_does_not_wind_up():
    law = {"setpoint": 10, "kp": 1, "ki": 1, "period": 2}
    keys = {"parameters": None, "dynamics": {"x": "x + 1"}, "x0": 0, "noise": 0, "horizon": 15}
    found = trace(leaky(control=law, inputs={"u": {"range": [-1, 4]}}, **keys))
    # The error is 10, 8, 6, ...; z stays 0 until the error is 4, and is then 8, 8, 8, 4, -4.
    assert list(found["command.u"]) == list(np.repeat([4, 4, 4, 4, 4, 4, 4, 0], 2))


@pytest.mark.parametrize("plant", [AffinePlant.read(THERMOSTAT), AffinePlant.read(TANK), leaky(x0=[[1, 3]])])
def test_the_contract_is_kept(plant):
    testbed.check(plant, horizon=30 * plant.period)


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize("detector", [Residual(), Parity()], ids=["residual", "parity"])
def test_sound_detectors_keep_their_promises_with_intervals(detector, kind):
    plant = leaky(noise_kind=kind, draw="corners", process_noise=0.001, invariant="-1 <= x <= 4.2")
    check_promises(plant, detector, start=30)


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize(
    ("path", "detector"), [(THERMOSTAT, Guard()), (TANK, Residual())], ids=["room", "tank"]
)
@pytest.mark.slow
def test_sound_detectors_keep_their_promises_on_the_examples(path, detector, kind):
    check_promises(AffinePlant.read(path, noise_kind=kind, draw="corners", horizon=800), detector, start=100)


def check_promises(plant, detector, start):
    least = simulate(plant, Bias(size=1, start=start), [detector], runs=1).summary["guarantee"].item()
    results = simulate(plant, Bias(size=1.01 * least, start=start), [detector], runs=32)
    assert results.summary["false_alarm_rate"].item() == 0
    assert results.runs["alarm_due"].notna().all()
    assert not results.runs["guarantee_violated"].any()


@pytest.mark.parametrize("make", [signal.StateSpace, control.ss])
@pytest.mark.parametrize("dt", [{}, {"dt": 0.5}])
def test_a_state_space_system_gives_its_step_response(make, dt):
    matrices = ([[0, 1], [-0.5, -0.4]], [[0], [1]], [[1, 0]], [[0]])
    plant = AffinePlant.from_system(make(*matrices, **dt), period=0.5, horizon=10, control={"offset": 1})
    expected = control.step_response(control.ss(*matrices, **dt), 0.5 * np.arange(21)).outputs
    np.testing.assert_allclose(trace(plant)["measured.y0"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.ss(-1, 1, 1, 2), "D: should be zero"),
        (control.ss(0.5, 1, 1, 0, 2), "period: differs"),
        (control.ss(0.5, 1, 1, 0, None), "no time base"),
        (control.tf(1, [1, 1]), "should be a state-space system"),
    ],
)
def test_other_systems_are_refused(system, message):
    with pytest.raises(ConfigError, match=message):
        AffinePlant.from_system(system, period=1)


@settings(derandomize=True, deadline=None)
@given(st.integers(-99, 99), st.integers(-99, 99), st.integers(1, 99))
def test_expressions_follow_arithmetic(a, b, c):
    form = Scope().form(f"{a} - {b}*(x - {a})/{c} - -x", ["x"])
    assert form.get(("", "x"), 0) == pytest.approx(1 - b / c)
    assert form.get(("", ""), 0) == pytest.approx(a + b * a / c)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("x10.e+-*/() <=,", max_size=12))
def test_any_text_is_finite_or_refused(text):
    try:
        form = Scope().form(text, ["x"])
    except ConfigError as error:
        assert error.problem
    else:
        assert np.isfinite(list(form.values())).all()


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n    ", "\n\t\t").replace("\n  ", "\n\t"),
        TEXT.replace(" ", "\xa0"),
        f"```yaml\n{TEXT}```\n",
        TEXT.replace("noise: 0.1", "noise: .01e1"),
    ],
    ids=range(9),
)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, content):
    assert read(tmp_path, content) == AffinePlant.read(THERMOSTAT)


def test_a_code_page_is_read_with_a_note(tmp_path):
    plant = read(tmp_path, TEXT.encode("cp1252"))
    assert plant.model().sensors[0].unit == "°C"
    assert "Windows-1252" in plant.remarks()[0]


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25))
FAULTS = [
    ("noise: 0.1", "nosie: 0.1", "line 21: nosie: unknown key 'nosie'. Did you mean 'noise'?"),
    ("+ heat}", "+ haet}", "line 12: modes.on.dynamics.T: .* Did you mean 'heat'?"),
    ("to: off", "to: of", "line 18: transitions.0.to: .* Did you mean 'off'?"),
    ("[19, 21]", "[19, 23]", "line 20: x0.T: starts at 23, outside the invariant"),
    ("noise: 0.1", "noise: [1, 2]", "line 21: noise: should have one entry for each sensor"),
    ("noise: 0.1", "noise: inf", "line 21: noise: should be finite"),
    ("noise: 0.1", "noise: 0,1", "line 21: .*decimal point"),
    ("[19, 21]", "[19,5, 21]", "line 20: .*decimal comma"),
    ("[19, 21]", "19,5", "line 20: .*decimal comma"),
    ("noise: 0.1", "period: 1", "line 21: 'period' is given twice"),
    ("18 <= T <= 22", "T*T <= 500", "invariant: should be affine here"),
    ("+ heat}", "+ epx(T)}", "unknown function 'epx'"),
    ("+ heat}", "+ 1/0}", "divides by zero"),
    ("+ heat}", "}", "parameters.heat: nothing uses it"),
    ("16 <= T <= 24", "24 <= T <= 16", "no state meets"),
    ("noise: 0.1", "noise: !!python/name:math.pi", "line 21: the tag !!python/name"),
    ("noise: 0.1", "noise: {_target_: math.sqrt}", "line 21: .*plain data"),
    ("noise: 0.1", "name: ${seed}", "line 21: .*plain data"),
    ("noise: 0.1", "noise: &loop [*loop]", "refers to nothing"),
    ("noise: 0.1", LAUGHS, "limit of 100,000 values"),
    ("noise: 0.1", "noise: " + "[" * 40 + "]" * 40, "limit of 32 levels"),
    ("noise: 0.1", "#" * 2_000_000, "limit of 2,000,000 bytes"),
    ("{T: °C}", str([f"x{i}" for i in range(201)]), "states: 201 are more than the limit"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=f"thermostat.yaml.*{message}"):
        read(tmp_path, TEXT.replace(old, new, 1))
