"""Whether `eigenvector` and `zero_dynamics` apply, and what they do, is the same in any units and order."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from attacks import Eigenvector, eigenvector_attackability, zero_attackability
from plants import MassSpring, PowerGrid, TrainGate
from testbed.estimation import zero_order_hold
from testbed.model import AffineFlow, Noise, Reset
from tests.attacks.test_false_data import JORDAN, TURN, linear
from tests.attacks.test_zero_dynamics import A3, B3, C3, sampled, siso, system, tanks
from tests.support import ModelPlant, oven, simulate
from tests.units import Units

TRAIN = TrainGate().model()
EIGENVECTORS = {
    "train": (TRAIN, None, 1),
    "train by its speed": (TRAIN, "speed", None),
    "train with a reset of its speed": (
        replace(
            TRAIN, transitions=[replace(t, reset=Reset(np.diag([1, 0]), [0, 0])) for t in TRAIN.transitions]
        ),
        None,
        1,
    ),
    "grid": (PowerGrid().model(), None, 1),
    "grid by two angles": (PowerGrid().model(), ["angle_1", "angle_2"], None),
    "mass": (MassSpring().model(), None, None),
    "oven": (oven(), None, None),
    "turn": (linear(1.01 * TURN), None, 1.01 * np.exp(0.3j)),
    "jordan": (linear(JORDAN), None, 1),
    "twins": (linear(np.eye(3)), None, 1),
    "opposites": (linear([[0, 1.1], [1.1, 0]]), None, 1.1),
    "unseen": (linear(np.diag([1, 0.5]), [[0, 1]]), None, None),
    "rounding error": (linear([[1, 0.1], [1e-18, 0.5]]), "y0", 1),
    "slow chain": (linear(np.diag([1, 1 - 1e-5, 1 - 2e-5]) + 1e-5 * np.eye(3, k=1)), "y0", 1),
}
ZEROS = {
    "tanks": (system(*tanks(), AffineFlow), None, 1.0129),
    "tanks by one pump": (system(*tanks(), AffineFlow), "u0", None),
    "complex": (system(*siso([0.9 + 0.5j, 0.9 - 0.5j, 0.2], [0.1, 0.3, 0.5, 0.7])), None, 0.9 + 0.5j),
    "opposites": (system(*siso([1.2, -1.2], [0.1, 0.3, 0.5])), None, 1.2),
    "tall": (system(A3, B3, np.vstack([C3, C3 @ A3])), None, 1.05),
    "twin actuators": (system(A3, np.hstack([B3, 2 * B3]), C3), None, 1.05),
    "twin plants": (system(*(block_diag(M, M) for M in (A3, B3, C3))), None, 1.05),
    "wide": (system(sampled(*tanks())[0], np.eye(4, 3) + 0.2, np.eye(1, 4)), None, 1.01),
    "train": (TRAIN, None, None),
}
CASES = [
    pytest.param(find, *case, id=f"{find.__name__}, {name}")
    for find, cases in ((eigenvector_attackability, EIGENVECTORS), (zero_attackability, ZEROS))
    for name, case in cases.items()
]


@pytest.mark.parametrize(("find", "model", "signal", "factor"), CASES)
def test_the_direction_converts(find, model, signal, factor):
    plain = find(model, signal)
    assert plain.factor == (factor and pytest.approx(factor, abs=1e-4))
    for seed in range(6):
        units = Units(model, seed)
        found = find(units.model(model), signal)
        assert found.factor == (factor and pytest.approx(plain.factor, abs=1e-9))
        assert found.signals.keys() == plain.signals.keys()
        if found:
            assert max(found.signals.values(), key=abs) == pytest.approx(1)
            back = {name: value / units.factor[name] for name, value in found.signals.items()}
            unit = back[max(plain.signals, key=lambda name: plain.signals[name].real)]
            assert {name: value / unit for name, value in back.items()} == pytest.approx(plain.signals)
            state = units.x.back(np.array(list(found.state.values()))) / unit
            np.testing.assert_allclose(state, list(plain.state.values()), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("find", "model", "signal", "factor"), [c for c in CASES if "rounding" not in c.id])
def test_the_noise_has_no_say_in_whether_it_applies(find, model, signal, factor):
    for seed in range(3):
        bounds = 10 ** np.random.default_rng(seed).uniform(-12, 6, len(model.states))
        found = find(replace(model, process_noise=Noise(bounds)), signal)
        assert found.factor == (factor and pytest.approx(factor, abs=1e-4))


@pytest.mark.parametrize("second", [1e-7, 1 / 30, 86400])
def test_the_unit_of_time(second):
    A, B, C = tanks()
    model = replace(system(A / second, B / second, C, AffineFlow), period=second)
    assert zero_attackability(model).factor == pytest.approx(1.0129, abs=1e-4)
    model = replace(
        system(np.array([[0.01, 1], [0, -1]]) / second, B[:2], np.eye(2), AffineFlow), period=second
    )
    assert eigenvector_attackability(model, "y0").factor == pytest.approx(np.exp(0.01))
    assert not eigenvector_attackability(model, "y1")


@pytest.mark.parametrize("A", [1.01 * TURN, [[0.75, -0.25], [-0.25, 0.75]]])
def test_the_default_slope_gives_the_same_offsets(A):
    def offsets(model):
        traces = simulate(ModelPlant(model), Eigenvector(), runs=1, horizon=20).traces
        return traces[["attack.y0", "attack.y1"]].to_numpy()

    model = linear(A)
    for seed in range(4):
        units = Units(model, seed)
        back = offsets(units.model(model)) / [units.factor["y0"], units.factor["y1"]]
        np.testing.assert_allclose(back, offsets(model), atol=1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_a_held_step_converts(seed):
    A, B, C = tanks()
    model = system(50 * A + np.eye(4, k=-1) * (seed % 2), B, C, AffineFlow)
    units = Units(model, seed)
    (A, B), (other_A, other_B) = (
        zero_order_hold(m.modes[0].flow.A, m.modes[0].flow.B, 3.0) for m in (model, units.model(model))
    )
    x, u = np.arange(1.0, 5), np.array([1.0, 2])
    np.testing.assert_allclose(
        units.x.back(other_A @ units.x(x) + other_B @ units.u(u)), A @ x + B @ u, 1e-11
    )
