"""Detectors in plain Python: one sample of one run at a time."""

import copy
from abc import abstractmethod
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.detector import Detector, Monitor, Verdict
from testbed.engine.contracts.observation import Observation
from testbed.errors import USER_FAULTS, described, unknown
from testbed.jit import Bools, Floats
from testbed.model import Model
from testbed.model.automaton import names


@dataclass(frozen=True, slots=True)
class Sample:
    """What the operator knows of one run now. `sample["position"]` is a sensor's or a command's value.

    measured  the latest value of each sensor, in the model's order
    missing   which sensors delivered nothing at this sample
    age       the seconds since each value in `measured` was taken
    command   the commands that act from now on
    events    the observable events since the last sample, each as (name, timestamp)
    """

    time: float
    measured: Floats
    missing: Bools
    age: Floats
    command: Floats
    events: tuple[tuple[str, float], ...]
    _names: list[str]

    def __getitem__(self, signal: str) -> float:
        if signal not in self._names:
            raise LookupError(unknown("signal", signal, self._names))
        position, sensors = self._names.index(signal), len(self.measured)
        return float(self.measured[position] if position < sensors else self.command[position - sensors])


class SampleDetector(Detector):
    """Subclass this and write `score`. Each run gets its own deep copy, so keep what you like in `self`."""

    threshold: float = 1.0
    """It alarms where the score is above this."""

    def start(self, model: Model) -> None:
        """Called once per run, before its first sample. Raise NotApplicable for a model that does not fit."""

    @abstractmethod
    def score(self, sample: Sample) -> float | bool | tuple[float | bool, str | None]:
        """How suspicious the run is now, or True for an alarm, or either with a diagnosis as a pair.
        It is called from the first sample by which every sensor has delivered a value."""

    def watch(self, batch: Batch) -> Monitor:
        return _EachRun(self, batch)


class _EachRun(Monitor):
    def __init__(self, detector: SampleDetector, batch: Batch) -> None:
        self._model = model = batch.model
        self._copies = [copy.deepcopy(detector) for _ in range(batch.size)]
        for own in self._copies:
            own.start(model)
        self.threshold = float(self._copies[0].threshold)
        self.diagnoses: list[str] = []
        self.errors: dict[int, str] = {}
        self._names = names([*model.sensors, *model.inputs])
        self._held = np.full((batch.size, len(model.sensors)), np.nan)
        self._taken = np.full_like(self._held, -np.inf)
        self._events: dict[int, list[tuple[str, float]]] = defaultdict(list)

    def step(self, seen: Observation) -> Verdict:
        missing = np.isnan(seen.measured)
        taken = np.where(missing, -np.inf, seen.time - (0.0 if seen.age is None else seen.age))
        self._held = np.where(taken > self._taken, seen.measured, self._held)
        self._taken = np.maximum(taken, self._taken)
        self._held.setflags(write=False)
        for run, event, time in zip(
            *(a.tolist() for a in (seen.events.run, seen.events.event, seen.events.time)), strict=True
        ):
            self._events[run].append((self._model.events[event], time))
        size, age = len(self._copies), seen.time - self._taken
        score, alarm, diagnosis = np.full(size, -np.inf), np.zeros(size, dtype=bool), np.full(size, -1)
        for run in np.flatnonzero(np.isfinite(age).all(axis=1)).tolist():
            if run not in self.errors:
                own, events = self._copies[run], tuple(self._events.pop(run, ()))
                sample = Sample(
                    seen.time, self._held[run], missing[run], age[run], seen.command[run], events, self._names
                )
                try:
                    score[run], alarm[run], diagnosis[run] = self._read(own.score(sample), own.threshold)
                except _NoScore as error:
                    self.errors[run] = str(error)
                except MemoryError:
                    raise
                except USER_FAULTS as error:
                    self.errors[run] = described(error)
        score[list(self.errors)] = np.nan
        return Verdict(score, alarm, diagnosis)

    def _read(self, answer: object, threshold: float) -> tuple[float, bool, int]:
        value, label = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, int | float | np.number | np.bool_):
            raise _NoScore(f"score should return a number, not {type(value).__name__}")
        if label is not None and (label := str(label)) not in self.diagnoses:
            self.diagnoses.append(label)
        code = -1 if label is None else self.diagnoses.index(label)
        if isinstance(value, bool | np.bool_):
            return 2 * threshold * bool(value), bool(value), code
        return float(value), bool(value > threshold), code


class _NoScore(Exception):
    pass
