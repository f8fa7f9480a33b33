"""The two textbook tests on a Kalman filter's innovations: chi-square and CUSUM."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import chdtri

from testbed.detectors.filter_response import filter_relies_on
from testbed.engine.contracts import Assumption, Batch, Detector, Monitor, Observation, Verdict
from testbed.estimation import HybridKalmanFilter
from testbed.estimation.hybrid.filter import is_affine
from testbed.estimation.ties import TIE, by_name
from testbed.jit import Floats, Ints, kernel
from testbed.model import Model
from testbed.model.automaton import names
from testbed.settings import Count, NonNegative, Positive, settings

_LOST = (
    "the extended Kalman filter lost the plant: the model's equations have no finite value at its estimate"
)


@settings
class Chi2(Detector):
    """The chi-square test: alarms when the readings of the latest samples are improbable together.

    A `HybridKalmanFilter` gives the innovation `e` and its covariance `S`. The score is the sum of
    `e' S^-1 e` over the last `window` samples, and the threshold is the level that it passes with the
    probability `alpha`. If values are missing, or the window is not yet full, the score is scaled to keep
    that probability.

    Choose it for sudden attacks under Gaussian noise, when you want to set the rate of false alarms. `Cusum`
    is better at small attacks that last. Both can miss one that grows so slowly that the filter follows it.

    It assumes known equations without disturbances, whose switches and resets show in observable events. Its
    nominal rate needs Gaussian noise, and equations that are nearly linear over the filter's error. Where
    they are not, set the study's `calibrate`. It promises nothing about a single run.

    Args:
        alpha: The probability of a false alarm per sample, between 0 and 1.
        window: The number of samples that are summed, at most 10,000. A longer one finds smaller attacks.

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
    window: Annotated[Count, Field(le=10_000)] = 1

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return _relies_on(model)

    def watch(self, batch: Batch) -> Monitor:
        return _Chi2Monitor(batch, self.alpha, self.window)


@settings
class Cusum(Detector):
    """The cumulative sum (CUSUM) test: alarms when small deviations of one sign add up.

    For each sensor, `z` is the innovation of a `HybridKalmanFilter` over its standard deviation. There is one
    sum for each sign, `S = max(0, S + z - k)` and `S = max(0, S - z - k)`. The score is the largest sum, and
    the diagnosis is its sensor. The sums go on after an alarm. Correlated noise spreads one sensor's bias
    over the others' `z`, so the diagnosis then comes from sums on each innovation given all the others.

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
        return _relies_on(model)

    def watch(self, batch: Batch) -> Monitor:
        return _CusumMonitor(batch, self.k, self.h)


def _relies_on(model: Model) -> tuple[Assumption, ...]:
    return filter_relies_on(model) if is_affine(model) else ()


class _FilterMonitor(Monitor):
    def __init__(self, batch: Batch) -> None:
        self._filter, self._extended = HybridKalmanFilter(batch.model, batch.size), not is_affine(batch.model)
        self.errors = dict.fromkeys(range(batch.size * self._extended), _LOST)

    def _unless_lost(self, score: Floats) -> Floats:
        return np.where(np.isnan(self._filter.x[:, 0]), np.nan, score) if self._extended else score


class _Chi2Monitor(_FilterMonitor):
    def __init__(self, batch: Batch, alpha: float, window: int) -> None:
        super().__init__(batch)
        self._levels = chdtri(np.arange(window * len(batch.model.sensors) + 1).clip(1), alpha)
        """By the degrees of freedom in the window. Scores are scaled to the level for all of them."""
        self.threshold = float(self._levels[-1])
        self._squares, self._degrees = (
            np.zeros((window, batch.size)),
            np.zeros((window, batch.size), np.int64),
        )
        self._count = 0

    def step(self, seen: Observation) -> Verdict:
        z, window = self._filter.step(seen), (self._squares, self._degrees, self._count)
        self._count += 1
        return Verdict(self._unless_lost(_chi_square(z, self._filter.degrees, *window, self._levels)))


class _CusumMonitor(_FilterMonitor):
    def __init__(self, batch: Batch, k: float, h: float) -> None:
        super().__init__(batch)
        model = batch.model
        self._k, self.threshold, self._order = k, h, by_name(model.sensors)
        self.diagnoses = names(model.sensors)
        self._correlated = model.sensor_noise.mixing is not None or model.process_noise.mixing is not None
        self._sums, self._isolated_sums = np.zeros((2, batch.size, len(self.diagnoses), 2))
        """Upward and downward."""

    def step(self, seen: Observation) -> Verdict:
        z, _, isolated = self._filter._innovations(seen, self._correlated)
        score, sensor = _accumulate(z, self._order, self._k, self.threshold, self._sums)
        if self._correlated:
            _, suspect = _accumulate(isolated, self._order, self._k, 0.0, self._isolated_sums)
            sensor = np.where((sensor >= 0) & (suspect >= 0), suspect, sensor)
        return Verdict(self._unless_lost(score), diagnosis=sensor)


@kernel
def _chi_square(z: Floats, new: Ints, squares: Floats, degrees: Ints, count: int, levels: Floats) -> Floats:
    """Puts the sample into the window, and sums that anew: a running sum would keep the rounding error of a
    huge value for ever."""
    slot = count % len(squares)
    for r in range(len(z)):
        squares[slot, r], degrees[slot, r] = 0.0, new[r]
    for j in range(z.shape[1]):
        for r in range(len(z)):
            squares[slot, r] += 0.0 if np.isnan(z[r, j]) else z[r, j] * z[r, j]
    score, total = np.zeros(len(z)), np.zeros(len(z), np.int64)
    for k in range(min(count + 1, len(squares))):
        for r in range(len(z)):
            score[r] += squares[k, r]
            total[r] += degrees[k, r]
    for r in range(len(z)):
        if total[r] < len(levels) - 1:
            score[r] *= levels[-1] / levels[total[r]]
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
