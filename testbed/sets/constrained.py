"""A constrained zonotope, bounded by linear programs.

Its generators are the window's oldest state, the parameters and the steps' remainders. Its constraints are
the bounds of each sample, so a strip cuts it exactly.
"""

from collections.abc import Sequence

import numpy as np

from testbed.jit import Floats, kernel
from testbed.sets import simplex
from testbed.sets.intervals import PAD, TINY, margin
from testbed.sets.reachability import Reachability
from testbed.sets.window import Window

_PARAMETER_PERIOD = 4
"""Samples between two attempts to narrow a parameter; these seldom gain anything."""


class ConstrainedZonotope(Window):
    _form: tuple[Floats, Floats] | None = None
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
        weighed = reachability.flows[:, 1:, : self.directions.shape[1], :-1].any(axis=(0, 1, 2))
        entries = [entry for entry in np.flatnonzero(weighed).tolist() if entry not in self.strips]
        if not entries or lag > len(self.steps) or (mode := self.stays[-lag]) is None:
            return
        start = self.history[-1 - lag].copy()
        if self._solve(start, entries, (len(self.steps) - lag) * len(self.directions)):
            first = next(reachability.successors(mode, start, u, span), None)
            if first is not None and not first.switched:
                self.history[-1 - lag], self.steps[-lag] = start, np.column_stack([first.S, first.r])
                self._form = None

    def _solve(self, bounds: Floats, entries: Sequence[int], offset: int) -> bool:
        """Tighten `bounds`, whose first entry is the row `offset` of the generators."""
        if self._form is None:
            self._form = _generators(self.directions, self.history, self.steps)
        center, G = self._form
        M, low, high = _constraints(center, G, self.history, len(self.directions))
        for entry in entries:
            row = offset + entry
            for side, sign in enumerate((-1.0, 1.0)):
                limit = sign * center[row] + simplex.maximum(M, low, high, sign * G[row])
                bounds[side, entry] = sign * min(limit + PAD * abs(center[row]), sign * bounds[side, entry])
                if bounds[0, entry] > bounds[1, entry]:
                    return False
        return True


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
def _constraints(center: Floats, G: Floats, history: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """low <= M v <= high for the bounds that cut the zonotope, with rows of length 1."""
    rows, count = len(history) * size, 0
    M, low, high = np.empty((rows, G.shape[1])), np.empty(rows), np.empty(rows)
    for row in range(rows):
        least, most = history[row // size, 0, row % size], history[row // size, 1, row % size]
        radius = length = 0.0
        for j in range(G.shape[1]):
            radius, length = radius + abs(G[row, j]), length + G[row, j] ** 2
        pad, length = margin(abs(center[row]) + radius + max(-least, most)), np.sqrt(length) + TINY
        least, most = least - center[row] - pad, most - center[row] + pad
        if least > -radius or most < radius:
            low[count], high[count] = least / length, most / length
            for j in range(G.shape[1]):
                M[count, j] = G[row, j] / length
            count += 1
    return M[:count], low[:count], high[:count]
