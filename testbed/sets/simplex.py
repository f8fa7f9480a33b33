"""Certified bounds of small dense linear programs over the unit box.

    max c.v  such that  |v| <= 1  and  low <= M v <= high

For any multipliers y, c.v = y.(M v) + (c - M'y).v, and each term has a plain upper bound. The dual simplex
method only proposes y; the bound is then computed from the data. So tolerances, rounding in the tableau and a
stop at the limit of pivots can loosen a bound, but cannot make it wrong. A program counts as infeasible
only if some y proves 0 < 0 in this way.

Few rows of M are tight at a vertex, and only as many entries of v are away from their limits. The tableau is
kept for those entries alone. The row of a constraint is made from it when that constraint is violated.
"""

from typing import NamedTuple, Self

import numpy as np

from testbed.jit import Floats, Ints, kernel
from testbed.sets.intervals import margin

_TOLERANCE = 1e-9
_TIE = 1e-14
"""Added to each cost, as a share of the largest, so that the steepest of the free variables enters."""


class Room(NamedTuple):
    """The arrays that `maximum` works in. Variables 0 to size - 1 are v, and the rest are M v.

    other  the variables that are at a limit
    T      row 0 gives the objective in terms of those, and row b the variable basic[b]
    shift  how far each basic variable moves in one step
    """

    T: Floats
    basic: Ints
    shift: Floats
    other: Ints
    by_column: Floats
    by_row: Floats

    @classmethod
    def of(cls, rows: int, size: int) -> Self:
        tableau = np.empty((size + 2, size)), np.empty(size + 2, np.int64), np.empty(size + 2)
        return cls(*tableau, np.empty(size, np.int64), np.empty((3, size)), np.empty((3, rows)))


@kernel
def maximum(columns: Floats, low: Floats, high: Floats, c: Floats, room: Room) -> float:
    """An upper bound of the maximum, which is -inf if the program is proved infeasible. `columns` is M'. The
    limits are finite, and the rows of M should have about the norm 1. `c` may have any size."""
    (size, rows), (T, basic, shift, other, by_column, by_row) = columns.shape, room
    v, way, ratio = by_column[0], by_column[1], by_column[2]
    level, miss, y = by_row[0], by_row[1], by_row[2]
    used, tie = 1, 0.0
    for i in range(rows):
        level[i] = y[i] = 0.0
    for j in range(size):
        tie = max(tie, _TIE * abs(c[j]))
        T[0, j], other[j], v[j] = c[j], j, 1.0 if c[j] > 0 else -1.0
        way[j] = -v[j]
        _add(level, v[j], columns[j])
    for _ in range(4 * (rows + size)):
        for i in range(rows):
            miss[i] = max(low[i] - level[i], level[i] - high[i])
        worst, leaving, excess, sign = _greatest(miss), -1, _TOLERANCE, 0.0
        if worst >= 0 and miss[worst] > excess:
            leaving, basic[used], excess = used, size + worst, miss[worst]
            sign = 1.0 if level[worst] < low[worst] else -1.0
        for b in range(1, used):
            if abs(v[basic[b]]) - 1 > excess:
                leaving, excess, sign = b, abs(v[basic[b]]) - 1, 1.0 if v[basic[b]] < 0 else -1.0
        if leaving < 0:
            break
        line = T[leaving]
        if leaving == used:
            for j in range(size):
                line[j] = columns[np.uint64(other[j]), np.uint64(worst)] if other[j] < size else 0.0
            for b in range(1, used):
                _add(line, columns[basic[b], worst], T[b])
        for j in range(size):
            slope, cost = sign * way[j] * line[j], abs(T[0, j]) + tie
            ratio[j] = slope / cost if slope > 1e-12 else 0.0
        for b in range(used):
            shift[b] = 0.0
        entering = _greatest(ratio)
        while entering >= 0:  # the cheapest variables go to their other limit while that is too little
            ratio[entering], k, rate = 0.0, other[entering], abs(line[entering])
            width = 2.0 if k < size else high[k - size] - low[k - size]
            change = way[entering] * min(width, excess / rate)
            for b in range(1, used):
                shift[b] += change * T[b, entering]
            if k < size:
                v[k] += change
                _add(level, change, columns[k])
            if width * rate >= excess:
                break
            excess, way[entering] = excess - width * rate, -way[entering]
            entering = _greatest(ratio)
        if entering < 0:
            for j in range(size):
                v[j] = 0.0
                if other[j] >= size:
                    y[other[j] - size] = sign * line[j]
            if leaving == used:
                y[worst] = -sign
            if _certified(columns, low, high, v, y) < 0:
                return -np.inf
            break
        for b in range(1, used):
            v[basic[b]] += shift[b]
            _add(level, shift[b], columns[basic[b]])
        _pivot(T, used, leaving, entering)
        basic[leaving], other[entering], way[entering] = other[entering], basic[leaving], sign
        used += leaving == used
        if basic[leaving] >= size:  # a constraint that is no longer tight needs no row
            used -= 1
            basic[leaving] = basic[used]
            for j in range(size):
                line[j] = T[used, j]
    for i in range(rows):
        y[i] = 0.0
    for j in range(size):
        v[j] = c[j]
        if other[j] >= size:
            y[other[j] - size] = T[0, j]
    return _certified(columns, low, high, v, y)


@kernel
def _add(total: Floats, weight: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@kernel
def _greatest(values: Floats) -> int:
    """Where the first of the greatest values is, or -1 if none is positive. Positive floats have the order of
    their bits, and integers are compared several at a time."""
    best = np.int64(0)
    for j in range(len(values)):
        best = max(best, np.float64(values[j]).view(np.int64))
    for j in range(len(values) if best else 0):
        if np.float64(values[j]).view(np.int64) == best:
            return j
    return -1


@kernel
def _pivot(T: Floats, used: int, row: int, column: int) -> None:
    """Solve `row` for the variable of `column`, and put that into the other rows below `used`."""
    solved, inverse = T[row], 1 / T[row, column]
    for j in range(len(solved)):
        solved[j] *= -inverse
    solved[column] = inverse
    for b in range(used):
        if b != row:
            weight, T[b, column] = T[b, column], 0.0
            _add(T[b], weight, solved)


@kernel
def _certified(columns: Floats, low: Floats, high: Floats, rest: Floats, y: Floats) -> float:
    """The upper bound that the multipliers `y` prove for the objective in `rest`, which is overwritten."""
    bound = magnitude = 0.0
    for j in range(len(rest)):
        magnitude += abs(rest[j])
    for i in range(len(y)):
        if y[i] != 0.0:
            term = y[i] * (high[i] if y[i] > 0 else low[i])
            bound, magnitude = bound + term, magnitude + abs(term)
            for j in range(len(rest)):
                rest[j] -= y[i] * columns[j, i]
                magnitude += abs(y[i] * columns[j, i])
    for j in range(len(rest)):
        bound += abs(rest[j])
    bound += margin(magnitude)
    return bound if abs(bound) < np.inf else np.inf
