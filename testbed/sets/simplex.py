"""Certified bounds of small dense linear programs over the unit box.

    max c.v  such that  |v| <= 1  and  low <= M v <= high

For any multipliers y, c.v = y.(M v) + (c - M'y).v, and each term has a plain upper bound. The dual simplex
method only proposes y; the bound is then computed from the data. So tolerances, rounding in the tableau and a
stop at the limit of pivots can loosen a bound, but cannot make it wrong. A program counts as infeasible
only if some y proves 0 < 0 in this way.
"""

import numpy as np

from testbed.jit import Floats, kernel
from testbed.sets.intervals import margin

_TOLERANCE = 1e-9
_TIE = 1e-14
"""Added to each cost, as a share of the largest, so that the steepest of the free variables enters."""


@kernel
def maximum(M: Floats, low: Floats, high: Floats, c: Floats) -> float:
    """An upper bound of the maximum, which is -inf if the program is proved infeasible. The limits are
    finite, and the rows of M should have about the norm 1. `c` may have any size."""
    rows, size = M.shape
    # The tableau gives each basic variable, and in its last row the objective, in terms of the others.
    # Variables 0 to size - 1 are v; the rest are M v.
    T, limits = np.empty((rows + 1, size)), np.empty((2, size + rows))
    basic, other = np.empty(rows, np.int64), np.empty(size, np.int64)
    value, level, ratio = np.empty(size), np.zeros(rows), np.empty(size)
    candidates, y = np.empty(size, np.int64), np.zeros(rows)
    tie = 0.0
    for j in range(size):
        tie = max(tie, _TIE * abs(c[j]))
        T[rows, j], other[j], value[j] = c[j], j, 1.0 if c[j] > 0 else -1.0
        limits[0, j], limits[1, j] = -1.0, 1.0
    for i in range(rows):
        basic[i], limits[0, size + i], limits[1, size + i] = size + i, low[i], high[i]
        for j in range(size):
            T[i, j] = M[i, j]
            level[i] += M[i, j] * value[j]
    for _ in range(4 * (rows + size)):
        leaving, excess, sign = -1, _TOLERANCE, 0.0
        for i in range(rows):
            under, over = limits[0, basic[i]] - level[i], level[i] - limits[1, basic[i]]
            if max(under, over) > excess:
                leaving, excess, sign = i, max(under, over), 1.0 if under > over else -1.0
        if leaving < 0:
            break
        count = 0
        for j in range(size):
            slope = sign * T[leaving, j]
            if slope > 1e-12 if value[j] < limits[1, other[j]] else slope < -1e-12:
                candidates[count], ratio[count] = j, (abs(T[rows, j]) + tie) / abs(slope)
                count += 1
        entering = -1
        while (
            count and entering < 0
        ):  # the cheapest variables go to their other limit while that is too little
            best = 0
            for k in range(count):
                if ratio[k] < ratio[best]:
                    best = k
            j, count = candidates[best], count - 1
            candidates[best], ratio[best] = candidates[count], ratio[count]
            goal = limits[int(sign * T[leaving, j] > 0), other[j]]
            change = goal - value[j]
            if abs(change * T[leaving, j]) >= excess:
                entering, change = j, sign * excess / T[leaving, j]
                goal = value[j] + change
            excess -= abs(change * T[leaving, j])
            value[j] = goal
            for i in range(rows):
                level[i] += change * T[i, j]
        if entering < 0:
            for j in range(size):
                if other[j] >= size:
                    y[other[j] - size] = sign * T[leaving, j]
            if basic[leaving] >= size:
                y[basic[leaving] - size] = -sign
            if _certified(M, low, high, np.zeros(size), y) < 0:
                return -np.inf
            break
        _pivot(T, leaving, entering)
        level[leaving], value[entering] = value[entering], limits[int(sign < 0), basic[leaving]]
        basic[leaving], other[entering] = other[entering], basic[leaving]
    y = np.zeros(rows)
    for j in range(size):
        if other[j] >= size:
            y[other[j] - size] = T[rows, j]
    return _certified(M, low, high, c, y)


@kernel
def _pivot(T: Floats, row: int, column: int) -> None:
    pivot, solved = T[row, column], np.empty(T.shape[1])
    for j in range(len(solved)):
        solved[j] = -T[row, j] / pivot
    solved[column] = 1 / pivot
    T[row, column] = 1.0
    for i in range(len(T)):
        weight, line = T[i, column], T[i]
        line[column] = 0.0
        if i == row:
            for j in range(len(solved)):
                line[j] = solved[j]
        elif weight != 0.0:
            for j in range(len(solved)):
                line[j] += weight * solved[j]


@kernel
def _certified(M: Floats, low: Floats, high: Floats, c: Floats, y: Floats) -> float:
    """The upper bound that the multipliers `y` prove."""
    rest, bound, magnitude = c.copy(), 0.0, 0.0
    for i in range(len(y)):
        if y[i] != 0.0:
            term = y[i] * (high[i] if y[i] > 0 else low[i])
            bound, magnitude = bound + term, magnitude + abs(term)
            for j in range(len(c)):
                rest[j] -= y[i] * M[i, j]
                magnitude += abs(y[i] * M[i, j])
    for j in range(len(c)):
        bound, magnitude = bound + abs(rest[j]), magnitude + abs(c[j])
    bound += margin(magnitude)
    return bound if abs(bound) < np.inf else np.inf
