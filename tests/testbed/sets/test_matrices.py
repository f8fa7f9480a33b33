import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from testbed.sets.matrices import exponential, exponential_series

pytestmark = pytest.mark.slow


def by_pade(A, seconds):
    n = len(A)
    return np.hsplit(expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * seconds)[:n], 2)


@given(st.integers(0, 2**32), st.integers(1, 6), st.sampled_from([0.0, 1e-3, 1.0, 5.0]))
def test_the_exponential_and_its_integral_are_those_of_scipy_in_any_units(seed, n, seconds):
    rng = np.random.default_rng(seed)
    A, unit = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6), 10 ** rng.uniform(-9, 9, n + 1)
    ratio, tick = unit[1:, None] / unit[1:], unit[0]
    step, integral = exponential(A * ratio / tick, seconds * tick)
    for ours, theirs in zip((step / ratio, integral / ratio / tick), by_pade(A, seconds), strict=True):
        assert abs(ours - theirs).max() <= 1e-11 * max(abs(theirs).max(), abs(ours).max())


@given(st.integers(0, 2**32))
def test_twelve_terms_are_enough_for_a_short_step(seed):
    A = np.random.default_rng(seed).normal(size=(4, 4))
    seconds = 1 / 16 / abs(A).sum(axis=1).max()
    for ours, theirs in zip(exponential_series(A, seconds, 12, 0), by_pade(A, seconds), strict=True):
        assert abs(ours - theirs).max() <= 1e-14 * abs(theirs).max()


def test_a_long_chain_of_integrators_is_right_in_every_entry():
    step, integral = exponential(np.eye(30, k=1), 2.0)
    powers = [2.0**k / math.factorial(k) for k in range(31)]
    np.testing.assert_allclose([step[0], integral[0]], [powers[:-1], powers[1:]], rtol=1e-13)
    assert not np.tril(step, -1).any()


def test_a_slow_state_keeps_its_digits_beside_a_fast_one():
    step, integral = exponential(np.diag([-1e9, -1e-6]), 1.0)
    assert 1 - step[1, 1] == pytest.approx(-math.expm1(-1e-6), rel=1e-9, abs=0)
    np.testing.assert_allclose(integral.diagonal(), [1e-9, -math.expm1(-1e-6) * 1e6], rtol=1e-13)
