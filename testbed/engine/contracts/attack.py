"""The contract of an attack."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.events import Events
from testbed.engine.contracts.guarantee import NoGuarantee, Offset
from testbed.engine.contracts.plant import Simulation
from testbed.jit import Floats
from testbed.model import Model
from testbed.settings import Component


class Intruder:
    """An attack at work on one batch. At each sample the engine calls these methods in this order;
    an attack overrides those that it needs."""

    started: Floats
    """(runs,): when the attack starts in each run, or inf while that is unknown."""

    attacked_sensors: Sequence[int] | None = None
    """The positions of the sensors by which it is to mislead the controller. A study warns of unused ones. If
    they are not given, it finds them in one run."""

    def __init__(self, batch: Batch) -> None:
        self.started = np.full(batch.size, np.inf)

    def inspect(self, truth: Simulation) -> None:
        """Called once, before the run. Raises a ConfigError if this simulation cannot be attacked."""

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        """The plant has reached `time`, with these true events on the way. The attack may force a
        mode now, or block transitions until the next sample."""

    def magnitude(self) -> Floats:
        """For an attack that has an `offset`: (runs,) its magnitude, or NaN where it does not act now."""
        return np.full(len(self.started), np.nan)

    def events(self, time: float, events: Events) -> Events:
        """The observable events that reach the operator at this sample, in place of `events`."""
        return events

    def sensors(self, time: float, y: Floats) -> None:
        """Falsify the measurements (runs, sensors) in place. NaN suppresses one."""

    def actuators(self, time: float, u: Floats) -> None:
        """Falsify the inputs (runs, inputs) in place. At NaN the actuator keeps its last value."""


class Attack(Component, ABC):
    """The settings of an attack. It holds no state, so one object serves any number of batches."""

    @abstractmethod
    def launch(self, batch: Batch) -> Intruder:
        """An intruder built from `batch.model`. Raises a ConfigError if the plant lacks what it needs."""

    def offset(self, model: Model, horizon: float) -> Offset:
        """The attack in the terms that guarantees are stated in."""
        raise NoGuarantee("the attack is neither a bias nor a ramp")
