from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from plants import MassSpring
from testbed.detectors.set_membership.design import design, extent
from testbed.model import Box, Transition

pytestmark = pytest.mark.slow


def successors(model, mode, center, radius, span):
    plan = design(model)
    bounds, D = plan.prior.copy(), plan.reachability.directions
    bounds[:, : len(D)] = extent(D, np.array(center, float), np.full(4, radius))
    return list(plan.reachability.successors(mode, bounds, np.zeros(1), span))


def matrix(model, mode, p):
    return model.modes[mode].flow.at({f"p{i}": value for i, value in enumerate(p, 1)}).A


def test_known_parameters_give_the_matrix_exponential():
    p = MassSpring().params
    model = MassSpring(param_bounds=tuple((value, value) for value in p)).model()
    (only,) = successors(model, 1, [0, 1, 0, 0], 0.1, 0.15)
    assert (only.mode, only.switched) == (1, False)
    assert only.step[:, :4] == pytest.approx(expm(0.15 * matrix(model, 1, p)), abs=1e-13)
    assert only.step[:, 4:-1] @ [*p, 1] == pytest.approx(np.zeros(4), abs=1e-13)
    assert only.step[:, -1].max() < 1e-7


@pytest.mark.parametrize(
    ("mode", "speed", "span"), [(1, 0.8, 0.15), (1, 0.16, 0.08), (1, 0.13, 0.4), (0, 0, 0.1)]
)
def test_holds_paths_from_the_corners_across_the_guards(mode, speed, span):
    plant, random = MassSpring(), np.random.default_rng(0)
    model, center = plant.model(), [1, speed, 0.2, -0.3]
    found = successors(model, mode, center, 0.02, span)
    for _ in range(25):
        x = center + random.choice([-0.02, 0.02], 4)
        p = [random.choice(bounds) for bounds in plant.param_bounds]
        free, damped = matrix(model, 0, p), matrix(model, 1, p)

        def rate(t, x, free=free, damped=damped):
            return (damped if abs(x[1]) > 0.1 else free) @ x

        end = solve_ivp(rate, (0, span), x, rtol=1e-10, atol=1e-12).y[:, -1]
        last = 1 if end[1] > 0.1 else 2 if end[1] < -0.1 else 0
        (own,) = (each for each in found if (each.mode, each.switched) == (last, last != mode))
        assert np.all(np.abs(end - own.step[:, :-1] @ [*x, *p, 1]) <= own.step[:, -1])
        assert Box(*own.bounds[:, :4]).contains(end)
        assert own.step[:, -1].max() < 0.2 * span


def test_a_certain_crossing_leaves_no_state_behind():
    found = successors(MassSpring().model(), 1, [1, 0.13, 0, 0], 0.01, 0.4)
    assert [(each.mode, each.switched) for each in found] == [(2, True)]


def test_a_transition_without_a_guard_may_be_taken_at_any_time():
    model = MassSpring().model()
    modes = [replace(mode, invariant=Box.everywhere(4)) for mode in model.modes]
    model = replace(model, modes=modes, transitions=[Transition(0, 1, "jam")])
    found = successors(model, 0, [0, 0, 0, 0], 0.01, 0.1)
    assert [(each.mode, each.switched) for each in found] == [(0, False), (1, True)]
