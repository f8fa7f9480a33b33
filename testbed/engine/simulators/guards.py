"""When a polynomial path first enters a polyhedron.

Along a path x(s), 0 <= s <= 1, each row of a guard is a polynomial g(s) = H x(s) - h, and holds where
g <= 0. Its extrema cut it into monotone pieces, so no crossing hides between two evaluations.

Within its tolerance of zero, a row is on its boundary. It *enters* when it goes on to fall below that band,
at the last zero before. So a path that leaves a boundary, rests on it or only tends to it enters nothing.
Polynomials are arrays of coefficients, the constant first.
"""

import numpy as np

from testbed.jit import Floats, inlined, kernel

REACH = 1 + 2.0**-10
"""Paths are followed this far, to tell whether a boundary that is reached at s = 1 is entered there."""


@inlined
def value(p: Floats, row: int, degree: int, s: float) -> float:
    total = 0.0
    for k in range(degree, -1, -1):
        total = total * s + p[row, k]
    return total


@inlined
def variation(p: Floats, row: int, degree: int) -> float:
    """A bound of |p(s) - p(0)| up to REACH."""
    total = 0.0
    for k in range(degree, 0, -1):
        total = (total + abs(p[row, k])) * REACH
    return total


@kernel
def first_entry(g: Floats, tolerance: Floats, degree: int) -> float:
    """The first s at which the path enters the guard with the rows `g`: 0 if it starts strictly inside,
    and inf if it stays out."""
    inside = True
    for i in range(len(g)):
        inside &= g[i, 0] < -tolerance[i]
    if inside:
        return 0.0
    first = np.inf
    for i in range(len(g)):
        if g[i, 0] + variation(g, i, degree) < -tolerance[i]:
            continue
        knots = _extrema(g, i, degree)
        may_enter, from_outside, last = g[i, 0] >= -tolerance[i], False, -1
        for m in range(len(knots)):
            level = value(g, i, degree, knots[m])
            if level >= 0:
                last = m
            if level > tolerance[i]:
                may_enter = from_outside = True
            elif level < -tolerance[i] and may_enter:
                may_enter = False
                s = 0.0 if last < 0 else min(_zero(g, i, degree, knots[last], knots[last + 1]), 1.0)
                if s < first and _admits(g, tolerance, degree, s, from_outside):
                    first = s
    return first


@kernel
def _admits(g: Floats, tolerance: Floats, degree: int, s: float, from_outside: bool) -> bool:
    """Whether all rows hold at s. A path that starts on the boundary must not leave by another row."""
    for i in range(len(g)):
        level = value(g, i, degree, s)
        if level > tolerance[i]:
            return False
        if not from_outside and min(level, g[i, 0]) >= -tolerance[i] and _rises(g, i, degree, tolerance[i]):
            return False
    return True


@inlined
def _rises(p: Floats, row: int, degree: int, tolerance: float) -> bool:
    """Whether the polynomial first leaves the band around zero upwards."""
    level = 0.0
    for s in _extrema(p, row, degree):
        if abs(level) <= tolerance:
            level = value(p, row, degree, s)
    return level > tolerance


@kernel
def _extrema(p: Floats, row: int, degree: int) -> Floats:
    """0, the turning points of the polynomial in order, and REACH.

    The lowest derivative that keeps its sign makes the one below it monotone. From there down, each
    derivative has at most one zero between two zeros of the next.
    """
    derivative = np.empty((degree + 1, degree + 1))
    for k in range(degree + 1):
        derivative[0, k] = p[row, k]
    order = 0
    while order == 0 or variation(derivative, order, degree - order) > abs(derivative[order, 0]):
        order += 1
        for k in range(degree - order + 1):  # dividing by the degree moves no zero, and avoids overflow
            derivative[order, k] = derivative[order - 1, k + 1] * ((k + 1) / degree)
    knots, count = np.empty(degree + 2), 2
    knots[0], knots[1] = 0.0, REACH
    for d in range(order - 1, 0, -1):
        left, found = 0.0, 1
        for m in range(1, count):
            right = knots[m]
            if (value(derivative, d, degree - d, left) < 0) != (value(derivative, d, degree - d, right) < 0):
                knots[found] = _zero(derivative, d, degree - d, left, right)
                found += 1
            left = right
        knots[found], count = REACH, found + 1
    return knots[:count]


@kernel
def _zero(p: Floats, row: int, degree: int, left: float, right: float) -> float:
    """Bisect a change of sign down to the resolution of s."""
    negative = value(p, row, degree, left) < 0
    for _ in range(56):
        middle = (left + right) / 2
        if (value(p, row, degree, middle) < 0) == negative:
            left = middle
        else:
            right = middle
    return left
