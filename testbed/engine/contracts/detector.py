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
    """A detector's answer at one sample. The engine copies what it keeps, so the arrays may be reused."""

    score: Floats
    """(runs,): larger is more suspicious."""
    alarm: Bools | None = None
    """(runs,). By default, whether the score exceeds the monitor's threshold."""
    diagnosis: Ints | None = None
    """(runs,): a position in the monitor's `diagnoses`, or -1 for none."""
    modes: Bools | None = None
    """(runs, modes): the modes that are still possible."""
    lower: Floats | None = None
    """(runs, states): a bound on the true state."""
    upper: Floats | None = None
    extras: Mapping[str, Floats] = field(default_factory=dict)
    """Further columns of the trace, each (runs,)."""


class Monitor(ABC):
    """A detector at work on one batch."""

    threshold: float = 1.0
    diagnoses: Sequence[str] = ()
    errors: Mapping[int, str] = MappingProxyType({})
    """Why the score is NaN, by the run's position in the batch."""

    @abstractmethod
    def step(self, seen: Observation) -> Verdict:
        """Judge the next sample."""


class Detector(Component, ABC):
    """The settings of a detector. It holds no state, so one object serves any number of batches."""

    in_order: ClassVar[bool] = False
    """If true, the monitor waits for the slowest link. It then sees each sample whole and in order, under
    the time at which it was taken, with the commands that the actuators acknowledged. Its alarms count
    from when they are raised. Otherwise it sees values as they arrive, with their age."""
    adjustable: ClassVar[bool] = True
    """Whether calibration may replace its alarms by a threshold on its score."""

    @abstractmethod
    def watch(self, batch: Batch) -> Monitor:
        """A monitor built from `batch.model`. Raises NotApplicable if the model breaks an assumption."""

    def fit(self, training: Training) -> "Detector | None":
        """Override this to learn from attack-free runs. It is called once, on a copy, before any `watch`.
        Keep what is learned in `self`, or return the detector that is to watch in its place."""
        return None

    def relies_on(self, model: Model) -> Collection[Assumption]:
        """What its silence in attack-free runs rests on: the model's "invariants", its "ranges" of commands
        and disturbances, both or neither. Once the truth has broken that, an alarm is not called false."""
        return ["invariants"]

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        """The magnitude of `offset` above which an alarm is certain, for a true model, noise within its
        bounds and no missing samples. Raises NoGuarantee with the reason if there is none."""
        raise NoGuarantee("this detector states none")

    def analysis(self, model: Model) -> Sequence[Finding]:
        """What this method can tell of the model before any run. It may raise NotApplicable, and may have
        something to say where `watch` refuses."""
        return ()
