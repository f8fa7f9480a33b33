import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import ConfigError, DiscreteSimulation, NotApplicable
from testbed.model import Box, LureMap, Mode, Opaque, Polyhedron, Transition
from tests.support import batch_of, oven, scalar

PENDULUM = {"A": [[1, 0.01], [0, 1]], "G": [[0], [-0.0981]], "H": [[1, 0]]}


def model_of(flow, **changes):
    model = oven("none")
    return oven("none", **{"modes": [Mode(1, "only", flow, model.initial)], "transitions": []} | changes)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(0, 3), st.integers(0, 4))
def test_a_step_is_the_formula_and_the_same_in_any_batch(seed, n, inputs, terms):
    rng = np.random.default_rng(seed)
    shapes = [(n, n), (n, inputs), n, (n, terms), (terms, n), (37, n), (37, inputs)]
    A, B, c, G, H, x, u = (rng.normal(size=shape) * (rng.random(shape) < 0.8) for shape in shapes)
    is_sin = rng.random(terms) < 0.5
    flow = LureMap(A, B, c, G=G, H=H, phi=["sin" if sin else "tanh" for sin in is_sin])
    phi = np.where(is_sin, np.sin(x @ H.T), np.tanh(x @ H.T))
    together = flow.step(x, u)
    assert together == pytest.approx(x @ A.T + u @ B.T + c + phi @ G.T, abs=1e-12)
    assert np.array_equal(together, np.vstack([flow.step(x[r : r + 1], u[r : r + 1]) for r in range(37)]))


def test_each_run_follows_its_own_mode():
    modes = [Mode(a, "", LureMap([[a]], G=[[1]], H=[[1]]), Box.everywhere(1)) for a in (2, 3)]
    simulation = DiscreteSimulation(batch_of(replace(scalar(), modes=modes, initial_modes=[2]), 3), [1], 2)
    simulation.force(np.array([0, 2]), 3, 0)
    simulation.advance(0, 1, np.zeros((3, 0)))
    assert simulation.state[:, 0] == pytest.approx(np.array([3, 2, 3]) + math.sin(1))


def test_a_pendulum_swings_down_in_a_quarter_of_its_period():
    """From 90 degrees, that is K(1/2) sqrt(l / g) = 1.8541 sqrt(1 / 9.81) s."""
    down = Transition(1, 1, "down", Polyhedron.at_most([1, 0], 0))
    model = model_of(LureMap(**PENDULUM), transitions=[down])
    simulation = DiscreteSimulation(batch_of(model), [math.pi / 2, 0], 1)
    for k in range(100):
        simulation.advance(k * 0.01, (k + 1) * 0.01, np.zeros((1, 0)))
    assert simulation.collect()[0].time[0] == pytest.approx(1.8541 / math.sqrt(9.81), abs=0.015)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phi": "cos"}, "phi: unknown function 'cos'"),
        ({"phi": ["sin", "tanh"]}, "phi: should name one function"),
        ({"G": [[0, 1]]}, r"G: should have the shape \(2, 1\)"),
        ({"H": [[1, np.nan]]}, "H: should hold finite"),
        ({"B": [[0], [1]]}, r"modes.1.B: should have the shape \(2, 0\)"),
    ],
)
def test_bad_flows_are_refused(changes, message):
    with pytest.raises(ConfigError, match=message):
        model_of(LureMap(**PENDULUM | changes))


def test_what_cannot_be_simulated_is_refused():
    flow = LureMap(**PENDULUM)
    with pytest.raises(ValueError, match="shapes"):
        flow.step(np.zeros((4, 3)), np.zeros((4, 0)))
    with pytest.raises(ConfigError, match="regular sampling"):
        model_of(flow, intervals=[1.0, 2.0])
    mixed = oven(modes=[oven().modes[0], Mode(2, "unknown", Opaque(), Box.everywhere(2))])
    with pytest.raises(NotApplicable, match="in every mode"):
        DiscreteSimulation(batch_of(mixed), [0, 0], 1)
