"""Kernels that a small study calls so seldom that Python is done before the compiler would be."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_MOST_ROWS = 500
"""They take Python a few milliseconds, which is about what it takes to load a compiled kernel."""
_rows: Counter[Any] = Counter()


def sparing(kernel: F, rows: int) -> F:
    """What to call for a loop over so many `rows`: the kernel's Python, until this process has had many.

    Only for a kernel whose Python gives the same bits. So it may use no function such as `exp`, and no `min`
    or `max` of NaN.
    """
    _rows[kernel] += rows
    if _rows[kernel] > _MOST_ROWS:
        return kernel
    return cast(F, np.errstate(all="ignore")(getattr(kernel, "py_func", kernel)))
