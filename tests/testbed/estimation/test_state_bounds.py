import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plants import TrainGate
from testbed import ConfigError
from testbed.estimation import reachable_states
from testbed.estimation.dynamics import UncertainAffine
from testbed.estimation.state_bounds import reached_by, safe_states
from testbed.model import AffineMap, Box, Mode, Parameter, Polyhedron, Reset, Transition
from tests.support import ModelPlant, oven, scalar, simulate
from tests.testbed.detectors.test_sampled import PLANTS
from tests.units import Units


@pytest.mark.parametrize("samples", [0, 1, 7, 1000])
def test_a_scalar_state_is_bounded_by_the_geometric_series(samples):
    (box,) = reachable_states(scalar(a=0.5, w=1.0, x0=1.0), samples).values()
    noise = 2 * (1 - 0.5**samples)
    assert [*box.lower, *box.upper] == pytest.approx([0.5**samples - noise, 0.5**samples + noise])


def test_the_train_enters_each_mode_when_full_speed_gets_it_there():
    """Under full command and noise, the position at the sample k is 0.13 k - 2.4 (1 - 0.95^k)."""
    model, k = TrainGate().model(), np.arange(1000)
    for mode, level in ((2, 45), (3, 75)):
        first = np.argmax(0.13 * k - 2.4 * (1 - 0.95**k) >= level)
        assert mode in reachable_states(model, first / 10) and mode not in reachable_states(
            model, first / 10 - 0.1
        )


def test_a_reset_is_followed():
    count = Mode(1, "", AffineMap([[1]], c=[1]), Box.everywhere(1))
    jump = Transition(1, 2, "full", Polyhedron.at_least([1], 2.5), reset=Reset([[-2]], [1]))
    model = replace(scalar(), modes=[count, replace(count, number=2)], transitions=[jump])
    box = reachable_states(model, 4)[2]
    assert [*box.lower, *box.upper] == pytest.approx([1 - 2 * 3, 1 - 2 * 3 + 1])


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize("name", ["oven", *PLANTS])
def test_every_run_stays_in_the_box_of_its_mode(name, kind):
    plant = ModelPlant(oven(kind), x0=[19.5, 22]) if name == "oven" else PLANTS[name](kind)
    model = plant.model()
    trace = simulate(plant, runs=16, traces=16, horizon=40 * model.period).traces
    for horizon in np.array([0, 1, 5, 40]) * model.period:
        boxes = reachable_states(model, horizon)
        for mode, rows in trace[trace.time <= horizon].groupby("mode"):
            states = rows[[f"true.{state.name}" for state in model.states]]
            assert (
                boxes[mode].bounded
                and boxes[mode].contains(states.min())
                and boxes[mode].contains(states.max())
            )


@given(st.integers(0, 2**32))
def test_the_boxes_convert_with_the_units(seed):
    model = oven()
    units = Units(model, seed)
    plain, other = reachable_states(model, 30), reachable_states(units.model(model), 30)
    assert list(plain) == list(other) == [1, 2]
    for mode, side in itertools.product(plain, ("lower", "upper")):
        np.testing.assert_allclose(
            units.x.back(getattr(other[mode], side)), getattr(plain[mode], side), rtol=1e-9
        )


@given(st.integers(0, 2**32))
def test_any_order_of_uncertain_steps_stays_in_the_box(seed):
    rng = np.random.default_rng(seed)
    A, terms, c = rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2))
    flows = [AffineMap(A[q], c=c[q], terms={"p": AffineMap(terms[q])}) for q in (0, 1)]
    modes = [Mode(q + 1, "", flows[q], Box.everywhere(2)) for q in (0, 1)]
    model = oven(modes=modes, parameters=[Parameter("p", 0.1, 0.3)])
    x = np.array(list(itertools.product(*zip(model.initial.lower, model.initial.upper, strict=True))))
    noises = np.array(list(itertools.product((-1, 1), repeat=2))) * model.process_noise.bound
    for samples in (1, 2, 3):
        x = np.vstack(
            [x @ (A[q] + p * terms[q]).T + c[q] + w for q in (0, 1) for p in (0.1, 0.3) for w in noises]
        )
        box = reached_by(model, [UncertainAffine.of(model, flow) for flow in flows], samples)
        rounding = 1e-13 * abs(x).max()
        assert np.all((box.lower - rounding <= x) & (x <= box.upper + rounding))


def test_a_safety_limit_closes_only_an_open_side():
    mode = Mode(1, "", AffineMap(np.eye(2)), Box([0, -np.inf], [np.inf, 5]))
    limits = [([2, 0], 6), ([0, 1], 4), ([1, 1], 0), ([0, -1], -9)]
    box = safe_states(
        oven(modes=[mode], transitions=[], unsafe=[Polyhedron.at_least(*each) for each in limits])
    )
    assert [*box.lower, *box.upper] == [0, -np.inf, 3, 5]


@pytest.mark.parametrize("horizon", [-1, np.inf, np.nan])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(ConfigError, match="horizon: should be finite"):
        reachable_states(oven(), horizon)
