"""The two textbook tests on a Kalman filter's innovations: chi-square and CUSUM.

Both assume affine modes whose switches show in observable events, and Gaussian noise for
their nominal rates. Neither promises anything about a single run.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import chdtri

from testbed.detectors.filter_response import filter_relies_on
from testbed.engine.contracts.assumptions import Assumption
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.detector import Detector, Monitor, Verdict
from testbed.engine.contracts.observation import Observation
from testbed.estimation import HybridKalmanFilter
from testbed.estimation.ties import TIE, by_name
from testbed.jit import Floats, Ints, kernel
from testbed.model import Model
from testbed.model.automaton import names
from testbed.settings import NonNegative, Positive, settings


@settings
class Chi2(Detector):
    """Alarms when e' S^-1 e passes the level that it passes with probability `alpha` per sample."""

    in_order: ClassVar[bool] = True

    alpha: Annotated[Positive, Field(lt=1)] = 1e-5

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return filter_relies_on(model)

    def watch(self, batch: Batch) -> Monitor:
        return _Chi2Monitor(batch, self.alpha)


@settings
class Cusum(Detector):
    """Two-sided CUSUM on each sensor's normalised innovation z: S = max(0, S +- z - k), alarm when S > h.
    The sums go on after an alarm. The diagnosis is the sensor with the largest one."""

    in_order: ClassVar[bool] = True

    k: NonNegative = 0.5
    h: Positive = 12.0

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return filter_relies_on(model)

    def watch(self, batch: Batch) -> Monitor:
        return _CusumMonitor(batch, self.k, self.h)


class _Chi2Monitor(Monitor):
    def __init__(self, batch: Batch, alpha: float) -> None:
        self._filter = HybridKalmanFilter(batch.model, batch.size)
        self._levels = np.concatenate([[1.0], chdtri(np.arange(1, len(batch.model.sensors) + 1), alpha)])
        """By the number of sensors that have a value. Scores are scaled to the level for all of them."""
        self.threshold = float(self._levels[-1])

    def step(self, seen: Observation) -> Verdict:
        return Verdict(_chi_square(self._filter.step(seen), self._levels))


class _CusumMonitor(Monitor):
    def __init__(self, batch: Batch, k: float, h: float) -> None:
        self._filter = HybridKalmanFilter(batch.model, batch.size)
        self._k, self.threshold, self._order = k, h, by_name(batch.model.sensors)
        self.diagnoses = names(batch.model.sensors)
        self._sums = np.zeros((batch.size, len(self.diagnoses), 2))
        """Upward and downward."""

    def step(self, seen: Observation) -> Verdict:
        score, sensor = _accumulate(self._filter.step(seen), self._order, self._k, self.threshold, self._sums)
        return Verdict(score, diagnosis=sensor)


@kernel
def _chi_square(z: Floats, levels: Floats) -> Floats:
    score = np.empty(len(z))
    for r in range(len(z)):
        total, present = 0.0, 0
        for j in range(z.shape[1]):
            if not np.isnan(z[r, j]):
                total += z[r, j] ** 2
                present += 1
        score[r] = total * (levels[-1] / levels[present])
    return score


@kernel
def _accumulate(z: Floats, order: Ints, k: float, h: float, sums: Floats) -> tuple[Floats, Ints]:
    score, sensor = np.zeros(len(z)), np.full(len(z), -1)
    for r in range(len(z)):
        for j in order:
            if not np.isnan(z[r, j]):
                sums[r, j, 0] = max(0.0, sums[r, j, 0] + z[r, j] - k)
                sums[r, j, 1] = max(0.0, sums[r, j, 1] - z[r, j] - k)
            largest = max(sums[r, j, 0], sums[r, j, 1])
            if largest > h and (sensor[r] < 0 or largest > TIE * score[r]):
                sensor[r] = j
            score[r] = max(score[r], largest)
    return score, sensor
