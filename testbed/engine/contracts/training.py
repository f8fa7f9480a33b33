"""What a detector may learn from."""

from dataclasses import dataclass

from testbed.engine.contracts.events import Events
from testbed.jit import Floats
from testbed.model import Model


@dataclass(frozen=True)
class Training:
    """Attack-free runs for `Detector.fit` to learn from, as the operator saw them.

    The samples are in order of time. A study uses these runs for nothing else.

    Attributes:
        model: The plant's model.
        time: (samples,), in seconds.
        measured: (runs, samples, sensors), with NaN where a sample is missing or the run is over.
        command: (runs, samples, inputs), with NaN where the run is over.
        events: The observable events of all runs.
        seed: For a method that draws random numbers.
        validation: Further attack-free data that is meant for setting thresholds, if the plant has any.
    """

    model: Model
    time: Floats
    measured: Floats
    command: Floats
    events: Events
    seed: int
    validation: "Training | None" = None
