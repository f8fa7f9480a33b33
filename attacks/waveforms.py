"""Attacks that add a known function of time to a sensor or an actuator."""

from abc import abstractmethod

import numpy as np

from testbed import Attack, Batch, ConfigError, Intruder
from testbed.errors import unknown
from testbed.jit import Floats
from testbed.model.automaton import names
from testbed.settings import NonNegative, Real, settings


@settings
class Waveform(Attack):
    """Adds an offset to `signal` (by default the first sensor) from `start` until just before `end`."""

    signal: str | None = None
    start: NonNegative = 0.0
    end: NonNegative | None = None

    def __post_init__(self) -> None:
        if self.end is not None and self.end <= self.start:
            raise ConfigError("end", f"should come after the start at {self.start:g} s")

    @abstractmethod
    def offset(self, elapsed: float) -> float:
        """What is added `elapsed` seconds after the start."""

    def launch(self, batch: Batch) -> Intruder:
        return _Adder(self, batch)


@settings
class Bias(Waveform):
    """A constant offset `size`, in the signal's unit."""

    size: Real = 1.0

    def offset(self, elapsed: float) -> float:
        return self.size


@settings
class Ramp(Waveform):
    """An offset that grows from zero by `slope` per second."""

    slope: Real = 0.02

    def offset(self, elapsed: float) -> float:
        return self.slope * elapsed


class _Adder(Intruder):
    def __init__(self, attack: Waveform, batch: Batch) -> None:
        if attack.start > batch.horizon:
            raise ConfigError("start", f"{attack.start:g} s is after the horizon of {batch.horizon:g} s")
        sensors, inputs = names(batch.model.sensors), names(batch.model.inputs)
        signal = sensors[0] if attack.signal is None else attack.signal
        if signal not in sensors + inputs:
            raise ConfigError("signal", unknown("signal", signal, sensors + inputs))
        self._on_sensor = signal in sensors
        self._column = (sensors if self._on_sensor else inputs).index(signal)
        self._attack = attack
        self.started = np.full(batch.size, attack.start)

    def sensors(self, time: float, y: Floats) -> None:
        if self._on_sensor:
            self._add(time, y)

    def actuators(self, time: float, u: Floats) -> None:
        if not self._on_sensor:
            self._add(time, u)

    def _add(self, time: float, values: Floats) -> None:
        attack = self._attack
        if attack.start <= time and (attack.end is None or time < attack.end):
            values[:, self._column] += attack.offset(time - attack.start)
