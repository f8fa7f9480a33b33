"""What an operator sees. Controllers and detectors get this and nothing else."""

from dataclasses import dataclass

from testbed.engine.contracts.events import Events
from testbed.jit import Floats


@dataclass(frozen=True, slots=True)
class Observation:
    """What the operator has at one sample, for all runs of a batch. Controllers and detectors see no more.

    The arrays are read-only and may be kept. Their columns follow `model.sensors` and `model.inputs`, and
    have those signals' units.

    Attributes:
        time: The time of this sample, in seconds.
        measured: (runs, sensors): the values received at this sample, with NaN where there is none. A
            controller gets the latest value of each sensor instead.
        command: (runs, inputs): the latest command sent. A detector sees the one that acts from now on.
        events: The observable events received since the last sample.
        age: (runs, sensors): the seconds since each value in `measured` was taken. None if none can be late.
    """

    time: float
    measured: Floats
    command: Floats
    events: Events
    age: Floats | None = None
