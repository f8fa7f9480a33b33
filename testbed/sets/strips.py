"""A zonotope of states and parameters that stays a zonotope when a strip cuts it.

It is built anew from the steps of its window. That limits its generators, and lets two sets be joined step by
step: a hull of the zonotopes themselves loses the ties between states from which unmeasured ones are learnt.
"""

from collections.abc import Sequence

import numpy as np

from testbed.jit import Floats, Ints, kernel
from testbed.sets.intervals import PAD, TINY, margin
from testbed.sets.window import Window


class StripZonotope(Window):
    _form: tuple[Floats, int] | None = None
    """The columns: the center, the radius of a box of rounding errors, and the generators. Then how many of
    them are in use."""

    def narrow(self, entries: Sequence[int]) -> bool:
        Z, used = self._zonotope()
        return _narrow(self.directions, Z, used, self.bounds, np.array(entries))

    def cut(self, entry: int, value: float, radius: float) -> None:
        Z, used = self._zonotope()
        super().cut(entry, value, radius)
        _cut(Z, used, self.directions[entry], self.bounds[0, entry], self.bounds[1, entry])
        self._form = Z, used + 1

    def settle(self) -> bool:
        return self.narrow(range(self.bounds.shape[1]))

    def _zonotope(self) -> tuple[Floats, int]:
        if self._form is None:
            self._form = _replayed(self.directions, self.history, self.steps, self.strips)
        return self._form


@kernel
def _replayed(directions: Floats, history: Floats, steps: Floats, strips: Ints) -> tuple[Floats, int]:
    """The zonotope of (x, p) at the latest sample, before that sample's strips."""
    size, n = directions.shape
    rows = n + history.shape[2] - size
    Z = np.zeros((rows, 2 + rows + len(history) * (n + len(strips))))
    moved, largest, used = np.empty((n, Z.shape[1])), np.empty(rows), 2 + rows
    for j in range(rows):
        low, high = history[0, :, j] if j < n else history[-1, :, size + j - n]
        Z[j, 0], Z[j, 2 + j] = (low + high) / 2, (high - low) / 2 + PAD * max(-low, high)
    for k in range(len(steps)):
        for entry in strips:
            _cut(Z, used, directions[entry], history[k, 0, entry], history[k, 1, entry])
            used += 1
        for j in range(rows):
            largest[j] = _magnitude(Z[j], used)
        for i in range(n):
            step, line = steps[k, i], moved[i]
            for column in range(used + n):
                line[column] = 0.0
            line[0], line[used + i] = step[-2], step[-1] + margin(abs(step[-2]) + step[-1])
            for j in range(rows):
                line[used + i] += abs(step[j]) * (Z[j, 1] + PAD * largest[j])
                weight, source = step[j], Z[j]
                for column in range(used):
                    line[column] += weight * source[column]
            line[1] = 0.0
        used += n
        for i in range(n):
            for column in range(used):
                Z[i, column] = moved[i, column]
    return Z, used


@kernel
def _magnitude(row: Floats, used: int) -> float:
    total = 0.0
    for column in range(used):
        total += abs(row[column])
    return total


@kernel
def _along(Z: Floats, used: int, direction: Floats) -> tuple[Floats, float]:
    """The zonotope's row along a direction of the states, and a bound of its rounding error."""
    line, error = np.zeros(used), TINY
    for j in range(len(direction)):
        if direction[j] != 0.0:
            error += abs(direction[j]) * (Z[j, 1] + PAD * _magnitude(Z[j], used))
            for column in range(used):
                line[column] += direction[j] * Z[j, column]
    line[1] = 0.0
    return line, error


@kernel
def _narrow(directions: Floats, Z: Floats, used: int, bounds: Floats, entries: Ints) -> bool:
    size, n = directions.shape
    for entry in entries:
        if entry < size:
            line, error = _along(Z, used, directions[entry])
        else:
            line, error = _along(Z[n + entry - size :], used, np.ones(1))
        radius = error + _magnitude(line[1:], used - 1)
        bounds[0, entry] = max(bounds[0, entry], line[0] - radius)
        bounds[1, entry] = min(bounds[1, entry], line[0] + radius)
        if bounds[0, entry] > bounds[1, entry]:
            return False
    return True


@kernel
def _cut(Z: Floats, used: int, direction: Floats, low: float, high: float) -> None:
    """Zono_Inter, in place and with one more generator. For the strip |d.x - y| <= e and any gain g, the set
    z + g (y - d.x +- e) covers the intersection. The gain G G'd / (|G'd|^2 + e^2) gives the least sum of
    squared generators (Alamo, Bravo and Camacho)."""
    line, error = _along(Z, used, direction)
    line[0] -= (low + high) / 2
    radius = (high - low) / 2 + error + PAD * max(-low, high)
    power, magnitude = radius**2, radius + _magnitude(line, used)
    for column in range(1, used):
        power += line[column] ** 2
    for i in range(len(Z)):
        row, gain = Z[i], 0.0
        for column in range(1, used):
            gain += row[column] * line[column]
        gain /= power
        pad = margin(_magnitude(row, used) + abs(gain) * magnitude)
        for column in range(used):
            row[column] -= gain * line[column]
        row[used] = gain * radius
        row[1] += pad
