"""Detectors in plain Python: one sample of one run at a time."""

import copy
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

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
    """What the operator knows of one run at one sample. `SampleDetector.score` gets it.

    So does `SampleController.command`, for which the sample before is that of its last call.
    `sample["position"]` is the value of the sensor or the command of that name, in its unit.

    Attributes:
        time: The time of this sample, in seconds.
        measured: (sensors,): the latest value of each, in the order of `model.sensors`.
        missing: (sensors,) of bool: which delivered nothing at this sample.
        age: (sensors,): the seconds since each value in `measured` was taken.
        command: (inputs,): the commands that act from now on. A controller sees its last ones.
        events: The observable events since the last sample, each as (name, timestamp in seconds).
        reference: For a controller: by name, what each sensor with a reference should read now.
    """

    time: float
    measured: Floats
    missing: Bools
    age: Floats
    command: Floats
    events: tuple[tuple[str, float], ...]
    _names: list[str]
    reference: Mapping[str, float] = field(default_factory=dict)

    def __getitem__(self, signal: str) -> float:
        if signal not in self._names:
            raise LookupError(unknown("signal", signal, self._names))
        position, sensors = self._names.index(signal), len(self.measured)
        return float(self.measured[position] if position < sensors else self.command[position - sensors])


class SampleDetector(Detector):
    """The easiest way to write a detector: subclass this and write `score`, for one sample of one run.

    Each run gets its own deep copy, so keep what you like in `self`. To learn from attack-free runs, also
    write `Detector.fit`. If `score` raises an error or returns NaN, that run is marked as failed.

    Attributes:
        threshold: A score above this is an alarm.

    Examples:
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> class TooFast(testbed.SampleDetector):
        ...     threshold = 1.5
        ...     def score(self, sample):
        ...         return sample["speed"]
        >>> attack = Bias(signal="speed", size=2, start=1)
        >>> study = testbed.Study(plant=TrainGate(), attack=attack, detectors=[TooFast()], runs=2, horizon=2)
        >>> study.run(workers=1).runs.detected.tolist()
        [True, True]
    """

    threshold: float = 1.0

    def start(self, model: Model) -> None:
        """Prepare for a run. It is called once per run, before the first sample.

        Args:
            model: The plant's model.

        Raises:
            NotApplicable: If the model does not fit the detector.
        """

    @abstractmethod
    def score(self, sample: Sample) -> float | bool | tuple[float | bool, str | None]:
        """Judge the next sample. Calls begin once every sensor has delivered a value.

        Args:
            sample: The measurements, commands and events of this run.

        Returns:
            How suspicious the run is now, or True for an alarm. To name a cause as well, return a pair such
            as `(2.5, "position")`.
        """

    def watch(self, batch: Batch) -> Monitor:
        """Make a monitor that calls `score` on one copy of this detector per run. Do not override it.

        Args:
            batch: The runs to watch.
        """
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
