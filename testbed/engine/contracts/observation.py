"""What an operator sees. Controllers and detectors get this and nothing else."""

from dataclasses import dataclass

from testbed.engine.contracts.events import Events
from testbed.jit import Floats


@dataclass(frozen=True, slots=True)
class Observation:
    """One sample of a batch. The arrays are read-only and may be kept."""

    time: float
    measured: Floats
    """(runs, sensors): the values received at this sample; NaN where there is none."""
    command: Floats
    """(runs, inputs): the latest command sent. A detector sees the one that acts from now on."""
    events: Events
    """The observable events received since the last sample."""
    age: Floats | None = None
    """(runs, sensors): the seconds since each value in `measured` was taken. None if none can be late."""
