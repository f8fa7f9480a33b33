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
    """An attack at work on one batch of runs. `Attack.launch` makes it, and it holds the attack's state.

    At each sample the engine calls `observe`, `events`, `sensors` and `actuators`, in this order. Override
    those that your attack needs, and set `started`. `Attack` has an example.

    Args:
        batch: The runs to attack.
    """

    started: Floats
    """(runs,): when the attack starts in each run, in seconds, or inf until that is known."""

    attacked_sensors: Sequence[int] | None = None
    """The positions of the sensors by which it is to mislead the controller. A study warns if the controller
    does not use them. If they are None, the study finds them by trying one run."""

    def __init__(self, batch: Batch) -> None:
        self.started = np.full(batch.size, np.inf)

    def inspect(self, truth: Simulation) -> None:
        """Look at the plant once, before the run. Raise a `ConfigError` if it cannot be attacked.

        Args:
            truth: The simulation at time 0.
        """

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        """See the plant's true state at this sample, before the sensors are read.

        This is the place to force a mode with `truth.force`, or to set `truth.blocked` until the next sample.

        Args:
            time: The time of this sample, in seconds.
            truth: The simulation, which has reached `time`. Do not write to its `state`.
            events: All events since the last sample, observable or not, with their true times.
        """

    def magnitude(self) -> Floats:
        """Say how large the attack is, so that each run can be checked against a detector's guarantee.

        Only an attack that overrides `Attack.offset` needs this.

        Returns:
            The magnitude (runs,) in the offset's unit, or NaN where the attack does not act at this sample.
        """
        return np.full(len(self.started), np.nan)

    def events(self, time: float, events: Events) -> Events:
        """Drop, delay or invent events on their way to the operator.

        Args:
            time: The time of this sample, in seconds.
            events: The observable events since the last sample, with their timestamps.

        Returns:
            The events that the controller and the detectors get in their place.
        """
        return events

    def sensors(self, time: float, y: Floats) -> None:
        """Falsify the measurements in place, before they are sent over their links.

        Args:
            time: The time of this sample, in seconds.
            y: The noisy readings (runs, sensors), each in its sensor's unit. NaN suppresses one.
        """

    def actuators(self, time: float, u: Floats) -> None:
        """Falsify the commands in place, after they have arrived over their links.

        Args:
            time: The time of this sample, in seconds.
            u: The commands (runs, inputs), each in its input's unit. At NaN an actuator keeps its last value.
        """


class Attack(Component, ABC):
    """The base class of all attacks. Subclass it and write `launch`.

    An attack holds only settings, so one object serves any number of batches. Its constructor's arguments are
    config keys, and can be swept. `attacks.base` has subclasses that already handle `start`, `end` and the
    choice of signals.

    Examples:
        An attack that flips the sign of the first sensor after one second:

        >>> import testbed
        >>> from plants import TrainGate
        >>> class Flipper(testbed.Intruder):
        ...     def sensors(self, time, y):
        ...         y[time >= self.started, 0] *= -1
        >>> class Mirror(testbed.Attack):
        ...     def launch(self, batch):
        ...         intruder = Flipper(batch)
        ...         intruder.started[:] = 1.0
        ...         return intruder
        >>> plant, detectors = TrainGate(x0=(10, 0)), [testbed.detectors.Residual()]
        >>> study = testbed.Study(plant=plant, attack=Mirror(), detectors=detectors, runs=2, horizon=2)
        >>> study.run(workers=1).runs.detected.tolist()
        [True, True]
    """

    @abstractmethod
    def launch(self, batch: Batch) -> Intruder:
        """Start the attack on a batch of runs.

        Args:
            batch: The plant's model, the number of runs, and this attack's random streams.

        Returns:
            A new intruder, which holds all that changes during the runs.

        Raises:
            ConfigError: If a setting does not fit the plant; `NotApplicable` if the plant lacks something.
        """

    def offset(self, model: Model, horizon: float) -> Offset:
        """Describe the attack as a bias or a ramp, so that detectors can state a guarantee for it.

        Args:
            model: The plant's model.
            horizon: The length of a run, in seconds.

        Returns:
            The attack's signals, shape and timing, without its magnitude.

        Raises:
            NoGuarantee: If it is neither, which is the default.
        """
        raise NoGuarantee("the attack is neither a bias nor a ramp")
