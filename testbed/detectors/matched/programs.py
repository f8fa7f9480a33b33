"""A sparse linear program that is put together from dense blocks, and solved by HiGHS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.detectors.matched.system import UNBOUNDED
from testbed.jit import Floats, Ints

_LARGEST = 1e6
"""In the program's units. A magnitude that can be larger is taken to have no bound."""
_SMALL = 10_000
"""Entries of the matrix."""


class Optimum(NamedTuple):
    magnitude: float
    equalities: Floats
    """The multiplier of each row. Their products with the magnitude's effect sum to a positive number."""
    least: Floats
    """For each column, the least that it adds to the rows' sum with these multipliers, within its bounds."""


class Program:
    """Every row is an equation whose right side is zero. Rows and columns go by arrays of their numbers."""

    def __init__(self) -> None:
        self._bounds: list[Floats] = []
        self._entries: list[list[np.ndarray]] = []
        self._rows = self._columns = 0

    def columns(self, upper: Floats, lower: Floats | None = None) -> Ints:
        """New variables, in the shape of their bounds. Those are symmetric unless `lower` is given."""
        self._bounds.append(np.array([(-upper if lower is None else lower).ravel(), upper.ravel()]))
        self._columns += upper.size
        return np.arange(self._columns - upper.size, self._columns).reshape(upper.shape)

    def rows(self, *shape: int) -> Ints:
        first, self._rows = self._rows, self._rows + int(np.prod(shape))
        return np.arange(first, self._rows).reshape(shape)

    def put(self, rows: Ints, columns: Ints, block: Floats) -> None:
        """`rows` is (..., r), `columns` is (..., c), and `block` (r, c) joins each pair of them."""
        i, j = np.nonzero(block)
        values = block[i, j] if rows.ndim == 1 else np.tile(block[i, j], len(rows))
        self._entries.append([rows[..., i].ravel(), columns[..., j].ravel(), values])

    def largest(self, effect: Sequence[tuple[Ints, Floats]]) -> Optimum | None:
        """The largest multiple of `effect`, given as rows and values, that the variables can cancel."""
        from scipy.optimize import linprog  # slow to import
        from scipy.sparse import csc_array

        where, values = map(np.concatenate, zip(*effect, strict=True))
        if not (size := abs(values).max(initial=0.0)):
            return None
        last = [where, np.full(len(where), self._columns), values / size]
        i, j, entries = map(np.concatenate, zip(*self._entries, last, strict=True))
        matrix = csc_array((entries, (i, j)), shape=(self._rows, self._columns + 1))
        bounds = np.hstack([*self._bounds, [[-np.inf], [_LARGEST]]])
        cost, zeros = np.append(np.zeros(self._columns), -1.0), np.zeros(self._rows)
        # The simplex method is quicker on small programs. Either can stall, and then the other is tried.
        methods = [("highs-ds", 20 * self._rows + 1000), ("highs-ipm", 200)]
        for method, steps in methods[:: -1 if matrix.nnz > _SMALL else 1]:
            options = {"presolve": False, "maxiter": steps}
            result = linprog(cost, A_eq=matrix, b_eq=zeros, bounds=bounds.T, method=method, options=options)
            if result.success:
                break
        if not result.success or -result.fun > _LARGEST / 2:
            return None
        multipliers = -result.eqlin.marginals
        least = (matrix.T @ multipliers * bounds.clip(-UNBOUNDED, UNBOUNDED)).min(axis=0)
        return Optimum(-result.fun / size, multipliers, least)
