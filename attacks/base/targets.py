"""Choosing sensors, actuators and events by name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from testbed import Batch, ConfigError, NotApplicable
from testbed.model import Model
from testbed.toolkit import Floats, Ints, settings, unknown

from .timing import Timed, TimedIntruder

Names = str | tuple[str, ...]
"""The type of a setting that is one name or several. `chosen` reads it."""


def chosen(key: str, wanted: Names, kind: str, known: Sequence[str]) -> list[str]:
    """Check the names in a setting.

    Args:
        key: The setting's name, for the error.
        wanted: Its value: one name or several.
        kind: What they should name, such as "event".
        known: The choices.

    Returns:
        The names as a list, each once.

    Raises:
        ConfigError: If there is none, or one is not among the choices.
    """
    listed = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    if not listed:
        raise ConfigError(key, f"should name at least one {kind}")
    for name in listed:
        if name not in known:
            raise ConfigError(key, unknown(kind, name, known))
    return listed


def columns(signal: Names | None, model: Model) -> tuple[Ints, Ints]:
    """Find the sensors and actuators that the setting `signal` names.

    Args:
        signal: As `SignalAttack` takes it.
        model: The plant's model.

    Returns:
        The positions of those sensors in `model.sensors`, and of those actuators in `model.inputs`.
    """
    groups = {"sensors": model.sensor_names, "actuators": model.input_names}
    signals = [*groups["sensors"], *groups["actuators"]]
    if not signals:
        raise NotApplicable("a sensor or an actuator")
    known = [*signals, *(group for group, members in groups.items() if members)]
    listed = chosen("signal", signals[0] if signal is None else signal, "signal", known)
    sensors, actuators = (
        np.flatnonzero([name in listed or group in listed for name in members])
        for group, members in groups.items()
    )
    return sensors, actuators


@settings
class SignalAttack(Timed):
    """The base class of attacks on chosen sensors and actuators. A subclass's `launch` returns a `Falsifier`.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: The name of a sensor or an actuator, a list of them, or all "sensors" or "actuators". By
            default it is the plant's first sensor.
    """

    signal: Names | None = None


class Falsifier(TimedIntruder, ABC):
    """The base class of intruders that rewrite each chosen signal on its own.

    Subclass it and write `falsify`. It has the attributes of `TimedIntruder`, and changes a run only while
    the attack is active in it.

    Args:
        attack: The settings.
        batch: The runs to attack.

    Attributes:
        signals: The names of the chosen sensors and actuators.

    Examples:
        An attack that keeps a signal from rising above a limit:

        >>> import numpy as np
        >>> import testbed
        >>> from attacks.base import Falsifier, SignalAttack
        >>> from plants import TrainGate
        >>> from testbed.toolkit import Real, settings
        >>> @settings
        ... class Cap(SignalAttack):
        ...     limit: Real = 0.0
        ...     def launch(self, batch):
        ...         return Capper(self, batch)
        >>> class Capper(Falsifier):
        ...     def __init__(self, attack, batch):
        ...         super().__init__(attack, batch)
        ...         self.limit = attack.limit
        ...     def falsify(self, time, signal, values):
        ...         return np.minimum(values, self.limit)
        >>> plant, attack = TrainGate(x0=(10, 0), noise_kind="none"), Cap(limit=5, start=0.1, duration=0.2)
        >>> detectors = [testbed.detectors.Residual()]
        >>> study = testbed.Study(plant=plant, attack=attack, detectors=detectors, runs=1, horizon=0.3)
        >>> study.run(workers=1).traces["measured.position"].round().tolist()
        [10.0, 5.0, 5.0, 10.0]
    """

    remembers = False
    """Whether `falsify` must also see the samples at which no run is attacked."""

    def __init__(self, attack: SignalAttack, batch: Batch) -> None:
        super().__init__(attack, batch)
        model = batch.model
        sensors, actuators = columns(attack.signal, model)
        self._sensors = {model.sensors[i].name: i for i in sensors}
        self._actuators = {model.inputs[i].name: i for i in actuators}
        self.attacked_sensors = sensors.tolist()
        self.signals = [*self._sensors, *self._actuators]

    @abstractmethod
    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        """Compute the false values of one signal at this sample.

        Args:
            time: The time of this sample, in seconds.
            signal: The signal's name.
            values: (runs,): what it would be without this attack, in its unit.

        Returns:
            (runs,): the values to use instead. NaN suppresses one. Only those of active runs are used.
        """

    def sensors(self, time: float, y: Floats) -> None:
        self._rewrite(time, y, self._sensors)

    def actuators(self, time: float, u: Floats) -> None:
        self._rewrite(time, u, self._actuators)

    def _rewrite(self, time: float, values: Floats, positions: dict[str, int]) -> None:
        if positions and (self.remembers or np.count_nonzero(self.active)):
            for signal, i in positions.items():
                np.copyto(values[:, i], self.falsify(time, signal, values[:, i]), where=self.active)
