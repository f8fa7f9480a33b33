"""When a polynomial path first enters a polyhedron.

Along a path x(s), 0 <= s <= 1, each row of a guard is a polynomial g(s) = H x(s) - h, and holds where
g <= 0. Its extrema cut it into monotone pieces, so no crossing hides between two evaluations.

Within its tolerance of zero, a row is on its boundary. It *enters* when it goes on to fall below that band,
at the last zero before. So a path that leaves a boundary, rests on it or only tends to it enters nothing.
"""

import numpy as np

from testbed.jit import Floats, inlined, kernel
from testbed.model.equations.polynomials import extrema, value, variation, zero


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
        knots = extrema(g, i, degree)
        may_enter, from_outside, last = g[i, 0] >= -tolerance[i], False, -1
        for m in range(len(knots)):
            level = value(g, i, degree, knots[m])
            if level >= 0:
                last = m
            if level > tolerance[i]:
                may_enter = from_outside = True
            elif level < -tolerance[i] and may_enter:
                may_enter = False
                s = 0.0 if last < 0 else min(zero(g, i, degree, knots[last], knots[last + 1]), 1.0)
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
    for s in extrema(p, row, degree):
        if abs(level) <= tolerance:
            level = value(p, row, degree, s)
    return level > tolerance
