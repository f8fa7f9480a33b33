"""Fitting a detector, and the threshold that calibration gives it."""

import copy
import math

import numpy as np

from testbed.engine.contracts import Batch, Detector, Monitor, Observation, Training, Verdict
from testbed.errors import USER_FAULTS, ConfigError, below, described
from testbed.jit import Floats


def learns(detector: Detector) -> bool:
    return type(detector).fit is not Detector.fit


def fitted(name: str, detector: Detector, training: Training) -> Detector:
    """A fitted copy. One whose `fit` raises fails in every run, and leaves the others their results."""
    try:
        with below(f"detectors.{name}"):
            learner = copy.deepcopy(detector)
            result = learner.fit(training)
    except ConfigError:
        raise
    except USER_FAULTS as error:
        return _Unfitted(f"fit raised {described(error)}")
    return result if isinstance(result, Detector) else learner


def calibration_rank(runs: int, rate: float) -> int:
    """A new run's peak score exceeds the peak of this rank, from the lowest, with a probability of at most
    `rate` (split conformal prediction)."""
    return math.ceil(round((runs + 1) * (1 - rate), 9))


def calibrated(peaks: Floats, rate: float) -> float | None:
    """The threshold for these runs' largest scores. None if they are too few."""
    rank = calibration_rank(len(peaks), rate)
    return float(np.sort(peaks)[rank - 1]) if rank <= len(peaks) else None


class _Unfitted(Detector):
    def __init__(self, message: str) -> None:
        self._message = message

    def watch(self, batch: Batch) -> Monitor:
        return _Failing(batch.size, self._message)


class _Failing(Monitor):
    def __init__(self, runs: int, message: str) -> None:
        self._runs = runs
        self.errors = dict.fromkeys(range(runs), message)

    def step(self, seen: Observation) -> Verdict:
        return Verdict(np.full(self._runs, np.nan))
