import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import cont2discrete

from testbed import ConfigError
from testbed.estimation import zero_order_hold


@given(st.integers(0, 2**32), st.floats(0.01, 2))
def test_it_is_that_of_scipy(seed, seconds):
    A, B = np.hsplit(np.random.default_rng(seed).normal(size=(3, 5)), [3])
    expected = cont2discrete((A, B, np.eye(3), np.zeros((3, 2))), seconds)
    for ours, theirs in zip(zero_order_hold(A, B, seconds), expected, strict=False):
        assert abs(ours - theirs).max() <= 1e-12 * abs(theirs).max()


@pytest.mark.parametrize(
    ("arguments", "key"),
    [(([[1, 2]], [[1]], 1), "A"), ((np.eye(2), [[0, 1]], 1), "B"), (([[1]], [[1]], np.inf), "seconds")],
)
def test_bad_arguments_are_refused(arguments, key):
    with pytest.raises(ConfigError, match=f"^{key}: should"):
        zero_order_hold(*arguments)
