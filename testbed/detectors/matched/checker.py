"""The tests at work on a batch of runs."""

import numpy as np

from testbed.detectors.matched.bank import FLOOR, MARGIN, ROUNDING, Bank, Entries, Limits
from testbed.engine.contracts import Observation
from testbed.jit import Bools, Floats, Ints, apply, kernel

_LARGEST = 1e100


class Checker:
    """It must see every sample in order.

    sums    (tests, runs): at the latest sample, and `limits` too. Only the rows `active` are up to date
    """

    def __init__(self, bank: Bank, runs: int, samples: int) -> None:
        self.bank, system = bank, bank.system
        self._limits, self._follower = Limits(bank), system.enclosure.follower(runs)
        self._in_advance, self.sample = system.terms(samples), -1
        self._predicted = [np.tile(frame.forward @ system.start, (runs, 1)) for frame in system.frames]
        self._peaks = np.zeros((len(system.term_unit), runs))
        self._largest = np.zeros((len(system.frames) + 1, runs))
        # Each feature has a ring of its own, as long as the tests look back on it.
        self._depth = np.zeros(bank.features.count, np.int64)
        for entries in (bank.sums, bank.terms):
            np.maximum.at(self._depth, entries.columns, np.minimum(entries.lags + 1, samples))
        self._ring = np.cumsum(self._depth) - self._depth
        self._used = np.flatnonzero(self._depth)
        self._history = np.zeros((self._depth.sum(), runs))
        self.sums, self.limits = np.zeros((2, len(bank.tests), runs))

    @property
    def active(self) -> Ints:
        return self._limits.active

    def step(self, seen: Observation) -> Floats:
        """(runs,): the largest sum over its limit. A test that lacks a reading is left out."""
        self.sample += 1
        bank, limits, used = self.bank, self._limits, self._used
        self._history[self._ring[used] + self.sample % self._depth[used]] = self._features(seen).T[used]
        limits.move_to(self.sample)
        rings = (self._history, self._ring, self._depth, self.sample, limits.active)
        _sum(bank.sums, *rings, self.sums)
        _sum(bank.terms, *rings, self.limits)
        tests = (bank.frame, bank.center, limits.size, bank.one_sided, bank.paired, limits.fixed, limits.tail)
        return _scores(limits.active, *tests, self._peaks, self._largest, self.sums, self.limits)

    def _features(self, seen: Observation) -> Floats:
        system, phase = self.bank.system, (self.sample - 1) % self.bank.system.phases
        known, terms = self._follower.step(seen)
        known = known * system.per_state + system.drift[phase]
        terms = np.fmin(terms / system.term_unit, self._in_advance[self.sample])
        y = (seen.measured / system.sensor_unit).clip(-_LARGEST, _LARGEST)
        u, errors = seen.command / system.input_unit, []
        np.maximum(self._peaks, terms.T, out=self._peaks)
        _raise(self._largest[-1], y)
        for i, frame in enumerate(system.frames):
            if self.sample:
                self._predicted[i] = apply(frame.A[phase], self._predicted[i]) + apply(frame.forward, known)
            errors.append(y - system.shift - apply(system.C, self._predicted[i]))
            for values in (y, known, self._predicted[i]):
                _raise(self._largest[i], values)
        return np.hstack([*errors, known, y, u, terms])


@kernel
def _raise(largest: Floats, values: Floats) -> None:
    for r in range(len(values)):
        for j in range(values.shape[1]):
            if abs(values[r, j]) > largest[r]:
                largest[r] = abs(values[r, j])


@kernel
def _sum(
    entries: Entries,
    history: Floats,
    ring: Ints,
    depth: Ints,
    sample: int,
    active: Ints,
    out: Floats,
) -> None:
    starts, lags, columns, weights = entries
    for t in active:
        total = out[t]
        for r in range(len(total)):
            total[r] = 0.0
        for e in range(starts[t], starts[t + 1]):
            weight, values = weights[e], history[ring[columns[e]] + (sample - lags[e]) % depth[columns[e]]]
            for r in range(len(total)):
                total[r] += weight * values[r]


@kernel
def _scores(
    active: Ints,
    frame: Ints,
    center: Floats,
    size: Floats,
    one_sided: Bools,
    paired: Bools,
    fixed: Floats,
    tail: Floats,
    peaks: Floats,
    largest: Floats,
    sums: Floats,
    limits: Floats,
) -> Floats:
    """Also completes `sums` and `limits`."""
    score, partner = np.zeros(sums.shape[1]), np.full(sums.shape[1], np.inf)
    for t in active:
        total, limit, seen = sums[t], limits[t], largest[frame[t]]
        waits = paired[t]
        for j in range(len(peaks)):
            for r in range(len(score)):
                limit[r] += tail[t, j] * peaks[j, r]
        other_side, rounding = 0.0 if one_sided[t] else -1.0, ROUNDING * size[t]
        for r in range(len(score)):
            total[r] -= center[t]
            limit[r] = MARGIN * (limit[r] + fixed[t]) + FLOOR
            excess = (total[r] if total[r] > 0 else other_side * total[r]) - rounding * seen[r]
            ratio = min(excess / limit[r], partner[r]) if excess > 0 else 0.0
            partner[r] = ratio if waits else np.inf
            score[r] = ratio if ratio > score[r] and not waits else score[r]
    return score
