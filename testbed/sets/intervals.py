"""Interval arithmetic on small arrays, and the rule that covers rounding errors.

A box is an array (2, size) of lower and upper bounds; an empty one has lower = inf and upper = -inf. An
interval matrix is an array (2, rows, size + 1), whose last column is a constant.

A sum of k products is off by at most about k 2^-53 times the sum of their magnitudes. Every computed bound is
therefore moved outwards by PAD times that sum, which covers sums of up to 100,000 terms.

Numba compiles this file into its callers and does not see an edit here: delete their caches after one.
"""

import numpy as np

from testbed.jit import Floats, kernel

PAD = 1e-10
TINY = 1e-100
"""Added to each margin; it covers underflow."""
HUGE = 1e60
"""A bound beyond this counts as lost, so that no product of bounds overflows."""


@kernel
def is_empty(box: Floats) -> bool:
    empty = False
    for i in range(box.shape[1]):
        empty |= box[0, i] > box[1, i]
    return empty


@kernel
def clear(box: Floats) -> None:
    for i in range(box.shape[1]):
        box[0, i], box[1, i] = np.inf, -np.inf


@kernel
def meet(a: Floats, b: Floats, out: Floats) -> bool:
    """Set `out` to the intersection. Returns whether it has a point."""
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = max(a[0, i], b[0, i]), min(a[1, i], b[1, i])
        if out[0, i] > out[1, i]:
            clear(out)
            return False
    return True


@kernel
def join(a: Floats, b: Floats, out: Floats) -> None:
    """Set `out` to the smallest box around both."""
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = min(a[0, i], b[0, i]), max(a[1, i], b[1, i])


@kernel
def image(M: Floats, box: Floats, constant: float, out: Floats) -> None:
    """Set `out` to a box around M (x, constant), for the interval matrix M and x in the finite `box`."""
    size = box.shape[1]
    for i in range(out.shape[1]):
        low, high = constant * M[0, i, size], constant * M[1, i, size]
        magnitude = abs(low) + abs(high)
        for j in range(size):
            a, b = M[0, i, j] * box[0, j], M[0, i, j] * box[1, j]
            c, d = M[1, i, j] * box[0, j], M[1, i, j] * box[1, j]
            least, most = min(min(a, b), min(c, d)), max(max(a, b), max(c, d))
            low, high, magnitude = low + least, high + most, magnitude + max(-least, most)
        out[0, i], out[1, i] = low - (PAD * magnitude + TINY), high + (PAD * magnitude + TINY)


@kernel
def shift(box: Floats, rate: Floats, shortest: float, longest: float) -> None:
    """Move `box` by [shortest, longest] times `rate`."""
    for i in range(box.shape[1]):
        low, high = rate[0, i], rate[1, i]
        margin = PAD * (abs(box[0, i]) + abs(box[1, i]) + longest * (abs(low) + abs(high))) + TINY
        box[0, i] += min(shortest * low, longest * low) - margin
        box[1, i] += max(shortest * high, longest * high) + margin
