"""A kernel on lanes gives the bits that Python gives on each float."""

import itertools

import numpy as np
import pytest

from testbed.jit import kernel
from testbed.kernels.lanes import WIDTH, lanes, leading, some, where

ODD = [0.0, -0.0, 0.1, -3.0, 5e-324, 1e308, np.inf, np.nan]


def formulas(x, y):
    return (x + y, x - y, x * y, x / y, abs(x) * 2, -x, min(x, y), max(x, y))


@kernel
def on_lanes(given, out, count):
    x, y, found = lanes(given)[0], lanes(given)[1], lanes(out)
    found[0], found[1], found[2], found[3] = x + y, x - y, x * y, x / y
    found[4], found[5], found[6], found[7] = abs(x) * 2, -x, min(x, y), max(x, y)
    found[8] = where((x < y) | (x != x), x, y)
    return some(leading(count) & (x == y))


@pytest.mark.slow
def test_each_lane_gets_the_bits_of_a_float():
    pairs = np.array(list(itertools.product(ODD, ODD)))
    for given in pairs.reshape(-1, WIDTH, 2):
        for count in (0, 1, WIDTH // 2, WIDTH):
            with np.errstate(all="ignore"):
                equal = on_lanes(given.T.copy(), out := np.empty((9, WIDTH)), count)
                wanted = np.array([(*formulas(x, y), x if x < y or x != x else y) for x, y in given]).T
            np.testing.assert_array_equal(out, wanted)
            assert (np.signbit(out) == np.signbit(wanted))[~np.isnan(wanted)].all()
            assert equal == any(x == y for x, y in given[:count])
