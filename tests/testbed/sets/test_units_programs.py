"""Linear programs, whose solvers have absolute tolerances, on data of any size."""

import numpy as np
import pytest
from scipy.optimize import linprog

from testbed.sets.matrices import spectral_radius
from testbed.sets.simplex import Room, maximum

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("unit", [1e-18, 1e-13, 1e12])
def test_an_objective_may_have_any_size(unit):
    rng = np.random.default_rng(0)
    for _ in range(10):
        M, c, room = rng.normal(size=(8, 6)), rng.normal(size=6), rng.uniform(0.1, 1, 8)
        best = -linprog(-c, np.vstack([M, -M]), np.tile(room, 2), bounds=(-1, 1)).fun
        found = maximum(M.T.copy(), -room, room, unit * c, Room.of(*M.shape))
        assert found / unit == pytest.approx(best, rel=1e-6)


def test_equal_blocks_in_a_chain_keep_their_spectral_radius():
    rng = np.random.default_rng(0)
    A = np.kron(np.eye(4), [[0.6, 0.4], [0.3, 0.7]]) + np.eye(8, k=-2)
    unit, order = 10 ** rng.uniform(-9, 9, 8), rng.permutation(8)
    assert spectral_radius((A * unit[:, None] / unit)[order][:, order]) == pytest.approx(1, abs=1e-13)
