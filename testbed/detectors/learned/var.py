"""Vector autoregression: how surprising each sample is, given those before it.

    y(k) = c + sum_{j=1..lags} (A_j y(k-j) + B_j u(k-j)) + e(k)

The statistic is the Mahalanobis distance e' S^-1 e per sensor, averaged over `window` samples. Least squares
is the conditional of one Gaussian over a sample and its past, so missing values are left out exactly.
"""

from functools import partial

import numpy as np

from testbed.detectors.learned.data import Alpha, Fitted, Learner, Scaler, limit, split, windows
from testbed.detectors.learned.gaussian import Gaussian, squares
from testbed.engine.contracts import Detector, Monitor, Observation, Training, Verdict
from testbed.estimation.ties import largest
from testbed.jit import apply
from testbed.settings import Count, settings


@settings
class Var(Learner):
    """Vector autoregression: alarms when the sensors do not follow from the samples before.

    A study fits it on attack-free runs. It predicts each sample from the last few readings and commands by
    least squares. The score is the squared Mahalanobis distance of the error per sensor, averaged over a
    window. The diagnosis is the sensor whose correction would lower it most.

    Choose it when you have no model and each sample can be predicted from those before it. It assumes that
    attack-free runs keep the dynamics that they had in training, and promises nothing.

    Args:
        lags: The number of earlier samples in the prediction.
        window: The number of samples over which the score is averaged.
        alpha: The share of held-out training samples that lie above the threshold, from 0 to below 1. By
            default none does if there are several training runs, and 1% do in a single recording.

    Examples:
        A bias of 2 m on the train's position:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Var
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=2, start=1), runs=2, horizon=2)
        >>> runs = testbed.Study(**setup, detectors=[Var()]).run(workers=1).runs
        >>> runs.diagnosis.tolist()
        ['position', 'position']
    """

    lags: Count = 1
    window: Count = 6
    alpha: Alpha = None

    def fit(self, training: Training) -> Detector:
        fitting, held_out = split(training)
        regression = _Regression(fitting, self.lags)
        trial = _Monitor(regression, self.window, np.inf, len(held_out.measured))
        scores = np.array([trial.step(seen).score for seen in regression.scaler.replayed(held_out)])
        return Fitted(
            partial(_Monitor, regression, self.window, max(limit(scores, held_out, self.alpha), 1e-9))
        )


class _Regression:
    def __init__(self, training: Training, lags: int) -> None:
        self.scaler = scaler = Scaler(training)
        self.past = lags * len(scaler.names)
        width = self.past + scaler.sensors
        rows = windows(scaler.runs(training), lags + 1, least=width + 2)[:, :width]
        floor = np.tile(scaler.floor, lags + 1)
        self.joint = Gaussian(rows, floor[:width])
        self.before = Gaussian(rows[:, : self.past], floor[: self.past])
        self.whitening = np.ascontiguousarray(self.joint.whitening[self.past :])
        own = self.whitening[:, self.past :]
        self.contribution = np.ascontiguousarray((own / np.linalg.norm(own, axis=0)).T)


class _Monitor(Monitor):
    def __init__(self, regression: _Regression, window: int, threshold: float, runs: int) -> None:
        self._regression, self.threshold = regression, threshold
        sensors = regression.scaler.sensors
        self.diagnoses = regression.scaler.names[:sensors]
        self._order = regression.scaler.order[regression.scaler.order < sensors]
        self._past = np.full((runs, regression.past), np.nan)
        self._recent = np.zeros((window, runs, 1 + sensors))
        """The statistic, then each sensor's contribution."""
        self._count, self._time = 0, np.inf

    def step(self, seen: Observation) -> Verdict:
        fit, now = self._regression, self._regression.scaler.now(seen)
        sensors = fit.scaler.sensors
        after_gap, self._time = seen.time - self._time > fit.scaler.longest_step, seen.time
        if after_gap:
            self._past = np.full_like(self._past, np.nan)
        row = np.hstack([self._past, now[:, :sensors]])
        z = fit.joint.centred(row)
        white = apply(fit.whitening, z)
        distance = squares(white)
        if (gaps := np.isnan(self._past).any(axis=1)).any():  # the sample itself tells of the unknown past
            smoothed = np.ascontiguousarray(z[gaps, : fit.past])
            predicted = fit.before.centred(self._past[gaps])
            extra = squares(apply(fit.before.whitening, smoothed - predicted))
            distance[gaps] += extra
        present = np.count_nonzero(~np.isnan(now[:, :sensors]), axis=1)
        slot = self._recent[self._count % len(self._recent)]
        slot[:, 0], slot[:, 1:] = distance / np.maximum(present, 1), apply(fit.contribution, white) ** 2
        if after_gap:  # nothing predicts this sample
            slot[:] = 0.0
        self._count += 1
        self._past = np.hstack([self._past, now])[:, now.shape[1] :]
        total = sum(self._recent[1:], self._recent[0])
        return Verdict(total[:, 0] / len(self._recent), diagnosis=largest(total[:, 1:], self._order))
