"""Detectors that look at nothing. Any real one should beat them."""

from typing import ClassVar

import numpy as np

from testbed.engine.contracts import Assumption, Batch, Detector, Monitor, Observation, Verdict
from testbed.model import Model
from testbed.settings import Share, settings


@settings
class Always(Detector):
    """A baseline that alarms at every sample.

    It looks at nothing and applies to any plant. Use it to see what a metric gives to a detector without any
    skill. It has no settings, and calibration leaves it alone.
    """

    adjustable: ClassVar[bool] = False

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def watch(self, batch: Batch) -> Monitor:
        return _AlwaysMonitor(batch)


@settings
class Random(Detector):
    """A baseline that alarms by chance.

    Its score is uniform between 0 and 1, and drawn anew at each sample. It looks at nothing and applies to
    any plant. A real detector should find more attacks than it does at the same rate of false alarms.

    Args:
        rate: The share of full-length runs that have at least one alarm, from 0 to 1.
    """

    rate: Share = 0.05

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def watch(self, batch: Batch) -> Monitor:
        return _RandomMonitor(batch, self.rate)


class _AlwaysMonitor(Monitor):
    threshold = 0.5

    def __init__(self, batch: Batch) -> None:
        self._verdict = Verdict(np.ones(batch.size))

    def step(self, seen: Observation) -> Verdict:
        return self._verdict


class _RandomMonitor(Monitor):
    def __init__(self, batch: Batch, rate: float) -> None:
        self._stream = batch.stream("score")
        self.threshold = (1 - rate) ** (1 / batch.model.sampling.count(batch.horizon))

    def step(self, seen: Observation) -> Verdict:
        return Verdict(self._stream.uniform()[:, 0])
