"""Attacks that add a function of time to sensors or actuators."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from attacks.base import Amount, Between, Falsifier, SignalAttack, columns, drawn
from testbed import Batch, ConfigError, Intruder, NoGuarantee, Offset
from testbed.model import Model
from testbed.toolkit import Floats, NonNegative, Positive, Real, periods, settings


@settings
class Bias(SignalAttack):
    """Adds a constant offset to sensors or actuators.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        size: The offset, in the signal's unit: a number or a `Between`.
        rise: Seconds within which it grows evenly to `size`. By default it is a step.

    Examples:
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> attack, detectors = Bias(signal="speed", size=0.5, start=0.2), [testbed.detectors.Residual()]
        >>> study = testbed.Study(plant=TrainGate(), attack=attack, detectors=detectors, runs=1, horizon=0.3)
        >>> study.run(workers=1).traces["attack.speed"].round(6).tolist()
        [0.0, 0.0, 0.5, 0.5]
    """

    size: Amount = 1.0
    rise: NonNegative = 0.0

    def launch(self, batch: Batch) -> "_Adder":
        size, rise = drawn(self.size, batch, "size"), self.rise
        return _Adder(self, batch, size, lambda elapsed: np.minimum(elapsed / rise, 1.0) if rise else 1.0)

    def offset(self, model: Model, horizon: float) -> Offset:
        return _offset(self, model, horizon, "size", self.rise)


@settings
class Pulse(Bias):
    """Adds a short offset to sensors or actuators, once or as a train of pulses.

    `start` and `end` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        size: The offset, in the signal's unit: a number or a `Between`.
        rise: Seconds from the start within which it grows evenly to `size`. By default it is a step.
        duration: The length of a pulse in seconds; by default one sample.
        every: Seconds from one pulse to the next. By default there is only one.
    """

    def launch(self, batch: Batch) -> "_Adder":
        intruder = Bias.launch(self._lasting(batch.model), batch)
        intruder.once = self.duration is None
        return intruder

    def offset(self, model: Model, horizon: float) -> Offset:
        return Bias.offset(self._lasting(model), model, horizon)

    def _lasting(self, model: Model) -> Bias:
        """Long enough to reach the next sample, however uneven they are."""
        longest = min(max(model.intervals or [model.period]), max(self.every or math.inf, model.period))
        return replace(self, duration=self.duration or longest)


@settings
class Ramp(SignalAttack):
    """Adds an offset that grows in proportion to the time since the start.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        slope: The growth, in the signal's unit per second: a number or a `Between`.

    Examples:
        >>> import testbed
        >>> from attacks import Ramp
        >>> from plants import TrainGate
        >>> attack, detectors = Ramp(slope=2, start=0.1), [testbed.detectors.Residual()]
        >>> study = testbed.Study(plant=TrainGate(), attack=attack, detectors=detectors, runs=1, horizon=0.3)
        >>> study.run(workers=1).traces["attack.position"].round(6).tolist()
        [0.0, 0.0, 0.2, 0.4]
    """

    slope: Amount = 0.02

    def launch(self, batch: Batch) -> Intruder:
        return _Adder(self, batch, drawn(self.slope, batch, "slope"), lambda elapsed: elapsed)

    def offset(self, model: Model, horizon: float) -> Offset:
        return _offset(self, model, horizon, "slope", math.inf)


@settings
class Sinusoid(SignalAttack):
    """Adds `size sin(2 pi (t - start) / period + phase)` to sensors or actuators.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        size: The amplitude, in the signal's unit: a number or a `Between`.
        period: In seconds, longer than two samples; by default 20 samples.
        phase: In radians.
    """

    size: Amount = 1.0
    period: Positive | None = None
    phase: Real = 0.0

    def launch(self, batch: Batch) -> Intruder:
        size, period = drawn(self.size, batch, "size"), self.period or 20 * batch.model.period
        if periods(period, batch.model.period) <= 2:
            raise ConfigError("period", f"should be longer than two samples, {2 * batch.model.period:g} s")
        return _Adder(self, batch, size, lambda elapsed: np.sin(2 * np.pi * elapsed / period + self.phase))


class _Adder(Falsifier):
    def __init__(
        self, attack: SignalAttack, batch: Batch, size: Floats, profile: Callable[[Floats], Floats | float]
    ) -> None:
        super().__init__(attack, batch)
        self._size, self._profile = size, profile

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        return values + self._size * self._profile(self.elapsed)

    def magnitude(self) -> Floats:
        return np.where(self.active, self._size, np.nan)


def _offset(attack: SignalAttack, model: Model, horizon: float, key: str, rise: float) -> Offset:
    amount = getattr(attack, key)
    low, high = (amount.low, amount.high) if isinstance(amount, Between) else (amount, amount)
    if low < 0 < high:
        raise NoGuarantee(f"the {key} is drawn with both signs")
    sensors, actuators = (
        [group[i] for i in chosen]
        for group, chosen in zip((model.sensors, model.inputs), columns(attack.signal, model), strict=True)
    )
    units = {signal.unit for signal in (*sensors, *actuators)}
    unit = units.pop() if len(units) == 1 else ""
    if rise == math.inf:
        unit = f"{unit}/s".replace("/s/s", "/s²") if unit else "per s"
    signals = (tuple(s.name for s in sensors), tuple(s.name for s in actuators))
    return Offset(key, unit, -1 if low < 0 else 1, *signals, rise, *attack.time_limits(horizon))
