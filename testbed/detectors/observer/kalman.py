"""The time-varying Kalman filter, whose innovations stay white through starts, switches and gaps."""

import copy
from typing import NamedTuple, Self

import numpy as np

from testbed.detectors.observer.modes import DiscreteObserver, ModeTracker
from testbed.detectors.observer.setting import Setting, begin, setting_of
from testbed.detectors.ties import by_name
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.observation import Observation
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model.sampled import sampled
from testbed.sets.programs import CANCELLED


class Belief(NamedTuple):
    x: Floats
    P: Floats
    running: Bools
    innovation: Floats


class KalmanFilter:
    """Takes the sensors in one by one, in the order of their names, so each innovation is conditioned on
    those before it. No variance falls below that of the rounding errors."""

    def __init__(self, batch: Batch) -> None:
        model = sampled(batch.model)
        observer = DiscreteObserver(model)
        self.setting = setting_of(model, observer)
        self.order = by_name(model.sensors)
        self.tracker = ModeTracker(observer, batch.size)
        runs, n, outputs = batch.size, len(batch.model.states), len(batch.model.sensors)
        x, P, innovation = np.zeros((runs, n)), np.zeros((runs, n, n)), np.zeros((runs, outputs))
        self.belief = Belief(x, P, np.zeros(runs, dtype=bool), innovation)
        self._last: Observation | None = None

    def fork(self) -> Self:
        """A copy whose steps leave this one as it is."""
        twin = copy.copy(self)
        twin.tracker, twin.belief = self.tracker.fork(), Belief._make(map(np.copy, self.belief))
        return twin

    def step(self, seen: Observation) -> Floats:
        """The innovations (runs, sensors) over their standard deviations; NaN where there is none."""
        self.tracker.step(seen.events)
        last, first = self._last or seen, self._last is None
        modes = (self.tracker.before, self.tracker.estimate)
        _step(self.setting, self.belief, self.order, *modes, last.command, seen.measured, first)
        self._last = seen
        return self.belief.innovation


@kernel
def _step(
    setting: Setting, belief: Belief, order: Ints, before: Ints, now: Ints, u: Floats, y: Floats, first: bool
) -> None:
    A, B, c, C, _, v, _, R, dynamics, readout, known, Q, mismatch = setting
    x, P, running, whitened = belief
    n = x.shape[1]
    vector, rounding, AP = np.empty(n), np.empty(n), np.empty((n, n))
    whitened[:] = np.nan
    for r in range(len(x)):
        q = dynamics[before[r]]
        if q < 0 or not running[r]:
            measured = begin(readout, v, known[-1 if first else now[r]], y[r], x[r], vector)
            running[r] = measured >= 0 and dynamics[now[r]] >= 0
            for i in range(n):
                for j in range(n):
                    P[r, i, j] = vector[i] ** 2 / 3 if i == j else 0.0
            if measured != 0:  # this sample is used up
                continue
        else:
            for i in range(n):
                total, size = c[q, i], abs(c[q, i])
                for j in range(n):
                    total += A[q, i, j] * x[r, j]
                    size += abs(A[q, i, j] * x[r, j])
                    entry = 0.0
                    for k in range(n):
                        entry += A[q, i, k] * P[r, k, j]
                    AP[i, j] = entry
                for j in range(u.shape[1]):
                    total += B[q, i, j] * u[r, j]
                vector[i], rounding[i] = total, (CANCELLED * (size + abs(total))) ** 2
            for i in range(n):
                x[r, i] = vector[i]
                for j in range(i + 1):
                    entry = max(Q[q, i, i], rounding[i]) if i == j else Q[q, i, j]
                    for k in range(n):
                        entry += AP[i, k] * A[q, j, k]
                    P[r, i, j] = P[r, j, i] = entry
            if dynamics[now[r]] != q:
                for i in range(n):
                    P[r, i, i] += mismatch[i] ** 2
        for s in order:
            if np.isnan(y[r, s]):
                continue
            innovation, variance, size, spread = y[r, s], 0.0, 0.0, 0.0
            for i in range(n):
                entry = 0.0
                for j in range(n):
                    entry += P[r, i, j] * C[s, j]
                vector[i] = entry
                innovation -= C[s, i] * x[r, i]
                size += abs(C[s, i] * x[r, i])
                spread += C[s, i] ** 2 * P[r, i, i]
                variance += C[s, i] * entry
            precision = 1 / (max(variance, 0.0) + max(R[s], (CANCELLED * size) ** 2, CANCELLED * spread))
            whitened[r, s] = innovation * np.sqrt(precision)
            for i in range(n):
                x[r, i] += vector[i] * precision * innovation
                for j in range(n):
                    P[r, i, j] -= vector[i] * vector[j] * precision
