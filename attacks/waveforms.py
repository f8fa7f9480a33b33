"""Attacks that add a function of time to sensors or actuators."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from attacks.targets import Falsifier, SignalAttack
from attacks.timing import Amount, drawn
from testbed import Batch, ConfigError, Intruder
from testbed.jit import Floats
from testbed.settings import Positive, Real, settings


@settings
class Bias(SignalAttack):
    """Adds `size`, in the signal's unit."""

    size: Amount = 1.0

    def launch(self, batch: Batch) -> Intruder:
        size = drawn(self.size, batch, "size")
        return _Adder(self, batch, lambda elapsed: size)


@settings
class Pulse(Bias):
    """A bias for `duration` seconds, by default for one sample; with `every`, a train of them."""

    def launch(self, batch: Batch) -> Intruder:
        model = batch.model
        return Bias.launch(
            replace(self, duration=self.duration or max(model.intervals or [model.period])), batch
        )


@settings
class Ramp(SignalAttack):
    """Adds `slope` times the seconds since the start, until the offset's magnitude reaches `limit`."""

    slope: Amount = 0.02
    limit: Positive | None = None

    def launch(self, batch: Batch) -> Intruder:
        slope, limit = drawn(self.slope, batch, "slope"), self.limit
        if limit is None:
            return _Adder(self, batch, lambda elapsed: slope * elapsed)
        return _Adder(self, batch, lambda elapsed: np.clip(slope * elapsed, -limit, limit))


@settings
class Sinusoid(SignalAttack):
    """Adds size sin(2 pi (t - start) / period + phase). `period` is in seconds, by default 20 samples."""

    size: Amount = 1.0
    period: Positive | None = None
    phase: Real = 0.0

    def launch(self, batch: Batch) -> Intruder:
        size, period = drawn(self.size, batch, "size"), self.period or 20 * batch.model.period
        if period <= 2 * batch.model.period:
            raise ConfigError("period", f"should be longer than two samples, {2 * batch.model.period:g} s")
        return _Adder(self, batch, lambda elapsed: size * np.sin(2 * np.pi * elapsed / period + self.phase))


class _Adder(Falsifier):
    def __init__(self, attack: SignalAttack, batch: Batch, offset: Callable[[Floats], Floats]) -> None:
        super().__init__(attack, batch)
        self._offset = offset

    def falsify(self, time: float, signal: str, honest: Floats) -> Floats:
        return honest + self._offset(self.elapsed)
