"""The interval arithmetic against exact fractions and the corners of each box."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.sets.intervals import CANCELLED, capped, dot, image, margin, peak, shift, support, times, within

pytestmark = pytest.mark.slow

exact = np.vectorize(Fraction, otypes=[object])


def drawn(rng, *shape):
    """Intervals (2, ...) of any size, most of them narrow, so that rounding shows."""
    center = rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9, shape)
    radius = abs(center) * rng.choice([0, 1e-15, 2], shape)
    return np.array([center - radius, center + radius])


def corners(box):
    return map(np.array, itertools.product(*exact(box).T))


@given(st.integers(0, 2**32))
def test_an_image_holds_the_exact_one_and_little_more(seed):
    rng = np.random.default_rng(seed)
    M, box, found = drawn(rng, 1, 4), drawn(rng, 3), np.empty((2, 1))
    image(M, box, 1.0, found)
    values = [row @ [*x, 1] for row in corners(M[:, 0]) for x in corners(box)]
    size = abs(M[:, 0]).max(axis=0) @ [*abs(box).max(axis=0), 1]
    assert 0 < min(values) - Fraction(found[0, 0]) < 1e-9 * size
    assert 0 < Fraction(found[1, 0]) - max(values) < 1e-9 * size


@given(st.integers(0, 2**32))
def test_a_shifted_box_holds_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    box, rate, span = drawn(rng, 1), drawn(rng, 1), np.sort(rng.random(2))
    values = [x + t * r for x in exact(box[:, 0]) for r in exact(rate[:, 0]) for t in exact(span)]
    shift(box, rate, *span)
    assert box[0, 0] < min(values) and max(values) < box[1, 0]


@given(st.integers(0, 2**32))
def test_the_smallest_margin_covers_a_sum_in_kernels_and_in_numpy(seed):
    rng = np.random.default_rng(seed)
    weights, box = drawn(rng, 6)[0], drawn(rng, 6)
    values = [exact(weights) @ x for x in corners(box)]
    low, high, magnitude = dot(weights, *box)
    found = [low, high, support(weights, *box), peak(weights[None, None], *box[:, None]).item()]
    for ours, true in zip(found, [min(values), max(values), max(values), max(map(abs, values))], strict=True):
        assert abs(Fraction(ours) - true) <= margin(magnitude, CANCELLED)


def test_infinite_sides_give_no_nan():
    weights, lower, upper = np.array([0.0, -2]), np.array([-np.inf, 1]), np.full(2, np.inf)
    assert dot(weights, lower, upper)[:2] == (-np.inf, -2) and support(weights, lower, upper) == -2
    assert times(0.0, np.inf) == 0 and capped(1e200, 1e300) == (1e100, np.inf)


@pytest.mark.parametrize(("other", "expected"), [((1, 5), (1, 2)), ((3, 5), (2, 2)), ((np.nan, 1), (0, 1))])
def test_an_interval_within_another(other, expected):
    assert within(0.0, 2.0, *map(float, other)) == expected
