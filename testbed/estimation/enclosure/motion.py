"""Bounds on the motion of dx/dt = A x, or of x(k+1) = A x(k), that hold between the points of a grid."""

from typing import NamedTuple

import numpy as np

from testbed.jit import Floats
from testbed.sets.intervals import VAST
from testbed.sets.matrices import exponential

_FINER = 6
"""The bounds begin with a step that is 2 to this power shorter than the fastest motion."""
_FOR_EVER = 30
"""2 to this power grids, end to end, are longer than any run."""


class Step(NamedTuple):
    """One step of h seconds. Each is (states, states). In discrete time a step has no inside."""

    transition: Floats
    """exp(A h)."""
    gain: Floats
    """The integral of exp(A t): what a held input adds."""
    reach: Floats
    """At least the integral of |exp(A t)|: the most that a varying input adds."""
    bend: Floats
    """x(t) is within `bend @ |dx/dt at 0|` of the straight line from x(0) to x(h)."""


def step_of(A: Floats, seconds: float | None) -> Step:
    """The bounds are doubled from a very short step, so a fast stable motion does not blow them up."""
    unit = np.eye(len(A))
    if seconds is None:
        return Step(A, unit, unit, 0 * unit)
    doublings = max(int(np.frexp(abs(np.linalg.eigvals(abs(A) * seconds)).max() * 1.001)[1]), 0) + _FINER
    short = seconds * 0.5**doublings
    gain, growth = exponential(A, short)[1], exponential(abs(A), short)[0]
    change, bend = A @ gain, short**2 / 8 * abs(A) @ growth
    reach = short * (unit + abs(unit + change)) / 2 + short * bend @ abs(A)
    for _ in range(doublings):
        size, later = abs(unit + change), change @ gain
        reach = reach + np.minimum(size @ reach, reach @ size)
        bend = np.maximum(bend, np.minimum(size @ bend, bend @ size)) + abs(later) / 2
        gain, change, reach, bend = map(_cut, (2 * gain + later, 2 * change + change @ change, reach, bend))
    return Step(unit + change, gain, reach, bend)


class Motion:
    """The values `rows @ x` over a grid of `cells` steps, which is a power of 2. Time is the last axis.

    rate  dx/dt, or the change in one step, as a matrix on x
    """

    def __init__(self, A: Floats, rows: Floats, seconds: float | None, cells: int) -> None:
        self.seconds, self._step = seconds, step_of(A, seconds)
        self.rate = A if seconds else A - np.eye(len(A))
        seen, power = rows[None], self._step.transition
        while len(seen) < cells:
            seen, power = np.concatenate([seen, _cut(seen @ power)]), _cut(power @ power)
        self._seen = np.ascontiguousarray(np.concatenate([seen, _cut(seen[:1] @ power)]).transpose(1, 2, 0))
        self._whole = power

    def values(self, starts: Floats) -> Floats:
        """(rows, starts, cells + 1): at the points of the grid, from each column of `starts`."""
        return starts.T @ self._seen

    def bends(self, starts: Floats) -> Floats:
        """(rows, starts, cells): how far the values are from a straight line within each cell."""
        seen, bend = self._seen[..., :-1], self._step.bend
        by_rows = (bend @ abs(starts)).T @ abs(self.rate.T @ seen)
        return np.minimum(by_rows, (bend @ abs(self.rate @ starts)).T @ abs(seen))

    def peaks(self, starts: Floats) -> Floats:
        """(rows, starts, cells): the largest magnitude in each cell."""
        ends = abs(self.values(starts))
        return (
            np.maximum(ends[..., :-1], ends[..., 1:]) + self.bends(starts) if self.seconds else ends[..., :-1]
        )

    def areas(self, starts: Floats) -> Floats:
        """(rows, starts, cells): at least the integral of the magnitude over each cell."""
        ends = abs(self.values(starts))
        if not self.seconds:
            return ends[..., :-1]
        trapezoids = self.seconds * ((ends[..., :-1] + ends[..., 1:]) / 2 + self.bends(starts))
        return np.minimum(trapezoids, (self._step.reach @ abs(starts)).T @ abs(self._seen[..., :-1]))

    def beyond(self, starts: Floats) -> Floats:
        """(rows, starts): at least the sum of the areas after the grid's end."""
        total, power = _cut(abs(self._whole @ starts)), self._whole
        for _ in range(_FOR_EVER):
            total, power = _cut(total + abs(power) @ total), _cut(power @ power)
        return _cut(_cut(abs(self._seen[..., :-1]).sum(axis=2) @ self._step.reach) @ total)


def _cut(values: Floats) -> Floats:
    return np.minimum(np.maximum(values, -VAST), VAST)
