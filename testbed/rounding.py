"""Whether two computations of the same numbers differ only by rounding, judged without units."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.jit import Floats

DOUBLE, SINGLE = 1e-9, 1e-5
"""The largest relative difference that counts as rounding, in each precision."""


def relative(one: ArrayLike, other: ArrayLike, scale: float = 0.0) -> Floats:
    """Each difference as a share of the larger value, or of `scale`, since a value near zero may be the
    difference of larger ones. It is infinite where only one of the two is a number."""
    a, b = np.asarray(one, dtype=float), np.asarray(other, dtype=float)
    with np.errstate(all="ignore"):
        share = abs(a - b) / np.maximum(np.maximum(abs(a), abs(b)), scale)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, np.where(np.isnan(share), np.inf, share))


def typical(values: ArrayLike) -> float:
    """The size of a series: the upper quartile, which a few wild values do not move."""
    sizes = abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes)]
    return float(np.quantile(sizes, 0.75, method="lower")) if len(sizes) else 0.0


def in_single_precision(values: ArrayLike) -> bool:
    """Whether they were computed in 32 bits. Counts and halves fit in those too, but leave digits unused."""
    numbers = np.asarray(values, dtype=float)
    digits = np.frexp(numbers[np.isfinite(numbers)])[0] * 2**24
    return bool((digits % 1 == 0).all() and (digits % 16 != 0).any())
