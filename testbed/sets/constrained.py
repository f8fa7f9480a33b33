"""A constrained zonotope, bounded by linear programs.

Its generators are the window's oldest state, the parameters and the steps' remainders. Its constraints are
the bounds of each sample, so a strip cuts it exactly.
"""

from collections.abc import Sequence

import numpy as np

from testbed.jit import Floats, Ints, kernel
from testbed.sets.intervals import PAD, TINY, margin
from testbed.sets.reachability import Reachability
from testbed.sets.simplex import Room, maximum
from testbed.sets.window import Window

_PARAMETER_PERIOD = 4
"""Samples between two attempts to narrow a parameter; these seldom gain anything."""


class ConstrainedZonotope(Window):
    _form: tuple[Floats, Floats, Floats, Floats, Room] | None = None
    _tight: frozenset[int] = frozenset()

    def narrow(self, entries: Sequence[int]) -> bool:
        self._tight = self._tight.union(entries)
        return self._solve(self.bounds, entries, -self.bounds.shape[1])

    def settle(self) -> bool:
        size, count = len(self.directions), self.bounds.shape[1] - len(self.directions)
        entries = [entry for entry in range(size) if entry not in self._tight]
        turn, wait = divmod(self.age, _PARAMETER_PERIOD)
        return self.narrow([*entries, size + turn % count] if count and not wait else entries)

    def revise(self, reachability: Reachability, lag: int, u: Floats, span: float) -> None:
        """Enclose the step that began `lag` samples ago anew, under its command and span. The samples since
        have narrowed its start, and so the products of parameter and state errors in its remainder."""
        strips = self.strips.tolist()
        entries = [entry for entry in reachability.weighed if entry not in strips]
        if not entries or lag > len(self.steps) or (mode := self.stays[-lag]) is None:
            return
        start = self.history[-1 - lag].copy()
        if self._solve(start, entries, (len(self.steps) - lag) * len(self.directions)):
            first = next(reachability.successors(mode, start, u, span), None)
            if first is not None and not first.switched:
                self.history[-1 - lag], self.steps[-lag] = start, first.step
                self._form = None

    def _solve(self, bounds: Floats, entries: Sequence[int], offset: int) -> bool:
        """Tighten `bounds`, whose first entry is the row `offset` of the generators."""
        size = len(self.directions)
        if self._form is None:
            center, G = _generators(self.directions, self.history, self.steps)
            rows = len(self.history) * size
            self._form = center, G, *_constraints(G, rows), Room.of(rows, G.shape[1])
        return _tighten(*self._form, self.history, size, bounds, np.array(entries, np.int64), offset)


@kernel
def _generators(directions: Floats, history: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The center and the generators of D x at each sample, and then of p."""
    size, n = directions.shape
    count, samples = history.shape[2] - size, len(history)
    columns = count + n * samples
    center, G = np.zeros(samples * size + count), np.zeros((samples * size + count, columns))
    largest = np.empty(n + count)
    for j in range(n + count):
        low, high = history[0, :, j] if j < n else history[-1, :, size + j - n]
        row, column = (j, count + j) if j < n else (samples * size + j - n, j - n)
        center[row], G[row, column] = (low + high) / 2, (high - low) / 2 + PAD * max(-low, high)
        largest[j] = max(-low, high)
    for k in range(samples):
        base, used = k * size, count + n * (k + 1)
        for i in range(n if k else 0):
            step = steps[k - 1, i]
            center[base + i], magnitude = step[-2], abs(step[-2]) + step[-1]
            for j in range(n + count):
                row = base - size + j if j < n else samples * size + j - n
                center[base + i] += step[j] * center[row]
                magnitude += abs(step[j]) * largest[j]
                for column in range(used):
                    G[base + i, column] += step[j] * G[row, column]
            G[base + i, used - n + i] = step[-1] + margin(magnitude)
        for j in range(n):
            largest[j] = abs(center[base + j])
            for column in range(used):
                largest[j] += abs(G[base + j, column])
        for i in range(n, size):
            for j in range(n):
                center[base + i] += directions[i, j] * center[base + j]
                for column in range(used):
                    G[base + i, column] += directions[i, j] * G[base + j, column]
    return center, G


@kernel
def _constraints(G: Floats, rows: int) -> tuple[Floats, Floats]:
    """The first `rows` as columns of length 1. Then the radius and the length that each had."""
    columns, sizes = np.empty((G.shape[1], rows)), np.zeros((2, rows))
    for j in range(len(columns)):
        for row in range(rows):
            columns[j, row] = G[row, j]
        for row in range(rows):
            sizes[0, row] += abs(columns[j, row])
            sizes[1, row] += columns[j, row] ** 2
    for row in range(rows):
        sizes[1, row] = np.sqrt(sizes[1, row]) + TINY
    for j in range(len(columns)):
        for row in range(rows):
            columns[j, row] /= sizes[1, row]
    return columns, sizes


@kernel
def _tighten(
    center: Floats,
    G: Floats,
    columns: Floats,
    sizes: Floats,
    room: Room,
    history: Floats,
    size: int,
    bounds: Floats,
    entries: Ints,
    offset: int,
) -> bool:
    """Two programs for each entry, over the part of the zonotope within the bounds of all samples."""
    low, high, c = np.empty(columns.shape[1]), np.empty(columns.shape[1]), np.empty(len(columns))
    for row in range(len(low)):
        least, most = history[row // size, 0, row % size], history[row // size, 1, row % size]
        pad = margin(abs(center[row]) + sizes[0, row] + max(-least, most))
        low[row] = (least - center[row] - pad) / sizes[1, row]
        high[row] = (most - center[row] + pad) / sizes[1, row]
    for entry in entries:
        row = offset + entry
        for side in range(2):
            sign = 2.0 * side - 1
            for j in range(len(c)):
                c[j] = sign * G[row, j]
            limit = sign * center[row] + maximum(columns, low, high, c, room)
            bounds[side, entry] = sign * min(limit + PAD * abs(center[row]), sign * bounds[side, entry])
            if bounds[0, entry] > bounds[1, entry]:
                return False
    return True
