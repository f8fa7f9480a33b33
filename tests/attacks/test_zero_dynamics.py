from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import cont2discrete, tf2ss

from attacks import Between, Bias, ZeroDynamics, zero_attackability
from plants import TrainGate
from testbed import ContinuousSimulation, Link, NotApplicable
from testbed.detectors import Chi2, Cusum, Residual
from testbed.model import AffineFlow, AffineMap, Box, Mode, Model, Noise, Signal
from tests.support import ModelPlant, simulate

pytestmark = pytest.mark.slow


def system(A, B, C, flow=AffineMap):
    n, inputs = np.shape(B)
    return Model(
        period=1.0,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal(f"y{i}") for i in range(len(C))],
        inputs=[Signal(f"u{i}") for i in range(inputs)],
        input_range=Box.around(np.zeros(inputs)),
        C=C,
        modes=[Mode(1, "", flow(A, B), Box.everywhere(n))],
        initial=Box.around(np.zeros(n)),
        initial_modes=[1],
        process_noise=Noise([0.01] * n),
        sensor_noise=Noise([0.1] * len(C)),
    )


def tanks(g1=0.43, g2=0.34):
    """The linearised quadruple tank. It is not minimum phase while the valves have g1 + g2 < 1."""
    A = np.diag(-1 / np.array([63, 91, 39, 56])) + np.diag([1 / 39, 1 / 56], 2)
    B = np.array([[g1, 0], [0, g2], [0, 1 - g2], [1 - g1, 0]]) * [3.14, 3.29] / [[28], [32], [28], [32]]
    return A, B, 0.5 * np.eye(2, 4)


def sampled(A, B, C):
    return cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), 1.0)[:3]


class Flowing(ModelPlant):
    def simulation(self, batch):
        return ContinuousSimulation(batch, batch.model.initial.center, 1)


@pytest.mark.parametrize(("g1", "g2", "kind"), [(0.43, 0.34, "unstable"), (0.7, 0.6, "stable")])
def test_the_tanks_zero_is_that_of_the_closed_form(g1, g2, kind):
    found = zero_attackability(system(*tanks(g1, g2), AffineFlow))
    s = np.roots([39 * 56, 39 + 56, 1 - (1 - g1) * (1 - g2) / (g1 * g2)]).max()
    assert np.log(found.factor) == pytest.approx(s, rel=1e-3)
    assert found.factor == pytest.approx(max(control.ss(*sampled(*tanks(g1, g2)), 0, 1).zeros()), abs=1e-9)
    assert f"the {kind} zero" in found.reason


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.sampled_from([1e-4, 1, 1e4]))
def test_square_systems_have_the_zeros_of_python_control(seed, inputs, extra, unit):
    rng, n = np.random.default_rng(seed), inputs + extra
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, inputs)), rng.normal(size=(inputs, n))
    found = zero_attackability(system(A, B * unit, C / unit))
    zeros = control.ss(A, B, C, 0, 1).zeros()
    assert abs(found.factor) == pytest.approx(abs(zeros[abs(zeros) < 1e8]).max(), rel=1e-6)
    x0, g = np.array(list(found.state.values())), np.array(list(found.signals.values()))
    x0 = x0 / unit
    assert np.allclose(found.factor * x0, A @ x0 + B @ g) and np.allclose(C @ x0, 0)


def test_the_tanks_overflow_unseen_until_the_attack_ends():
    plant = ModelPlant(system(*sampled(*tanks())))
    options = {"detectors": [Residual(), Chi2(), Cusum()], "runs": 8, "traces": 8, "horizon": 720}
    attack = ZeroDynamics(start=20)
    attacked, free = (simulate(plant, a, **options).traces for a in (attack, None))
    assert (attacked["true.x2"] - free["true.x2"]).abs().max() > 10
    assert (attacked.filter(like="measured.") - free.filter(like="measured.")).abs().max().max() < 0.001
    assert attacked.filter(like=".alarm").equals(free.filter(like=".alarm"))
    size = attacked["attack.u0"].abs().max()
    assert simulate(plant, Bias(signal="actuators", size=size), **options).runs.detected.all()
    assert simulate(plant, replace(attack, end=650), **options).runs.detected.all()


def siso(zeros, poles):
    return tf2ss(np.poly(zeros), np.poly(poles))[:3]


A3, B3, C3 = siso([1.05], [0.5, 0.6, 0.7])


@pytest.mark.parametrize(
    ("plant", "factor"),
    [
        (Flowing(system(*tanks(), AffineFlow)), 1.0129),
        (ModelPlant(system(*siso([0.9 + 0.5j, 0.9 - 0.5j, 0.2], [0.1, 0.3, 0.5, 0.7]))), 0.9 + 0.5j),
        (ModelPlant(system(*siso([-1.04], [0.1, 0.3, 0.5, 0.7]))), -1.04),
        (ModelPlant(system(A3, B3, np.vstack([C3, C3 @ A3]))), 1.05),
        (ModelPlant(system(A3, np.hstack([B3, 2 * B3]), C3)), 1.05),
        (ModelPlant(system(*sampled(*tanks())[:2], np.eye(1, 4))), 1.01),
    ],
    ids=["continuous", "complex", "negative", "tall", "twin actuators", "wide"],
)
def test_the_state_grows_while_the_sensors_show_only_a_fading_mismatch(plant, factor):
    assert zero_attackability(plant.model()).factor == pytest.approx(factor, abs=1e-4)
    horizon = round(10 / np.log(abs(factor)))
    options = {"runs": 1, "horizon": horizon, "links": {"actuators": Link(loss=0.5)}}
    attacked, free = (simulate(plant, a, **options).traces for a in (ZeroDynamics(start=2.5), None))
    moved, shown = ((attacked.filter(like=k) - free.filter(like=k)).abs() for k in ("true.", "measured."))
    assert moved.max().max() > 5
    assert shown.max().max() < 0.02 and shown.iloc[-1].max() < 1e-5


def test_without_a_zero_it_is_refused():
    model = system(*tanks(), AffineFlow)
    assert "invariant zero from u0 to" in zero_attackability(model, "u0").reason
    assert "regular sampling" in zero_attackability(replace(model, intervals=[1, 2])).reason
    assert not zero_attackability(system(np.diag([0.5, 2.0]), [[1], [0]], [[1, 0]]))  # only unobservable
    one = system(A3, B3, C3)
    other = Mode(2, "", AffineMap(0.5 * A3, B3), Box.everywhere(3))
    assert not zero_attackability(replace(one, modes=[*one.modes, other]))
    with pytest.raises(NotApplicable, match="invariant zero"):
        simulate(TrainGate(), ZeroDynamics(), runs=1)


def test_rows_do_not_depend_on_the_batch():
    plant = ModelPlant(system(*siso([0.9 + 0.5j, 0.9 - 0.5j], [0.1, 0.3, 0.5])))
    attack = ZeroDynamics(start=Between(low=0, high=30), duration=20, size=Between(low=1, high=2))
    whole, split = (simulate(plant, attack, runs=5, traces=5, horizon=60, batch=b).traces for b in (5, 2))
    pd.testing.assert_frame_equal(whole, split, check_exact=True)
    assert (whole[whole["attack.u0"] != 0].groupby("run").size() == 20).all()
