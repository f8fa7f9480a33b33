import numpy as np
import pytest
from scipy.optimize import linprog

from testbed.sets import Box, Polyhedron

pytestmark = pytest.mark.slow


def solved(H, h, direction):
    result = linprog(-direction, H, h, bounds=(None, None), options={"presolve": False})
    return -result.fun if result.status == 0 else {2: -np.inf, 3: np.inf}[result.status]


@pytest.mark.parametrize("seed", range(4))
def test_supports_in_any_units_are_those_of_another_solver_in_plain_ones(seed):
    """Small whole numbers give many parallel faces, single points and sets without an interior."""
    rng, outcomes = np.random.default_rng(seed), set()
    for _ in range(40):
        n, rows = rng.integers(1, 5), rng.integers(1, 10)
        H, h, directions = (
            rng.integers(-2, 3, (rows, n)),
            rng.integers(-1, 3, rows),
            rng.integers(-2, 3, (2, n)),
        )
        directions = np.vstack([directions, H[0]])
        expected = [solved(H, h, d) for d in directions]
        unit, factor = 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9, rows)
        region = Polyhedron(H / unit * factor[:, None], h * factor)
        np.testing.assert_allclose(region.support(directions / unit), expected, atol=1e-9)
        assert region.empty == (expected[0] == -np.inf)
        outcomes |= {value if np.isinf(value) else 0 for value in expected}
    assert outcomes == {-np.inf, 0, np.inf}


def test_a_small_gap_far_from_zero_and_a_far_face_both_count():
    box = Polyhedron.of(Box([5e5 - 0.01, 0], [5e5 + 0.01, 1e30]))
    assert (box & Polyhedron.at_least([1e-12, 0], 1e-12 * (5e5 + 0.0101))).empty
    assert not (box & Polyhedron.at_least([1 / 3, 0], (5e5 + 0.01) / 3)).empty
    assert box.support([[0, 1], [-1, 0]]).tolist() == [1e30, -(5e5 - 0.01)]
