"""Linear programs over {x : H x <= h} whose answers do not depend on the units of x or of a row.

A floating-point solver drops small coefficients and accepts small violations, both on an absolute scale.
These programs are small and sparse, so the simplex method runs in fractions instead. Only the data is
rounded, and that is allowed for by one rule: a sum that is tiny beside its own terms is zero.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from testbed.jit import Floats
from testbed.sets.intervals import CANCELLED

_MOST_PIVOTS = 10_000


class Tableau:
    """A vertex of the set, and the edges that leave it.

    Each row of the table gives one quantity as a constant (its last entry) plus a rate along each edge. The
    rows are x, then the slack h - H x of each constraint, then the objective. Each edge leaves one tight
    constraint, or none (-1), and then it can be followed either way.
    """

    def __init__(self, H: Floats, h: Floats) -> None:
        H, h, n = H[h != np.inf], h[h != np.inf], H.shape[1]
        table = np.vstack([np.eye(n, n + 1), np.column_stack([-H, h]), np.zeros(n + 1)])
        self._n, self._data = n, np.abs(table)
        self._tight = [-1] * n
        self.empty = bool(np.any(h == -np.inf))
        if not self.empty:
            self._table: list[list[Any]] = [
                [Fraction(value) if value else 0 for value in row] for row in table.tolist()
            ]
            self.empty = not all(self._satisfy(row) for row in range(n, n + len(H)))

    def maximum(self, direction: Floats) -> float:
        if self.empty:
            return -math.inf
        table, last = self._table, len(self._table) - 1
        terms = [(Fraction(direction[i]), table[i]) for i in np.flatnonzero(direction)]
        table[last] = [sum(d * row[j] for d, row in terms if row[j]) for j in range(self._n + 1)]
        self._data[last, :-1] = np.abs(direction)
        return float(table[last][-1]) if self._climb(last, to_zero=False) else math.inf

    def _satisfy(self, row: int) -> bool:
        """Move to a vertex that also keeps this constraint, or misses it by rounding alone."""
        self._climb(row, to_zero=True)
        if self._table[row][-1] < 0 and not self._counts(row, self._n):
            self._table[row][-1] = 0
        return bool(self._table[row][-1] >= 0)

    def _climb(self, goal: int, to_zero: bool) -> bool:
        """Raise the row `goal` within the constraints above it, by Bland's rule. False if it has no end."""
        table = self._table
        for _ in range(_MOST_PIVOTS):
            rates = table[goal]
            if to_zero and rates[-1] >= 0:
                return True
            rising = (j for j in np.argsort(self._tight) if rates[j] > 0 or self._tight[j] < 0)
            if (edge := next((j for j in rising if self._counts(goal, j)), None)) is None:
                return True
            sign = 1 if rates[edge] > 0 else -1
            falling = [i for i in range(self._n, goal) if table[i][edge] and sign * table[i][edge] < 0]
            stops = [(table[i][-1] / abs(table[i][edge]), i) for i in falling]
            stops += [(-rates[-1] / abs(rates[edge]), goal)] * to_zero
            if (row := next((i for _, i in sorted(stops) if self._counts(i, edge)), None)) is None:
                return False
            self._pivot(row, edge)
            for i in falling:
                table[i][-1] = max(table[i][-1], 0)
        raise ArithmeticError("a linear program does not end")

    def _counts(self, row: int, column: int) -> bool:
        """Whether an entry is more than rounding can make it, in its own row and in the tight constraints."""
        line, data = self._table[row], self._data[row]
        if not line[column]:
            return False
        for rate, tight in zip(line, self._tight, strict=False):
            if rate and tight >= 0:
                data = data + abs(float(rate)) * self._data[tight]
        x = [*(float(each[column]) for each in self._table[: self._n]), column == self._n]
        return bool(abs(float(line[column])) > CANCELLED * (data @ np.abs(x)))

    def _pivot(self, row: int, edge: int) -> None:
        """Follow the edge until the constraint `row` is tight."""
        rate = self._table[row][edge]
        others = [(j, value) for j, value in enumerate(self._table[row]) if value and j != edge]
        for line in self._table:
            if line[edge]:
                line[edge] = factor = line[edge] / rate
                for j, value in others:
                    line[j] -= factor * value
        self._tight[edge] = row
