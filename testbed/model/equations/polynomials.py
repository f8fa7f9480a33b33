"""Polynomials in the share s of a step. Each is a row of coefficients, the constant first."""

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
def extrema(p: Floats, row: int, degree: int) -> Floats:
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
                knots[found] = zero(derivative, d, degree - d, left, right)
                found += 1
            left = right
        knots[found], count = REACH, found + 1
    return knots[:count]


@kernel
def zero(p: Floats, row: int, degree: int, left: float, right: float) -> float:
    """Bisect a change of sign down to the resolution of s."""
    negative = value(p, row, degree, left) < 0
    for _ in range(56):
        middle = (left + right) / 2
        if (value(p, row, degree, middle) < 0) == negative:
            left = middle
        else:
            right = middle
    return left
