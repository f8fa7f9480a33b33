"""Naming the signal: the one whose offset best explains the sums of all tests together."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from testbed.detectors.matched.bank import response
from testbed.detectors.matched.checker import Checker
from testbed.detectors.matched.system import Shape
from testbed.jit import Bools, Floats, Ints, apply

_WORSE, _LEAD = 3.0, 0.4
"""Any other signal must explain less: by so many times what the best leaves, or by this share."""
_ENOUGH = 0.7
"""The share of the squared sums that the best must explain."""
_DOUBT = 0.3
"""Of a limit: a sum that any explanation may leave."""


class Diagnoser:
    """`shapes` holds equally many for each signal, one signal after the other."""

    def __init__(self, checker: Checker, shapes: Sequence[Shape], signals: int, longest: int) -> None:
        self._checker, self._bank, self._shapes, self._signals = checker, checker.bank, shapes, signals
        runs = checker.sums.shape[1]
        self._alarms, self._named = np.zeros(runs, np.int64), np.full(runs, -1)
        self._ages = np.union1d(
            np.arange(min(longest, 32)), np.geomspace(1, longest + 1, 64).astype(np.int64) - 1
        )

    def step(self, alarm: Bools) -> Ints:
        """(runs,): a signal's position, or -1. A run is judged at its first alarms, then ever less often."""
        self._alarms += alarm
        active = self._checker.active
        if len(runs := np.flatnonzero(alarm)):
            count = self._alarms[runs]
            runs = runs[count % 2 ** np.maximum(np.log2(count).astype(np.int64) - 2, 0) == 0]
        if len(runs) and len(tests := active[~self._bank.one_sided[active]]):
            named = self._best(tests, runs)
            self._named[runs] = np.where(named < 0, self._named[runs], named)
        return np.where(alarm, self._named, -1)

    @cached_property
    def _signatures(self) -> Floats:
        """(shapes, ages, tests): the sums that a magnitude of 1 gives."""
        added = response(self._bank.system, self._shapes, 0, self._ages[-1] + 1)
        return np.nan_to_num([self._bank.sums.of(added, age) for age in self._ages]).transpose(2, 0, 1)

    def _best(self, tests: Ints, runs: Ints) -> Ints:
        """By least squares, with each sum over its limit."""
        checker = self._checker
        sums, limits = (part[np.ix_(tests, runs)].T.copy() for part in (checker.sums, checker.limits))
        signatures = self._signatures[:, self._ages <= checker.sample][..., tests].reshape(-1, len(tests))
        known = np.isfinite(sums) & np.isfinite(limits)
        weights, sums = np.where(known, limits**-2.0, 0.0), np.where(known, sums, 0.0)
        sizes = apply(signatures**2, weights)
        explained = apply(signatures, sums * weights) ** 2 / np.where(sizes > 1e-100, sizes, np.inf)
        explained = explained.reshape(len(runs), self._signals, -1).max(axis=2)
        best = explained.max(axis=1, keepdims=True)
        whole = apply(np.ones((1, len(tests))), sums**2 * weights)
        left = (whole - best).clip(0) + _DOUBT**2
        rivals = (explained >= best - np.minimum(_WORSE * left, _LEAD * best)).sum(axis=1)
        return np.where((rivals == 1) & (best > _ENOUGH * whole)[:, 0], explained.argmax(axis=1), -1)
