"""Compiled kernels and the array types that they exchange.

A kernel loops over runs and treats each on its own, without BLAS or fast-math, so a run's bits do not
depend on the batch around it.
"""

import functools
from collections.abc import Callable, Sized
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.kernel_cache import KernelCache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` on first use, and cache it on disk if any cache folder is writable."""
    compiled = numba.njit(error_model="numpy")(function)
    if compiled is not function:  # as it is with NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):
            compiled._cache = KernelCache(compiled)
    return cast(F, compiled)


def inlined(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


Extent = Sized
"""A length, to be read with `len` in a kernel."""
_UNROLLED = 4


@functools.cache
def extent(length: int) -> Extent:
    """Numba knows a tuple's length when it compiles, and unrolls the loops over it, which makes a kernel on
    a small model several times faster. Longer ones are arrays, and so share one compiled version."""
    return (0,) * length if length <= _UNROLLED else np.zeros(length, dtype=bool)


@kernel
def apply(M: Floats, x: Floats) -> Floats:
    """`x @ M.T` for x of shape (runs, n), bit for bit the same in any batch."""
    out = np.zeros((x.shape[0], M.shape[0]))
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            weight = M[i, j]
            if weight != 0.0:
                for r in range(x.shape[0]):
                    out[r, i] += weight * x[r, j]
    return out


@kernel
def any_nan(values: Floats) -> bool:
    found = False
    for value in values.ravel():
        found |= value != value
    return found
