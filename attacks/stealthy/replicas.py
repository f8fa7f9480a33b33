"""An attacker's copies of the residual, chi-square and CUSUM tests, solved for the value that they allow."""

from abc import ABC, abstractmethod

import numpy as np

from testbed import Batch, Monitor, Observation
from testbed.detectors import Chi2, Cusum, Residual
from testbed.detectors.innovation import Chi2Monitor, CusumMonitor
from testbed.detectors.residual import ResidualMonitor
from testbed.toolkit import Floats, apply, kernel, scales

from .linear import NEGLIGIBLE


class Replica(ABC):
    """A detector's monitor, and what it would make of a sample without taking it in."""

    monitor: Monitor

    @abstractmethod
    def prediction(self, blank: Observation) -> Floats:
        """The estimate (runs, states) after a sample without values."""

    @abstractmethod
    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        """The largest s (runs,) for which base + s (moved - base) scores at most `margin` times the
        threshold. If none does, the s with the lowest score. Not finite if s has no effect."""


def replica_of(detector: Residual | Chi2 | Cusum, batch: Batch) -> Replica:
    if isinstance(detector, Residual):
        return _ResidualReplica(detector, batch)
    return _Chi2Replica(detector, batch) if isinstance(detector, Chi2) else _CusumReplica(detector, batch)


class _ResidualReplica(Replica):
    monitor: ResidualMonitor

    def __init__(self, detector: Residual, batch: Batch) -> None:
        self.monitor = detector.watch(batch)
        self._C, self._scale = np.abs(batch.model.C), scales(batch.model).sensors

    def prediction(self, blank: Observation) -> Floats:
        return self.monitor.filter.fork().step(blank).x

    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        first, second = (self.monitor.filter.fork().step(seen) for seen in (base, moved))
        limit = apply(self._C, first.theta) + self.monitor.allowance
        slope = second.residual - first.residual
        probe = np.fmax.reduce(np.abs(moved.measured - base.measured) / self._scale, axis=1, keepdims=True)
        slope[np.abs(slope) < NEGLIGIBLE * probe * self._scale] = 0.0
        ratio, slope = first.residual / limit, slope / limit
        return _last_below(np.hstack([ratio, -ratio]), np.hstack([slope, -slope]), margin)


class _InnovationReplica(Replica):
    monitor: Chi2Monitor | CusumMonitor

    def prediction(self, blank: Observation) -> Floats:
        twin = self.monitor.filter.fork()
        twin.step(blank)
        return twin.belief.x

    def _line(self, base: Observation, moved: Observation) -> tuple[Floats, Floats]:
        """The normalised innovations at s = 0, and their slope."""
        first, second = (self.monitor.filter.fork().step(seen) for seen in (base, moved))
        slope = second - first
        slope[np.abs(slope) < NEGLIGIBLE * np.fmax.reduce(np.abs(slope), axis=1, keepdims=True)] = 0.0
        return first, slope


class _Chi2Replica(_InnovationReplica):
    monitor: Chi2Monitor

    def __init__(self, detector: Chi2, batch: Batch) -> None:
        self.monitor = detector.watch(batch)

    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        z, slope = self._line(base, moved)
        return _last_within(z, slope, margin * self.monitor.levels[np.count_nonzero(~np.isnan(z), axis=1)])


class _CusumReplica(_InnovationReplica):
    monitor: CusumMonitor

    def __init__(self, detector: Cusum, batch: Batch) -> None:
        self.monitor = detector.watch(batch)

    def largest(self, base: Observation, moved: Observation, margin: Floats) -> Floats:
        z, slope = self._line(base, moved)
        sums = self.monitor.sums - self.monitor.k
        following = np.hstack([sums[:, :, 0] + z, sums[:, :, 1] - z])
        return _last_below(following, np.hstack([slope, -slope]), margin * self.monitor.threshold)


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
