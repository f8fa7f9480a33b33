"""Output feedback with a set point, integral action and saturation. With e = setpoint - measured:

u(k) = clip(offset + kp e(k) + z(k)),    z(k+1) = z(k) + period ki e(k),    z(0) = 0

An entry of z rests while it would drive its command further into saturation.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from testbed import Batch, ConfigError, Controller, Observation
from testbed.toolkit import Floats, apply, below, exact, periods

from .notation import Scope
from .values import each, entries, matrix

_LARGEST_ERROR = 1e150
"""Keeps the command within its range when a measurement is infinite."""


@dataclass(frozen=True, eq=False)
class Law:
    kp: Floats
    ki: Floats
    setpoint: Floats
    offset: Floats
    period: float

    @classmethod
    def read(cls, node: Any, scope: Scope, inputs: list[str], sensors: list[str], sample: float) -> Self:
        given = entries(node, ("kp", "ki", "setpoint", "offset", "period"))
        if not inputs:
            raise ConfigError("", "has nothing to command. Declare the plant's inputs")
        arrays = []
        for key in ("kp", "ki"):
            with below(key):
                arrays.append(matrix(given.get(key), (inputs, "input"), (sensors, "sensor"), scope.number))
        with below("setpoint"):
            setpoint = each(given.get("setpoint"), sensors, "sensor", scope.number)
        with below("offset"):
            offset = each(given.get("offset"), inputs, "input", scope.number)
        with below("period"):
            if (count := periods(max(scope.number(given.get("period", sample)), 0.0), sample)) < 1:
                raise ConfigError("", f"should be at least the sample period of {sample:g} s")
        period = float(count * exact(sample))
        return cls(np.array(arrays[0]), np.array(arrays[1]), np.array(setpoint), np.array(offset), period)


class Feedback(Controller):
    def __init__(self, law: Law, batch: Batch) -> None:
        self.period = law.period
        self._law, self._range = law, batch.model.input_range
        self._gain = law.period * law.ki
        self._integral = np.zeros((batch.size, len(law.offset)))

    def command(self, seen: Observation) -> Floats:
        law = self._law
        error = np.clip(law.setpoint - seen.measured, -_LARGEST_ERROR, _LARGEST_ERROR)
        wanted = law.offset + apply(law.kp, error) + self._integral
        u = np.clip(wanted, self._range.lower, self._range.upper)
        step = apply(self._gain, error)
        self._integral += np.where((wanted - u) * step > 0, 0.0, step)
        return u
