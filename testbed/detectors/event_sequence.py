"""The test of the order of the observable events."""

import numpy as np

from testbed.engine.contracts import Assumption, Batch, Detector, Monitor, Observation, Verdict
from testbed.errors import NotApplicable
from testbed.estimation import ModeObserver
from testbed.model import Model
from testbed.settings import settings


@settings
class EventSequence(Detector):
    """Alarms at an event that no possible mode can emit.

    A `ModeObserver` keeps the modes that the events so far allow. The score is 1 at an impossible event,
    which the diagnosis names, and else 0.

    Choose it against dropped or inserted events. It has no settings and reads no sensor, so it cannot see an
    attack on measurements.

    It applies to any model with observable events. It raises no false alarm if they arrive in order and none
    is lost.

    Examples:
        The train's second track sensor is forged before the first has been passed:

        >>> import testbed
        >>> from attacks import InsertEvent
        >>> from plants import TrainGate
        >>> from testbed.detectors import EventSequence
        >>> setup = dict(plant=TrainGate(), attack=InsertEvent(event="sensor_2", start=1), runs=1, horizon=2)
        >>> runs = testbed.Study(**setup, detectors=[EventSequence()]).run(workers=1).runs
        >>> runs.diagnosis.tolist()
        ['unexpected sensor_2']
    """

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def watch(self, batch: Batch) -> Monitor:
        if not batch.model.observable_events:
            raise NotApplicable("observable events")
        return _Monitor(batch)


class _Monitor(Monitor):
    threshold = 0.5

    def __init__(self, batch: Batch) -> None:
        self._observer = ModeObserver(batch.model, batch.size)
        self.diagnoses = [f"unexpected {event}" for event in batch.model.events]

    def step(self, seen: Observation) -> Verdict:
        self._observer.step(seen.events)
        impossible = self._observer.impossible
        return Verdict((impossible >= 0).astype(np.float64), diagnosis=impossible, modes=self._observer.modes)
