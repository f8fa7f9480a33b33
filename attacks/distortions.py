"""Attacks that scale, blur or suppress sensors or actuators."""

import numpy as np

from attacks.base import Amount, Falsifier, SignalAttack, drawn
from testbed import Batch, Intruder
from testbed.model import Noise, NoiseKind
from testbed.toolkit import Floats, NonNegative, Share, settings


@settings
class Scaling(SignalAttack):
    """Multiplies sensors or actuators by a constant.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        factor: The constant: a number or a `Between`.
    """

    factor: Amount = 1.1

    def launch(self, batch: Batch) -> Intruder:
        return _Scaler(self, batch)


@settings
class AddedNoise(SignalAttack):
    """Adds noise to sensors or actuators, independently to each.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        size: The noise's bound, in the signal's unit.
        kind: Its distribution; see `testbed.model.Noise`.
    """

    size: NonNegative = 1.0
    kind: NoiseKind = "uniform"

    def launch(self, batch: Batch) -> Intruder:
        return _Blurrer(self, batch)


@settings
class DenialOfService(SignalAttack):
    """Suppresses the values of sensors or actuators.

    Detectors get no sample. The controller and an actuator keep their last value.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        probability: That each value is suppressed.
    """

    probability: Share = 1.0

    def launch(self, batch: Batch) -> Intruder:
        return _Jammer(self, batch)


class _Scaler(Falsifier):
    def __init__(self, attack: Scaling, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._factor = drawn(attack.factor, batch, "factor")

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        return self._factor * values


class _Blurrer(Falsifier):
    remembers = True  # a run's draws must not depend on when the other runs are attacked

    def __init__(self, attack: AddedNoise, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._noise = Noise([attack.size], attack.kind)
        self._streams = {signal: batch.stream(f"noise/{signal}") for signal in self.signals}

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        return values + self._streams[signal].noise(self._noise)[:, 0]


class _Jammer(Falsifier):
    remembers = True

    def __init__(self, attack: DenialOfService, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._probability = attack.probability
        self._streams = {signal: batch.stream(f"loss/{signal}") for signal in self.signals}

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        return np.where(self._streams[signal].uniform()[:, 0] < self._probability, np.nan, values)
