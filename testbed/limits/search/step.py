"""One step of the search: a linear program over the dials, within a trust region."""

from typing import NamedTuple

import numpy as np

from testbed.jit import Bools, Floats
from testbed.limits.search.conditions import Rows

_MARGIN = 1e-3
"""The share of each bound that a step aims to leave, for what the linearisation gets wrong."""
_PENALTY = 30.0
"""The price of an excess of one natural scale, in magnitudes."""
_FRICTION = 2e-3
"""The price of turning all dials by one. It keeps those still that gain nothing."""
_AT_ONCE = 200
"""Up to this many rows all enter the program. Of more, only those that are `_NEAR` or that a step breaks."""
_NEAR, _ROUNDS = 0.3, 6


class Step(NamedTuple):
    """`change` has the magnitude's last. `excess` is what the linearisation expects to remain."""

    change: Floats
    excess: float
    cost: float


class Linear:
    """The rows near one setting. Arrays (2, rows) have the upper bounds, and then the lower ones.

    slopes  (rows, dials + 1), where the last is by the magnitude
    work    what its programs have taken so far
    """

    def __init__(self, rows: Rows, nudges: Floats) -> None:
        value = rows.values[:, 0]
        slopes = np.nan_to_num((rows.values[:, 1:] - value[:, None]) / nudges, posinf=0.0, neginf=0.0)
        aim, movable = rows.bound * (1 - _MARGIN), slopes.any(axis=1)
        # A state may rest on its invariant, where no margin can be had.
        upper = np.where(rows.single & (value <= rows.bound), np.maximum(value, aim), aim)
        self._room = np.array([upper - value, np.where(rows.single, np.inf, value + aim)])[:, movable]
        self.slopes, self.work, count = slopes[movable], 0.0, int(movable.sum())
        new = np.diff(rows.series[movable], prepend=-1) != 0
        self._stretch = np.cumsum(new | (np.arange(count) % max(count // 100, 4) == 0))
        rising = np.array([self.slopes[:, -1], -self.slopes[:, -1]])
        self._used = self._peaks(-self._room, -_NEAR) | self._peaks(rising, 0.0) | (count <= _AT_ONCE)
        self._used &= np.isfinite(self._room)

    def step(self, lower: Floats, upper: Floats, radius: float, unit: float) -> Step | None:
        """The largest magnitude with the changes within these bounds. `unit` is a typical magnitude.

        The variables are each change's positive and negative part, and the excess. They are divided by the
        radius, so that the solver's tolerances shrink with the step."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        size, zoom = np.append(np.ones(len(lower) - 1), unit), min(radius, 1.0)
        slopes, room, gain = self.slopes * size, self._room, np.eye(len(size))[-1]
        cost = np.append(_FRICTION / len(size) + np.concatenate([-gain, gain]), _PENALTY)
        bounds = Bounds(0, np.concatenate([upper / size, -lower / size, [-room.min(initial=0.0)]]) / zoom)
        for _ in range(_ROUNDS):
            side, row = np.nonzero(self._used)
            signed = slopes[row] * (1 - 2 * side)[:, None]
            matrix = np.hstack([signed, -signed, -np.ones((len(row), 1))])
            rows = LinearConstraint(matrix, -np.inf, room[side, row] / zoom)
            found = milp(cost, bounds=bounds, constraints=rows, options={"presolve": False})
            self.work += 2000 + np.count_nonzero(matrix)
            if found.status != 0:
                return None
            change = zoom * (found.x[: len(size)] - found.x[len(size) : -1])
            beyond = np.outer([1, -1], slopes @ change) - room
            broken = self._peaks(beyond, zoom * found.x[-1] + min(_MARGIN / 2, zoom**2)) & ~self._used
            if not broken.any():
                break
            self._used |= broken
        return Step(change * size, float(beyond.max(initial=0.0)), float(found.fun))

    def _peaks(self, values: Floats, above: float) -> Bools:
        """The highest of each short stretch of a series, if it is above this level."""
        found = np.zeros(values.shape, dtype=bool)
        for side in range(2):
            order = np.lexsort((-values[side], self._stretch))
            highest = order[np.diff(self._stretch[order], prepend=-1) != 0]
            found[side, highest] = values[side, highest] > above
        return found
