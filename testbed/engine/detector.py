"""The contract of a detector."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from testbed.engine.batch import Batch
from testbed.engine.finding import Finding
from testbed.engine.observation import Observation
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

    @abstractmethod
    def step(self, seen: Observation) -> Verdict:
        """Judge the next sample."""


class Detector(Component, ABC):
    """The settings of a detector. It holds no state, so one object serves any number of batches."""

    in_order: ClassVar[bool] = False
    """If true, the monitor waits for the slowest link. It then sees each sample whole and in order, under
    the time at which it was taken, with the commands that the actuators acknowledged. Its alarms count
    from when they are raised. Otherwise it sees values as they arrive, with their age."""

    @abstractmethod
    def watch(self, batch: Batch) -> Monitor:
        """A monitor built from `batch.model`. Raises NotApplicable if the model breaks an assumption."""

    def analysis(self, model: Model) -> Sequence[Finding]:
        """What this method can tell of the model before any run. It may raise NotApplicable, and may have
        something to say where `watch` refuses."""
        return ()
