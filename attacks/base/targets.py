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
    """The names in the setting `key`, each of which must be among `known`."""
    listed = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    if not listed:
        raise ConfigError(key, f"should name at least one {kind}")
    for name in listed:
        if name not in known:
            raise ConfigError(key, unknown(kind, name, known))
    return listed


def columns(signal: Names | None, model: Model) -> tuple[Ints, Ints]:
    """The positions of the chosen sensors, and of the chosen actuators."""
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
    """`signal` is a sensor, an actuator, a list of them, or all `sensors` or `actuators`. By default it is
    the plant's first sensor."""

    signal: Names | None = None


class Falsifier(TimedIntruder, ABC):
    """Rewrites each chosen signal on its own while the attack is active."""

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
    def falsify(self, time: float, signal: str, honest: Floats) -> Floats:
        """The values (runs,) in place of `honest`. Only those of active runs are used."""

    def sensors(self, time: float, y: Floats) -> None:
        self._rewrite(time, y, self._sensors)

    def actuators(self, time: float, u: Floats) -> None:
        self._rewrite(time, u, self._actuators)

    def _rewrite(self, time: float, values: Floats, positions: dict[str, int]) -> None:
        if positions and (self.remembers or self.active.any()):
            for signal, i in positions.items():
                np.copyto(values[:, i], self.falsify(time, signal, values[:, i]), where=self.active)
