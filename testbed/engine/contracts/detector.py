"""The contract of a detector."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import ClassVar

from testbed.engine.contracts.assumptions import Assumption
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.finding import Finding
from testbed.engine.contracts.guarantee import Guarantee, NoGuarantee, Offset
from testbed.engine.contracts.observation import Observation
from testbed.engine.contracts.training import Training
from testbed.jit import Bools, Floats, Ints
from testbed.model import Model
from testbed.settings import Component


@dataclass(slots=True)
class Verdict:
    """A detector's answer at one sample, for all runs of a batch.

    The engine copies what it keeps, so the arrays may be reused.

    Attributes:
        score: (runs,). Larger is more suspicious. NaN marks the run as failed.
        alarm: (runs,) of bool. By default, whether the score exceeds the monitor's `threshold`.
        diagnosis: (runs,): a position in the monitor's `diagnoses`, or -1 for none.
        modes: (runs, modes) of bool: the modes that are still possible, in the order of `model.modes`.
        lower: (runs, states): a lower bound on the true state, in the states' units.
        upper: (runs, states): an upper bound on it.
        extras: By name, further columns for the trace, each (runs,).
    """

    score: Floats
    alarm: Bools | None = None
    diagnosis: Ints | None = None
    modes: Bools | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    extras: Mapping[str, Floats] = field(default_factory=dict)


class Monitor(ABC):
    """A detector at work on one batch of runs. `Detector.watch` makes it, and it holds the detector's state.

    Subclass it and write `step`. `Detector` has an example.

    Attributes:
        threshold: A score above this is an alarm, unless the verdict sets `alarm` itself.
        diagnoses: The causes that the detector can name, such as the names of the sensors.
        errors: Why the score is NaN, by the run's position in the batch.
    """

    threshold: float = 1.0
    diagnoses: Sequence[str] = ()
    errors: Mapping[int, str] = MappingProxyType({})

    @abstractmethod
    def step(self, seen: Observation) -> Verdict:
        """Judge the next sample.

        Args:
            seen: What the operator received at this sample.

        Returns:
            At least a score for each run.
        """


class Detector(Component, ABC):
    """The base class of detectors, which handle a batch of runs with NumPy. Subclass it and write `watch`.

    A detector holds only settings, so one object serves any number of batches. Its constructor's arguments
    are config keys, and can be swept. `SampleDetector` is easier to write, and slower.

    Attributes:
        in_order: If true, the monitor waits for the slowest link. It then sees each sample whole and in
            order, under the time at which it was taken, with the commands that the actuators acknowledged.
            Its alarms count from when they are raised. By default it sees values as they arrive, with their
            age.
        adjustable: Whether calibration may replace its alarms by a threshold on its score.

    Examples:
        A detector that alarms when a sensor jumps by more than 0.5 between two samples:

        >>> import numpy as np
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> class JumpMonitor(testbed.Monitor):
        ...     threshold, last = 0.5, np.nan
        ...     def step(self, seen):
        ...         change, self.last = abs(seen.measured - self.last), seen.measured
        ...         return testbed.Verdict(np.nan_to_num(change).max(axis=1))
        >>> class Jump(testbed.Detector):
        ...     def watch(self, batch):
        ...         return JumpMonitor()
        >>> attack = Bias(size=2, start=1)
        >>> study = testbed.Study(plant=TrainGate(), attack=attack, detectors=[Jump()], runs=2, horizon=2)
        >>> study.run(workers=1).runs.detected.tolist()
        [True, True]
    """

    in_order: ClassVar[bool] = False
    adjustable: ClassVar[bool] = True
    _costly: ClassVar[bool] = False

    @abstractmethod
    def watch(self, batch: Batch) -> Monitor:
        """Start watching a batch of runs.

        Args:
            batch: The plant's model, the number of runs, and this detector's random streams.

        Returns:
            A new monitor, which holds all that changes during the runs.

        Raises:
            NotApplicable: If the model breaks an assumption of the method.
        """

    def fit(self, training: Training) -> "Detector | None":
        """Learn from attack-free runs, if the method needs that. It is called once, on a copy, before any
        `watch`.

        Args:
            training: The attack-free runs.

        Returns:
            None if what was learned is kept in `self`, or else the detector that is to watch in its place.
        """
        return None

    def _ready(self, batch: Batch) -> "Detector":
        """If it is `_costly`: a copy that holds its design for batches like this one, so that a study makes
        that only once."""
        return self

    def relies_on(self, model: Model) -> Collection[Assumption]:
        """Say which claims of the model the detector needs to avoid false alarms.

        Once the true plant has broken such a claim in a run, an alarm in that run is not counted as false.

        Args:
            model: The plant's model.

        Returns:
            "invariants" if the state must keep its mode's invariant, and "ranges" if the commands and the
            disturbances must keep their ranges: both, one or neither.
        """
        return ["invariants"]

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        """State the magnitude of an attack above which an alarm is certain.

        The statement may assume a true model, noise within its bounds and no missing samples. A study checks
        it against every run.

        Args:
            model: The plant's model.
            offset: The attack's signals, shape and timing.

        Returns:
            The magnitude, and by when the alarm comes.

        Raises:
            NoGuarantee: With the reason, if nothing can be promised. That is the default.
        """
        raise NoGuarantee("this detector states none")

    def analysis(self, model: Model) -> Sequence[Finding]:
        """Say what the method can tell about a model before any run, for `testbed analyze`.

        It may have something to say even where `watch` refuses the model.

        Args:
            model: The plant's model.

        Returns:
            Findings, each with a `topic`, a `statement` and perhaps a `table`. By default there are none.

        Raises:
            NotApplicable: If the model breaks an assumption of the analysis.
        """
        return ()
