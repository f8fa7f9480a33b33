"""Detectors that look at nothing. Any real one should beat them."""

from typing import ClassVar

import numpy as np

from testbed.engine.contracts.assumptions import Assumption
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.detector import Detector, Monitor, Verdict
from testbed.engine.contracts.observation import Observation
from testbed.model import Model
from testbed.settings import Share, settings


@settings
class Always(Detector):
    """Alarms at every sample."""

    adjustable: ClassVar[bool] = False

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def watch(self, batch: Batch) -> Monitor:
        return _AlwaysMonitor(batch)


@settings
class Random(Detector):
    """Alarms by chance, at least once in the share `rate` of full-length runs."""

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
