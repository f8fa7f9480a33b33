"""PID, relay and linear control, and references, on given readings."""

import control
import numpy as np
import pytest
from scipy import signal

from plants import AffinePlant
from testbed import ConfigError, Observation
from testbed.controllers import Linear, Pid, Relay
from testbed.engine.contracts import NO_EVENTS
from tests.support import batch_of

H = 0.1
Y = np.random.default_rng(0).normal(size=(40, 2))


def model(size=1, period=H, **keys):
    signals = {"states": ["a", "b"][:size], "inputs": ["u", "w"][:size], "time": "continuous"}
    return AffinePlant(**signals | keys, period=period, A=-np.eye(size), B=np.eye(size), control={}).model()


def commands(law, y, **keys):
    y = np.array(y, dtype=float).reshape(len(y), 1, -1)
    controller = law.controller(batch_of(model(y.shape[2], **keys)))
    seen = (Observation(round(k * H, 9), row, 0 * row, NO_EVENTS) for k, row in enumerate(y))
    return np.array([controller.command(sample)[0] for sample in seen]).squeeze()


def response(system, e):
    return control.forced_response(system, U=e.T).outputs.T


def test_pid_is_its_transfer_function():
    s, y = control.tf("s"), np.append(1.0, Y[:, 0])
    integral, derivative = control.c2d(0.7 / s, H), control.c2d(0.3 * s / (0.25 * s + 1), H, "backward_diff")
    law = Pid(kp=2, ki=0.7, kd=0.3, derivative_filter=0.25, reference=1, offset=5)
    np.testing.assert_allclose(commands(law, y), 5 + response(2 + integral + derivative, 1 - y))


def test_pid_leaves_saturation_as_soon_as_the_error_turns():
    u = commands(Pid(kp=1, ki=1), [-5] * 100 + [0.5], inputs={"u": {"range": [-1, 1]}})
    assert u[-2:].tolist() == [1, -0.5]


def test_gains_go_by_name_or_by_position():
    expected = -Y @ np.array([[0, 2], [3, 0]]).T
    for kp in ([[0, 2], [3, 0]], np.array([[0, 2], [3, 0]]), {"w": {"a": 3}, "u": [0, 2]}):
        np.testing.assert_allclose(commands(Pid(kp=kp), Y), expected)


def test_a_relay_switches_at_its_limits_and_keeps_its_command_between_them():
    rule, y = {"low": 18, "high": 22, "below": 1, "above": 0}, [20, 18, 21.9, 22, 18.1, 3]
    assert commands(Relay(rules=rule), y).tolist() == [0, 1, 1, 0, 0, 1]
    assert commands(Relay(rules=[rule | {"initial": "below"}]), y)[0] == 1
    band = rule | {"low": -2, "high": 2, "relative": True}
    assert commands(Relay(rules=band, reference=[[0, 20], [0.4, 30]]), y).tolist() == [0, 1, 1, 0, 1, 1]


LEAD = control.tf([2, 3], [1, 4, 5])


@pytest.mark.parametrize(
    "keys",
    [
        {"system": LEAD},
        {"system": control.ss(LEAD)},
        {"system": control.c2d(LEAD, H)},
        {"system": signal.TransferFunction([2, 3], [1, 4, 5])},
        {"system": signal.ZerosPolesGain([-1.5], [-2 + 1j, -2 - 1j], 2)},
        {"system": signal.TransferFunction([2, 3], [1, 4, 5]).to_ss().to_discrete(H)},
        {"system": {"num": [2e-20, 3e-20], "den": [1e-20, 4e-20, 5e-20]}, "time": "continuous"},
        {"A": [[-4, -5], [1, 0]], "B": [1, 0], "C": [2, 3], "time": "continuous"},
    ],
)
def test_every_form_of_a_linear_system_gives_the_same_commands(keys):
    expected = response(control.c2d(LEAD, H), 0.5 - Y[:, 0])
    np.testing.assert_allclose(commands(Linear(**keys, reference=0.5), Y[:, 0]), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Badly conditioned")
def test_a_matrix_of_transfer_functions_with_tustin_and_chosen_signals():
    system = control.tf([[[1, 2], [3]], [[0], [1, 0]]], [[[1, 5], [1]], [[1], [2, 1]]])
    found = commands(Linear(system=system, discretisation="tustin", sensors=["b", "a"]), Y)
    parts = [[control.c2d(system[i, j], H, "tustin") for j in range(2)] for i in range(2)]
    expected = [response(parts[0][0], -Y[:, 1]) - 3 * Y[:, 0], response(parts[1][1], -Y[:, 0])]
    np.testing.assert_allclose(found.T, expected, atol=1e-12)


@pytest.mark.parametrize("period", [0.1, 1 / 30, 0.7, 3e-6])
def test_a_step_of_the_reference_falls_on_its_sample(period):
    plant = model(period=period)
    for k in (3, 7, 29):
        wanted = Pid(reference=[[0, 1], [k * period, 2]]).reference_for(plant)
        assert [wanted(plant.sampling.time(j))[0] for j in (k - 1, k)] == [1, 2]


def test_lines_join_a_table_and_a_repeated_time_is_a_jump():
    law = Pid(reference={"b": [[1, 2], [3, 6], [3, 0]]}, interpolation="linear")
    found = np.array([law.reference_for(model(2))(time) for time in (0, 1, 2.5, 3, 9)])
    assert found[:, 1].tolist() == [2, 2, 5, 0, 0] and np.isnan(found[:, 0]).all()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (Pid(kp=1), r"kp: should be a list of rows, 2 by 2 \(inputs by sensors\)"),
        (Pid(ki={"u": {"c": 1}}), "ki.u: unknown sensor 'c'"),
        (Pid(offset=[1, "x"]), "offset.1: should be a valid number"),
        (Pid(period=0.05), "period: should be at least the sample period"),
        (Pid(reference=[[0, 1], [2, 3]]), "reference: should say which sensor"),
        (Pid(reference={"a": [[2, 1], [1, 3]]}), "reference.a.1: times should rise"),
        (Pid(reference={"a": [0, 1]}), "reference.a: should be a number or"),
        (Relay(rules={"low": 0, "high": 1, "below": 1, "above": 0}), "rules.0.input: needs a value"),
        (Linear(), "needs a system"),
        (Linear(D=2), "sensors: should name the 1 that the system reads"),
        (Linear(A=1, B=1, C=1), "time: needs a value"),
        (Linear(A=np.eye(2), B=[1, 2, 3], C=[1, 2]), "B: should have the shape"),
        (Linear(system=control.tf([1, 0], [1])), "system: has more zeros than poles"),
        (Linear(system=control.c2d(LEAD, 0.2), period=0.1), "period: differs"),
        (Linear(system=LEAD, A=1), "A: cannot be given beside system"),
    ],
)
def test_a_bad_setting_is_named(law, message):
    with pytest.raises(ConfigError, match=message):
        law.controller(batch_of(model(2)))
