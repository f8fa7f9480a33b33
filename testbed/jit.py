"""Compiled kernels and the array types that they exchange.

A kernel loops over runs and treats each on its own, without BLAS or fast-math, so a run's bits do not
depend on the batch around it.
"""

import functools
import math
from collections.abc import Callable, Sized
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from testbed.kernels.cache import KernelCache
from testbed.kernels.compiler import Compiler
from testbed.libraries import is_ours

Floats = NDArray[np.float64]
"""A NumPy array of 64-bit floats."""
Ints = NDArray[np.int64]
"""A NumPy array of 64-bit integers."""
Bools = NDArray[np.bool_]
"""A NumPy array of Booleans."""

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Decorate a loop over the runs so that Numba compiles it on first use.

    The code is cached on disk if any cache folder is writable. Treat each run on its own, so that its result
    does not depend on the batch. Division by zero gives inf or NaN, as in NumPy.

    Args:
        function: A function of numbers and arrays, in the part of Python that Numba supports.
    """
    never_a_value = is_ours(str(function.__module__))  # to be kept in a tuple, it needs a wrapper for C
    compiled = numba.njit(error_model="numpy", pipeline_class=Compiler, no_cfunc_wrapper=never_a_value)(
        function
    )
    if compiled is not function:  # as it is with NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):
            compiled._cache = cache = KernelCache(compiled)
            compiled.compile = functools.partial(cache.in_turn, compiled.compile)
    return cast(F, compiled)


def inlined(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def helper(function: F) -> F:
    """Like `inlined`, but quicker to compile if it is long. Called from Python, it is not compiled."""
    return cast(F, register_jitable(error_model="numpy", pipeline_class=Compiler)(function))


Extent = Sized
"""A length, to be read with `len` in a kernel."""
_UNROLLED = 4


@functools.cache
def extent(length: int) -> Extent:
    """Numba knows a tuple's length when it compiles, and unrolls the loops over it, which makes a kernel on
    a small model several times faster. Longer ones are arrays, and so share one compiled version.

    A kernel that asserts `x.shape[1] == len(extent)` also fixes the distance between two runs of `x`. The
    compiler can then work on several runs at once, if the loop over them has no branch."""
    return (0,) * length if length <= _UNROLLED else np.zeros(length, dtype=bool)


@kernel
def apply(M: Floats, x: Floats) -> Floats:
    """Multiply each run's vector by a matrix. Unlike `x @ M.T`, it gives the same last bit in any batch.

    Args:
        M: (m, n).
        x: (runs, n).

    Returns:
        A new array (runs, m).
    """
    out = np.empty((x.shape[0], M.shape[0]))  # zeros would take as long to compile as all the rest
    for i in range(M.shape[0]):
        for r in range(x.shape[0]):
            out[r, i] = 0.0
        for j in range(M.shape[1]):
            weight = M[i, j]
            if weight != 0.0:
                for r in range(x.shape[0]):
                    out[r, i] += weight * x[r, j]
    return out


def any_nan(values: Floats) -> bool:
    """The largest value is NaN if any is, and `argmax` is the quickest to say so."""
    return values.size > 0 and math.isnan(values.item(values.argmax()))
