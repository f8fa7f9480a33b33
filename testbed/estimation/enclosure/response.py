"""Bounds on linear functions of z over time, from the exact response of the middle dynamics.

The errors are inputs to those dynamics, and are themselves bounded by functions of z. So each cell's bound
follows from those before it by a convolution: a Volterra recursion. No set is boxed on the way, so an
oscillation keeps its decay.
"""

from typing import NamedTuple

import numpy as np

from testbed.estimation.enclosure.deviation import Sums
from testbed.estimation.enclosure.motion import Motion
from testbed.jit import Bools, Floats, Ints, inlined, kernel
from testbed.sets.intervals import VAST


class System(NamedTuple):
    """z follows `matrix`, apart from `channels @ e` and the noise. Its `given` entries are inputs, which
    `matrix` keeps constant."""

    matrix: Floats
    given: Bools
    channels: Floats
    sums: Sums
    noise: Floats
    """Columns, each with a factor of at most 1."""


class Response:
    """Bounds the errors that `outputs` describes, in each of `cells` steps of `seconds`."""

    def __init__(self, system: System, outputs: Sums, seconds: float | None, cells: int) -> None:
        self._system, self._outputs, self._own = system, outputs, len(system.sums.rows)
        self._rows = np.vstack([system.sums.rows, outputs.rows])
        self._motion = Motion(system.matrix, self._rows, seconds, cells)
        self._areas = self._motion.areas(system.channels)
        self._lags = self._lagged(self._areas)
        self._closure = system.sums.closure(self._lags[: self._own, :, 0])

    def bounds(self, starts: Floats, radius: Floats) -> Floats:
        """(outputs, cells + 1), of which the last holds for ever. z begins within `radius` of a column of
        `starts`, and the inputs stay so."""
        motion, given, own = self._motion, self._system.given, self._own
        box = np.diag(radius)[:, (radius > 0) & ~given]
        inputs = np.hstack([(motion.rate * radius)[:, (radius > 0) & given], self._system.noise])
        direct, driven = abs(self._rows) @ (radius * given), motion.areas(inputs).sum(axis=1)
        shared = motion.peaks(box).sum(axis=1) + direct[:, None] + self._lagged(driven).cumsum(axis=1)
        sizes = self._fed_back(motion.peaks(starts) + shared[:, None])

        # After the grid, a value moves by no more than its rate adds up to.
        both = np.hstack([starts, box])
        after = motion.beyond(np.hstack([motion.rate @ both, inputs, self._system.channels]))
        moved, added, late = np.split(after, np.cumsum([both.shape[1], inputs.shape[1]]), axis=1)
        from_starts, from_box = np.split(abs(motion.values(both)[..., -1]) + moved, [starts.shape[1]], axis=1)
        last = (
            from_starts.max(axis=1) + from_box.sum(axis=1) + direct + driven.sum(axis=1) + added.sum(axis=1)
        )
        if own:  # a level that the errors of the grid's second half keep, and that then keeps itself
            errors, half = self._system.sums.errors(sizes[:own]).max(axis=1), sizes.shape[2] // 2
            gains, level = self._areas.sum(axis=2) + late, errors[:, half:].max(axis=1)
            last += (self._areas[..., half - 1 :].sum(axis=2) + late) @ errors.max(axis=1)
            excess = np.maximum(self._system.sums.errors((last + gains @ level)[:own]) - level, 0.0)
            last += gains @ np.minimum(level + self._system.sums.closure(gains[:own]) @ excess, VAST)
        return np.column_stack(
            [self._outputs.errors(sizes[own:]).max(axis=1), self._outputs.errors(last[own:])]
        )

    def pushed(self, direction: Floats, low: Floats, high: Floats) -> Floats:
        """(outputs, cells): from rest, under the inputs `direction` times a level between `low` and `high`.
        Those are (cells,), for no more cells than the grid has."""
        motion, start = self._motion, direction[:, None]
        steps, doubt = np.diff((low + high) / 2, prepend=0.0), (high - low) / 2
        values = motion.values(start)[:, 0]
        sizes = abs(_convolved(values, steps))
        if motion.seconds:
            sizes = np.maximum(sizes, abs(_convolved(values[:, 1:], steps)))
            sizes += _convolved(motion.bends(start)[:, 0], abs(steps))
        sizes += np.outer(abs(self._rows @ direction), doubt)
        held = np.maximum(doubt, np.append(0.0, doubt[:-1])) if motion.seconds else doubt
        sizes += _convolved(self._lagged(motion.areas(motion.rate @ start)[:, 0]), held)
        return self._outputs.errors(self._fed_back(sizes[:, None])[self._own :, 0])

    def _lagged(self, areas: Floats) -> Floats:
        """In discrete time an input first shows one step later."""
        return (
            areas if self._motion.seconds else np.concatenate([0 * areas[..., :1], areas[..., :-1]], axis=-1)
        )

    def _fed_back(self, sizes: Floats) -> Floats:
        """(rows, starts, cells), with what the errors add."""
        sums, sizes = self._system.sums, np.ascontiguousarray(np.minimum(sizes, VAST))
        if self._own:
            lags, within = np.minimum(self._lags, VAST, order="C"), self._motion.seconds is not None
            _feed_back(lags, np.ascontiguousarray(sums.weights), sums.channel, self._closure, within, sizes)
        return sizes


def _convolved(responses: Floats, signal: Floats) -> Floats:
    cells = len(signal)
    if not signal[1:].any():
        return responses[:, :cells] * signal[0]
    return np.array([np.convolve(row[:cells], signal)[:cells] for row in responses])


@inlined
def _largest(weights: Floats, channel: Ints, sizes: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for s in range(len(weights)):
        total = 0.0
        for row in range(weights.shape[1]):
            total += weights[s, row] * min(sizes[row], VAST)
        out[channel[s]] = max(out[channel[s]], total)


@kernel
def _feed_back(
    lags: Floats, weights: Floats, channel: Ints, closure: Floats, within: bool, sizes: Floats
) -> None:
    """In continuous time, a lag of m cells reaches into two cells, so it gets the larger of their errors.
    An error then also acts `within` its own cell, which `closure` solves for."""
    rows, channels, cells = len(lags), len(closure), sizes.shape[2]
    now, before, errors = np.zeros(rows), np.zeros(channels), np.zeros(channels)
    for start in range(sizes.shape[1]):
        for k in range(cells):
            for row in range(rows):
                now[row] = sizes[row, start, max(k - 1, 0)] if within and k else 0.0
            _largest(weights, channel, now, before)
            for row in range(rows):
                now[row] = sizes[row, start, k]
                for j in range(channels):
                    now[row] += lags[row, j, 0] * before[j]
            _largest(weights, channel, now, errors)
            for j in range(channels):
                error = before[j]
                for i in range(channels):
                    error += closure[j, i] * max(errors[i] - before[i], 0.0)
                error = min(error, VAST)
                for row in range(rows):
                    later, lag = sizes[row, start, k:], lags[row, j]
                    for m in range(cells - k):
                        later[m] += error * lag[m]
