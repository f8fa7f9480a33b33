import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.sets.nonlinear import centred, corners, sin_range, tanh_range

pytestmark = pytest.mark.slow


def decomposed(f, least, most, lower, upper):
    top, bottom = np.empty((2, len(lower)))
    remainder = corners(least, most, upper, lower, top, bottom)
    return f(bottom) - remainder, f(top) + remainder


@given(st.integers(0, 2**32), st.integers(1, 3))
def test_both_bounds_hold_a_random_function(seed, n):
    rng = np.random.default_rng(seed)
    a, g, H = rng.normal(size=n), rng.normal(size=3), rng.normal(size=(3, n))

    def f(x):
        return a @ x + g @ np.sin(H @ x)

    gradient = a - abs(g) @ abs(H), a + abs(g) @ abs(H)
    lower, upper = np.sort(rng.normal(size=(2, n)), axis=0)
    low, high = decomposed(f, *gradient, lower, upper)
    middle, slope, rounding = (lower + upper) / 2, np.empty(n), 1e-12 * max(-low, high)
    error = centred(*gradient, lower, upper, slope)
    vertices = itertools.product(*zip(lower, upper, strict=True))
    for x in [*map(np.array, vertices), *rng.uniform(lower, upper, (30, n))]:
        assert low - rounding <= f(x) <= high + rounding
        assert abs(f(x) - f(middle) - slope @ (x - middle)) <= error + rounding


def test_a_monotone_function_is_enclosed_exactly():
    gradient, box = np.array([[1, -12], [np.e, -3]]), np.array([[0.0, 1], [1, 2]])
    assert decomposed(lambda x: np.exp(x[0]) - x[1] ** 3, *gradient, *box) == pytest.approx((1 - 8, np.e - 1))


def test_a_parabola_gets_the_slope_of_its_chord():
    least, most, lower, upper, slope = np.array([[-2.0], [6], [-1], [3], [0]])
    assert centred(least, most, lower, upper, slope) == 8 and slope == -1 + 3
    assert decomposed(np.square, least, most, lower, upper)[1] == 9 + 2 * 4


@given(st.floats(-8, 8), st.floats(0, 7))
def test_ranges_are_those_on_a_fine_grid(low, width):
    x = np.linspace(low, low + width, 20_001)
    for found, f, slope in ((sin_range, np.sin(x), np.cos(x)), (tanh_range, np.tanh(x), np.cosh(x) ** -2)):
        assert found(low, low + width)[:4] == pytest.approx(
            (f.min(), f.max(), slope.min(), slope.max()), abs=1e-7
        )
