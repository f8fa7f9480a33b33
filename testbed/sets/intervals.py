"""Interval arithmetic, and the rule by which it covers rounding errors.

An interval is a pair (low, high). A lower end is never +inf and an upper end never -inf, so sums are never
NaN, and zero times infinity is zero. A box is an array (2, size) of lower and upper bounds; an empty one has
lower = inf and upper = -inf. An interval matrix is an array (2, rows, size + 1), whose last column is a
constant.

A sum of k products is off by at most about k 2^-53 times the sum of their magnitudes. Every computed bound is
therefore moved outwards by a share of that sum, its `margin`. The share follows the length of the
computation, since a margin that is larger than needed costs sensitivity where the noise is small.
"""

import math
from typing import TypeVar

import numpy as np
from numba.extending import register_jitable

from testbed.jit import Floats, kernel
from testbed.kernels.lanes import where

Size = TypeVar("Size", float, Floats)

PAD = 1e-10
"""The share for up to 100,000 terms, such as a linear program over many samples."""
STEP_PAD = 1e-12
"""The share for up to 1,000 terms: one step of one state."""
CANCELLED = 1e-13
"""The share for a single sum. One that is no more than this share of its terms is their rounding error."""
TINY = 1e-100
"""Added to each margin; it covers underflow."""
VAST = 1e100
"""Values are cut here, so that a product of two does not overflow."""
HUGE = 1e60
"""A bound beyond this counts as lost, so that no longer product of bounds overflows."""


@register_jitable
def margin(magnitude: Size, share: float = PAD) -> Size:
    """The allowance for rounding in a result whose terms have this summed magnitude."""
    return share * magnitude + TINY


# Intervals, for kernels


@kernel
def times(weight: float, value: float) -> float:
    return 0.0 if weight == 0.0 else weight * value


@kernel
def scaled(weight: float, low: float, high: float) -> tuple[float, float]:
    if weight == 0.0:
        return 0.0, 0.0
    return (weight * low, weight * high) if weight > 0 else (weight * high, weight * low)


@kernel
def largest(low: float, high: float) -> float:
    """The largest magnitude in the interval."""
    return max(-low, high)


@kernel
def capped(low: float, high: float) -> tuple[float, float]:
    """The interval, widened until no product with it can overflow."""
    return where(low >= -VAST, min(low, VAST), -math.inf), where(high <= VAST, max(high, -VAST), math.inf)


@kernel
def within(low: float, high: float, other_low: float, other_high: float) -> tuple[float, float]:
    """The part of the first interval within the other, or else its nearest end. NaN limits nothing."""
    if other_low > low:
        low = min(other_low, high)
    if other_high < high:
        high = max(other_high, low)
    return low, high


@kernel
def dot(weights: Floats, lower: Floats, upper: Floats) -> tuple[float, float, float]:
    """The range of weights.x over a box, and the summed magnitude of its terms."""
    least = most = magnitude = 0.0
    for j in range(len(weights)):
        if weights[j] != 0.0:
            low, high = scaled(weights[j], lower[j], upper[j])
            least, most, magnitude = least + low, most + high, magnitude + largest(low, high)
    return least, most, magnitude


# Boxes, for kernels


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
            a, b = scaled(M[0, i, j], box[0, j], box[1, j])
            c, d = scaled(M[1, i, j], box[0, j], box[1, j])
            least, most = min(a, c), max(b, d)
            low, high, magnitude = low + least, high + most, magnitude + largest(least, most)
        out[0, i], out[1, i] = low - margin(magnitude), high + margin(magnitude)


@kernel
def shift(box: Floats, rate: Floats, shortest: float, longest: float) -> None:
    """Move `box` by [shortest, longest] times `rate`."""
    for i in range(box.shape[1]):
        low, high = rate[0, i], rate[1, i]
        pad = margin(abs(box[0, i]) + abs(box[1, i]) + longest * (abs(low) + abs(high)))
        box[0, i] += min(shortest * low, longest * low) - pad
        box[1, i] += max(shortest * high, longest * high) + pad


# Stacks of boxes, for NumPy. The caller adds the margin.


def weighted(weights: Floats, values: Floats) -> Floats:
    """`times`, entry by entry."""
    return weights * np.where(weights == 0, 0.0, values)


def support(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """The largest value of each of `rows` (..., rows, n) over a box (..., n) whose sides may be infinite."""
    if lower.ndim > 1:
        lower, upper = lower[..., None, :], upper[..., None, :]
    return weighted(rows, np.where(rows > 0, upper, lower)).sum(axis=-1)


def peak(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """The same for the magnitude."""
    return np.maximum(support(rows, lower, upper), support(-rows, lower, upper))
