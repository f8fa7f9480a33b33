import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import ConfigError
from testbed.sets import Box
from testbed.sets.abstraction import abstraction, enclosure
from testbed.sets.decomposition import decomposition


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(2, 5))
def test_every_bound_holds_a_random_function(seed, n, points):
    rng = np.random.default_rng(seed)
    A, G, H = rng.normal(size=(2, n)), rng.normal(size=(2, 3)), rng.normal(size=(3, n))

    def f(x):
        return A @ x + G @ np.sin(H @ x)

    jacobian = A - abs(G) @ abs(H), A + abs(G) @ abs(H)
    box = Box.around(rng.normal(size=n), rng.uniform(0, 2, n))
    f_d, band = decomposition(f, *jacobian), abstraction(f, *jacobian, box, points)
    both = enclosure(f, *jacobian, box, points)
    vertices = itertools.product(*zip(box.lower, box.upper, strict=True))
    for x in [*map(np.array, vertices), *rng.uniform(box.lower, box.upper, (30, n))]:
        assert f_d(x, x) == pytest.approx(f(x))
        assert np.all(f_d(x, box.upper) <= f(x) + 1e-9) and np.all(f(x) <= f_d(x, box.lower) + 1e-9)
        assert np.all(f_d(box.lower, x) <= f(x) + 1e-9) and np.all(f(x) <= f_d(box.upper, x) + 1e-9)
        assert np.all(band.lower - 1e-9 <= f(x) - band.A @ x) and np.all(
            f(x) - band.A @ x <= band.upper + 1e-9
        )
        assert np.all(both.lower - 1e-9 <= f(x)) and np.all(f(x) <= both.upper + 1e-9)


def test_a_monotone_function_is_enclosed_exactly():
    box = enclosure(lambda x: np.exp(x[0]) - x[1] ** 3, [1, -12], [np.e, -3], Box([0, 1], [1, 2]))
    assert [*box.lower, *box.upper] == pytest.approx([1 - 8, np.e - 1])


def test_a_parabola_gets_its_chord_which_beats_the_decomposition():
    """The best line for x^2 on [a, b] has the slope a + b, and errors (b - a)^2 / 4 apart."""
    band = abstraction(np.square, -2, 6, Box([-1], [3]), points=401)
    assert band.A.item() == pytest.approx(2)
    assert 4 <= (band.upper - band.lower).item() < 4.05
    assert decomposition(np.square, -2, 6)(3, -1) == pytest.approx([9 + 2 * 4])
    assert enclosure(np.square, -2, 6, Box([-1], [3]), 401).upper == pytest.approx([9], abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.sin, 1, -1, Box([0], [1])), "the least first"),
        ((np.sin, -1, 1, Box.everywhere(1)), "box: should be bounded"),
        ((np.sin, -1, 1, Box([0], [1]), 1), "points: should be at least 2"),
        ((lambda x: [0, 0], -1, 1, Box([0], [1])), "f: should give one finite value"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ConfigError, match=message):
        enclosure(*arguments)
