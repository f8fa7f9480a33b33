"""An attacker's copies of the residual, chi-square and CUSUM tests, solved for the value that they allow."""

from abc import ABC, abstractmethod
from collections import deque

import numpy as np
from scipy.special import chdtri

from testbed import Batch, Observation
from testbed.detectors import Chi2, Cusum, Residual
from testbed.estimation import HybridKalmanFilter, SteadyStateFilter
from testbed.toolkit import Floats, Ints, apply, kernel, scales

from .linear import NEGLIGIBLE


class Replica(ABC):
    """A detector's filter and test, and what they would make of a sample without taking it in."""

    @abstractmethod
    def step(self, seen: Observation) -> None:
        """Take in a sample, as the detector does."""

    @abstractmethod
    def prediction(self, blank: Observation) -> Floats:
        """The readings (runs, sensors) that the filter expects after a sample without values."""

    @abstractmethod
    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        """The largest s (runs,) for which base + s (moved - base) scores at most `margin` times the
        threshold. If none does, the s with the lowest score. Not finite if s has no effect."""


def replica_of(detector: Residual | Chi2 | Cusum, batch: Batch) -> Replica:
    if isinstance(detector, Residual):
        return _ResidualReplica(detector, batch)
    return _Chi2Replica(detector, batch) if isinstance(detector, Chi2) else _CusumReplica(detector, batch)


class _ResidualReplica(Replica):
    def __init__(self, detector: Residual, batch: Batch) -> None:
        self._filter = SteadyStateFilter(batch.model, batch.size, detector.theta)
        self._C, self._scale = batch.model.C, scales(batch.model).sensors

    def step(self, seen: Observation) -> None:
        self._filter.step(seen)

    def prediction(self, blank: Observation) -> Floats:
        twin = self._filter.copy()
        twin.step(blank)
        return apply(self._C, twin.x)

    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        twin = self._filter.copy()
        residual = twin.step(base)
        limit = apply(np.abs(self._C), twin.theta) + twin.sensor_error
        slope = self._filter.copy().step(moved) - residual
        probe = np.fmax.reduce(np.abs(moved.measured - base.measured) / self._scale, axis=1, keepdims=True)
        slope[np.abs(slope) < NEGLIGIBLE * probe * self._scale] = 0.0
        ratio, slope = residual / limit, slope / limit
        return _last_below(np.hstack([ratio, -ratio]), np.hstack([slope, -slope]), margin)


class _InnovationReplica(Replica):
    def __init__(self, batch: Batch) -> None:
        self._filter = HybridKalmanFilter(batch.model, batch.size)

    def prediction(self, blank: Observation) -> Floats:
        twin = self._filter.copy()
        twin.step(blank)
        return twin.readings()

    def _line(self, base: Observation, moved: Observation) -> tuple[Floats, Floats, Ints]:
        """The normalised innovations at s = 0, their slope, and their degrees of freedom. They are linear in
        the readings, in an extended filter too."""
        twin = self._filter.copy()
        first = twin.step(base)
        slope = self._filter.copy().step(moved) - first
        slope[np.abs(slope) < NEGLIGIBLE * np.fmax.reduce(np.abs(slope), axis=1, keepdims=True)] = 0.0
        return first, slope, twin.degrees


class _Chi2Replica(_InnovationReplica):
    def __init__(self, detector: Chi2, batch: Batch) -> None:
        super().__init__(batch)
        most = detector.window * len(batch.model.sensors)
        self._levels, self._window = chdtri(np.arange(most + 1).clip(1), detector.alpha), detector.window
        self._earlier: deque[Floats] = deque(maxlen=detector.window - 1)  # sums of squares, and their degrees

    def step(self, seen: Observation) -> None:
        z = self._filter.step(seen)
        self._earlier.append(np.array([np.nansum(z**2, axis=1), self._filter.degrees]))

    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        z, slope, degrees = self._line(base, moved)
        spent, earlier = sum(self._earlier, np.zeros((2, len(z))))
        left = margin * self._levels[earlier.astype(int) + degrees] - spent
        # An even share of the window moves the plant further than all of it at once and then nothing.
        share = margin * self._levels[self._window * degrees] / self._window
        return _last_within(z, slope, np.minimum(left, share))


class _CusumReplica(_InnovationReplica):
    def __init__(self, detector: Cusum, batch: Batch) -> None:
        super().__init__(batch)
        self._k, self._h = detector.k, detector.h
        self._sums = np.zeros((batch.size, 2 * len(batch.model.sensors)))  # upward, then downward

    def step(self, seen: Observation) -> None:
        z = self._filter.step(seen)
        z = np.hstack([z, -z])
        np.copyto(self._sums, np.maximum(0.0, self._sums + z - self._k), where=~np.isnan(z))

    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        z, slope = (np.hstack([part, -part]) for part in self._line(base, moved)[:2])
        return _last_below(self._sums - self._k + z, slope, margin * self._h)


@kernel
def _last_below(value: Floats, slope: Floats, level: Floats) -> Floats:
    """Per run, the largest s that keeps each line value + s slope at most at `level`, or else the s at which
    the highest is lowest. Level and NaN lines do not count."""
    s = np.full(len(value), np.inf)
    for r in range(len(value)):
        highest = level[r]
        for i in range(value.shape[1]):
            for j in range(value.shape[1]):
                if slope[r, i] > 0 > slope[r, j]:
                    meeting = (value[r, j] - value[r, i]) / (slope[r, i] - slope[r, j])
                    highest = max(highest, value[r, i] + meeting * slope[r, i])
        for i in range(value.shape[1]):
            if slope[r, i] > 0:
                s[r] = min(s[r], (highest - value[r, i]) / slope[r, i])
    return s


@kernel
def _last_within(z: Floats, slope: Floats, level: Floats) -> Floats:
    """Per run, the largest s with |z + s slope|^2 at most `level`, or else the s at which that is least."""
    s = np.empty(len(z))
    for r in range(len(z)):
        a, b, c = 0.0, 0.0, -level[r]
        for j in range(z.shape[1]):
            if not np.isnan(slope[r, j]):
                a, b, c = a + slope[r, j] ** 2, b + slope[r, j] * z[r, j], c + z[r, j] ** 2
        s[r] = (np.sqrt(max(b * b - a * c, 0.0)) - b) / a
    return s
