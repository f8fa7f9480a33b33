"""The test of each measurement against the guard of the event that was just observed."""

from typing import ClassVar

import numpy as np

from testbed.detectors.guard.guarantee import guarantee
from testbed.detectors.guard.limits import PATIENCE, design
from testbed.engine.contracts import (
    Assumption,
    Batch,
    Detector,
    Guarantee,
    Monitor,
    Observation,
    Offset,
    Verdict,
)
from testbed.estimation.discretisation import discretise
from testbed.jit import Floats, Ints, kernel
from testbed.kernels.sparing import sparing
from testbed.model import Model
from testbed.sets.intervals import CANCELLED
from testbed.settings import settings


@settings
class Guard(Detector):
    """The guard check: alarms when the sensors disagree with an event that was just observed.

    At an observable event the true state lies within one step of that event's guard, and so must the
    measurement, give or take its noise. The score is the measurement's distance from there, in noise bounds;
    between events it is 0. The diagnosis is the event. If the measurement is missing, the next one is tested,
    up to 100 samples later.

    Choose it when an observable event has a guard on measured states. It needs no filter and has no settings,
    and an attack cannot escape it by growing slowly. It sees nothing between events, so pair it with
    `Residual` or `Cusum`.

    It assumes affine modes without disturbances, and a state and commands that keep the model's invariants
    and range. It then raises no false alarm while the noise keeps its bounds. It states a guarantee.

    Examples:
        A slow drift of the train's position shows when the train trips the first track sensor:

        >>> import testbed
        >>> from attacks import Ramp
        >>> from plants import TrainGate
        >>> from testbed.detectors import Guard
        >>> setup = dict(plant=TrainGate(), attack=Ramp(slope=0.02), runs=2, horizon=60)
        >>> runs = testbed.Study(**setup, detectors=[Guard()]).run(workers=1).runs
        >>> runs.diagnosis.tolist()
        ['sensor_1', 'sensor_1']
    """

    in_order: ClassVar[bool] = True

    def watch(self, batch: Batch) -> Monitor:
        return _Monitor(batch)

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ("invariants", "ranges")

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        return guarantee(discretise(model), offset)


class _Monitor(Monitor):
    def __init__(self, batch: Batch) -> None:
        self._limits = design(discretise(batch.model))
        self.diagnoses = batch.model.events
        self._event = np.full(batch.size, -1)
        self._age = np.zeros(batch.size, dtype=np.int64)
        self._untested = np.zeros((batch.size, len(self._limits.noise)), dtype=bool)
        self._quiet = Verdict(np.zeros(batch.size), diagnosis=np.full(batch.size, -1))
        self._waiting = False

    def step(self, seen: Observation) -> Verdict:
        if len(events := seen.events):
            self._event[events.run], self._age[events.run] = events.event, 0
            self._untested[events.run] = self._waiting = True
        if not self._waiting:
            return self._quiet
        score, diagnosis = np.zeros(len(self._event)), np.full_like(self._event, -1)
        reading, allowed = np.empty((2, len(self._limits.noise)))
        given = *self._limits, seen.measured, self._event, self._age, self._untested
        sparing(_test, len(score))(*given, reading, allowed, score, diagnosis)
        self._waiting = bool(self._event.max() >= 0)
        return Verdict(score, diagnosis=diagnosis)


@kernel
def _test(
    weights: Floats,
    noise: Floats,
    padding: Floats,
    limits: Floats,
    event_of: Ints,
    y: Floats,
    event: Ints,
    age: Ints,
    untested: np.ndarray,
    reading: Floats,
    allowed: Floats,
    score: Floats,
    diagnosis: Ints,
) -> None:
    """Each test runs once per event, at the first sample that has its sensors."""
    for r in range(len(y)):
        if event[r] < 0:
            continue
        waiting = False
        for i in range(len(noise)):
            reading[i], size = 0.0 if untested[r, i] else np.nan, 0.0
            for j in range(y.shape[1]):
                if weights[i, j] != 0.0:
                    reading[i] += weights[i, j] * y[r, j]
                    size += abs(weights[i, j] * y[r, j])
            allowed[i] = noise[i] + max(padding[i], CANCELLED * size if size < np.inf else 0.0)
            untested[r, i] &= np.isnan(reading[i])
            waiting |= untested[r, i]
        score[r] = np.inf
        for t in range(len(event_of)):  # one transition with this event that explains it is enough
            if event_of[t] == event[r]:
                worst = 0.0
                for i in range(len(noise)):
                    excess = (reading[i] - limits[t, age[r], i]) / allowed[i]
                    worst = excess if excess > worst else worst
                score[r] = min(score[r], worst)
        if score[r] > 1:
            diagnosis[r] = event[r]
        age[r] += 1
        if not waiting or age[r] == PATIENCE:
            event[r] = -1
