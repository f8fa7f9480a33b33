"""What a detector may learn from."""

from dataclasses import dataclass

from testbed.engine.contracts.events import Events
from testbed.jit import Floats
from testbed.model import Model


@dataclass(frozen=True)
class Training:
    """Attack-free runs as the operator saw them, in order. They are used for nothing else.

    time      (samples,)
    measured  (runs, samples, sensors); NaN where a sample is missing or the run is over
    command   (runs, samples, inputs); NaN where the run is over
    events    the observable events of all runs
    seed      for a method that draws random numbers
    validation  further attack-free data that is meant for setting thresholds, if the plant has any
    """

    model: Model
    time: Floats
    measured: Floats
    command: Floats
    events: Events
    seed: int
    validation: "Training | None" = None
