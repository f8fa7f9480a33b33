from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from testbed.sets import simplex

pytestmark = pytest.mark.slow


def maximum(M, low, high, c):
    return simplex.maximum(M.T.copy(), low, high, c, simplex.Room.of(*M.shape))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.integers(0, 2**32 - 1), st.integers(1, 25), st.integers(1, 20), st.booleans())
def test_agrees_with_highs_and_errs_on_the_safe_side(seed, rows, size, degenerate):
    random = np.random.default_rng(seed)
    M, c = random.normal(size=(rows, size)), random.normal(size=size)
    if degenerate:
        M, c = M.round(), c.round()
    middle = M @ random.uniform(-1, 1, size) + 0.3 * random.normal(size=rows)
    low, high = middle - random.uniform(0, 1, rows), middle + random.uniform(0, 1, rows)
    reference = linprog(-c, np.vstack([M, -M]), np.concatenate([high, -low]), bounds=(-1, 1))
    bound = maximum(M, low, high, c)
    if reference.status == 2:
        assert bound == -np.inf
    else:
        assert -reference.fun - 1e-12 <= bound < -reference.fun + 1e-6


@pytest.mark.parametrize("weight", [3.0, 0.1, 7e-7, 1.1e9])
def test_a_single_point_is_never_lost_to_rounding(weight):
    level = np.array([weight / 3])
    exact = Fraction(level[0]) / Fraction(weight)
    above, below = (maximum(np.array([[weight]]), level, level, np.array([sign])) for sign in (1.0, -1.0))
    assert -Fraction(below) <= exact <= Fraction(above)
    assert above + below < 1e-8
