"""The two textbook tests on a Kalman filter's innovations: chi-square and CUSUM."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import chdtri

from testbed.detectors.filter_response import filter_relies_on
from testbed.engine.contracts import Assumption, Batch, Detector, Monitor, Observation, Verdict
from testbed.estimation import HybridKalmanFilter
from testbed.estimation.ties import TIE, by_name
from testbed.jit import Floats, Ints, kernel
from testbed.model import Model
from testbed.model.automaton import names
from testbed.settings import NonNegative, Positive, settings


@settings
class Chi2(Detector):
    """The chi-square test: alarms when the readings of one sample are improbable together.

    A `HybridKalmanFilter` gives the innovation `e` and its covariance `S`. The score is `e' S^-1 e`, and the
    threshold is the level that it passes with the probability `alpha`. If values are missing, the score is
    scaled to keep that probability.

    Choose it for sudden attacks under Gaussian noise, when you want to set the rate of false alarms. `Cusum`
    is better at small attacks that last. Both can miss one that grows so slowly that the filter follows it.

    It assumes affine modes without resets or disturbances, whose switches show in observable events, and
    Gaussian noise for its nominal rate. It promises nothing about a single run.

    Args:
        alpha: The probability of a false alarm per sample, between 0 and 1.

    Examples:
        A bias of 0.5 m on the train's position is found at once:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Chi2
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=0.5, start=1), runs=2, horizon=2)
        >>> runs = testbed.Study(**setup, detectors=[Chi2()]).run(workers=1).runs
        >>> runs.first_alarm.tolist()
        [1.0, 1.0]
    """

    in_order: ClassVar[bool] = True

    alpha: Annotated[Positive, Field(lt=1)] = 1e-5

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return filter_relies_on(model)

    def watch(self, batch: Batch) -> Monitor:
        return _Chi2Monitor(batch, self.alpha)


@settings
class Cusum(Detector):
    """The cumulative sum (CUSUM) test: alarms when small deviations of one sign add up.

    For each sensor, `z` is the innovation of a `HybridKalmanFilter` over its standard deviation. There is one
    sum for each sign, `S = max(0, S + z - k)` and `S = max(0, S - z - k)`. The score is the largest sum, and
    the diagnosis is its sensor. The sums go on after an alarm.

    Choose it for small attacks that last. It assumes what `Chi2` does, and promises nothing about a single
    run.

    Args:
        k: What is taken off at each sample, in standard deviations. Half of the shift to be found is usual.
        h: The threshold, in standard deviations. A higher one gives fewer false alarms and later true ones.

    Examples:
        A bias of 0.1 m, which is no more than the noise bound, is found after a few samples:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Cusum
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=0.1, start=1), runs=2, horizon=5)
        >>> runs = testbed.Study(**setup, detectors=[Cusum()]).run(workers=1).runs
        >>> runs.detected.tolist()
        [True, True]
    """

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
