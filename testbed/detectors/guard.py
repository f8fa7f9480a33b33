"""When an observable event fires, the true state lies within one step of that event's guard. So must the
measurement, give or take its noise.

Assumes discrete-time affine modes, and that the state keeps their invariants. It needs no filter, and
raises no false alarm while the noise stays within its bounds.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from testbed.detectors.observer.crossings import arrival, arrival_box, step_spread
from testbed.detectors.observer.setting import readout_of
from testbed.detectors.observer.steady import ROUNDING
from testbed.engine.batch import Batch
from testbed.engine.detector import Detector, Monitor, Verdict
from testbed.engine.discrete import affine_modes
from testbed.engine.observation import Observation
from testbed.errors import NotApplicable
from testbed.jit import Floats, Ints, kernel
from testbed.model import Model, Transition
from testbed.model.cache import per_model
from testbed.settings import settings

PATIENCE = 100
"""For how many samples after an event a missing measurement is awaited."""


@settings
class Guard(Detector):
    """The score is the measurement's distance from where the event puts the state, in units of the noise
    bound; between events it is 0. The diagnosis is the event."""

    in_order: ClassVar[bool] = True

    def watch(self, batch: Batch) -> Monitor:
        return _Monitor(batch)


class Limits(NamedTuple):
    """
    weights  (tests, sensors): each test reads one combination m.y, and both signs are listed
    noise    (tests,): the bound of m.v
    limits   (transitions, PATIENCE, tests): the largest m.C x that many samples after the transition
    event    (transitions,)
    """

    weights: Floats
    noise: Floats
    limits: Floats
    event: Ints


@per_model
def design(model: Model) -> Limits:
    affine_modes(model)
    observable = [t for t in model.transitions if t.observable]
    normals = [t.guard.H for t in observable if t.guard is not None]
    shown = readout_of(model.C, np.vstack(normals)) if normals and model.sensors else np.zeros((0, 0))
    if not shown.any():
        raise NotApplicable("an observable event whose guard the sensors measure")
    weights = np.vstack([np.eye(len(model.sensors)), shown[shown.any(axis=1)]])
    weights = np.unique(np.vstack([weights, -weights]) + 0.0, axis=0)
    limits = np.array([_limits(model, transition, weights @ model.C) for transition in observable])
    event = np.array([model.event_index(transition.event) for transition in observable])
    return Limits(weights, np.abs(weights) @ model.sensor_noise.bound, limits, event)


def _limits(model: Model, transition: Transition, directions: Floats) -> Floats:
    """Later samples follow the mode that was entered, unless it can be left unseen."""
    limits = np.full((PATIENCE, len(directions)), np.inf)
    limits[0] = arrival(model, transition, directions)
    box = arrival_box(model, transition)
    if box is None:
        limits[:] = -np.inf
    elif all(t.observable for t in model.transitions if t.source == transition.target):
        mode = model.mode_index(transition.target)
        A, spread, drift = affine_modes(model).A[mode], step_spread(model, mode), np.zeros(len(directions))
        for k in range(1, PATIENCE):
            drift += spread.support(directions)
            directions = directions @ A
            limits[k] = box.support(directions) + drift
    return limits


class _Monitor(Monitor):
    def __init__(self, batch: Batch) -> None:
        self._limits = design(batch.model)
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
        score, diagnosis = _test(self._limits, seen.measured, self._event, self._age, self._untested)
        self._waiting = bool(self._event.max() >= 0)
        return Verdict(score, diagnosis=diagnosis)


@kernel
def _test(design: Limits, y: Floats, event: Ints, age: Ints, untested: np.ndarray) -> tuple[Floats, Ints]:
    """Each test runs once per event, at the first sample that has its sensors."""
    weights, noise, limits, event_of = design
    score, diagnosis, reading = np.zeros(len(y)), np.full(len(y), -1), np.empty(len(noise))
    for r in range(len(y)):
        if event[r] < 0:
            continue
        waiting = False
        for i in range(len(noise)):
            reading[i] = 0.0 if untested[r, i] else np.nan
            for j in range(y.shape[1]):
                if weights[i, j] != 0.0:
                    reading[i] += weights[i, j] * y[r, j]
            untested[r, i] &= np.isnan(reading[i])
            waiting |= untested[r, i]
        score[r] = np.inf
        for t in range(len(event_of)):  # one transition with this event that explains it is enough
            if event_of[t] == event[r]:
                worst = 0.0
                for i in range(len(noise)):
                    excess = (reading[i] - limits[t, age[r], i]) / (noise[i] + ROUNDING)
                    worst = excess if excess > worst else worst
                score[r] = min(score[r], worst)
        if score[r] > 1:
            diagnosis[r] = event[r]
        age[r] += 1
        if not waiting or age[r] == PATIENCE:
            event[r] = -1
    return score, diagnosis
