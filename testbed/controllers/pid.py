"""PID control. With the error e = reference - measured, the period h and the filter's time constant T:

    u(k)   = clip(offset + kp e(k) + z(k) + kd d(k))
    z(k+1) = z(k) + h ki e(k),                            z(0) = 0
    d(k)   = (T d(k-1) + e(k) - e(k-1)) / (T + h),        d(0) = 0

An entry of z rests while it would drive its command further into saturation.
"""

from typing import Any

import numpy as np

from testbed.engine.contracts import Batch, Controller, Observation
from testbed.engine.contracts.control import Advised, CheckedLaw, Data, period_of, reference_of
from testbed.engine.goals.arrays import each, matrix, number
from testbed.engine.goals.reference import Reference
from testbed.errors import ConfigError, below
from testbed.jit import Floats, apply
from testbed.model import Model, Opaque
from testbed.settings import NonNegative, settings

_LARGEST_ERROR = 1e150
"""Keeps the command within its range when a measurement is infinite."""


@settings
class Pid(CheckedLaw):
    """PID control of the error `reference - measured`, with a filtered derivative and anti-windup.

    A gain is a matrix of inputs by sensors: a list of rows, or by name as in `{"pump": {"level": 2}}`. One
    number will do if the plant has one input, and one sensor or a reference for only one. A sensor without a
    reference is driven to 0. It also takes the keys of `ControlLaw`.

    Args:
        kp: The proportional gain, in the input's unit per sensor's unit.
        ki: The integral gain, in that unit per second. The integral rests while it would drive the command
            further into saturation.
        kd: The derivative gain, in that unit times seconds.
        derivative_filter: The time constant T in `kd s / (T s + 1)`, in seconds. By default one `period`.
        offset: The command without any error, by input. By default 0, or on an FMU the input's start value.

    Examples:
        >>> import testbed
        >>> from testbed.controllers import Pid
        >>> pid = Pid(kp=1, ki=0.5, reference={"speed": 0.6})
        >>> results = testbed.Study(plant="train_gate", controller=pid, runs=1, horizon=30).run(workers=1)
        >>> float(results.traces["true.speed"].tail(100).mean().round(1))
        0.6
    """

    kp: Data = 0.0
    ki: Data = 0.0
    kd: Data = 0.0
    derivative_filter: NonNegative | None = None
    offset: Data = None

    def controller(self, batch: Batch) -> Controller:
        return _Pid(self, batch)


def offset_of(node: Any, model: Model) -> Floats:
    """A plant without equations works around its inputs' rest values."""
    with below("offset"):
        given = np.array(
            each(node, (model.input_names, "input"), lambda x: np.nan if x is None else number(x))
        )
    rest = model.input_range.center if isinstance(model.modes[0].flow, Opaque) else 0.0
    return np.where(np.isnan(given), rest, given)


def error_of(reference: Reference, seen: Observation) -> Floats:
    wanted = np.where(reference.tracked, reference(seen.time), 0.0)
    return np.clip(wanted - seen.measured, -_LARGEST_ERROR, _LARGEST_ERROR)


class _Pid(Advised):
    def __init__(self, law: Pid, batch: Batch) -> None:
        model = batch.model
        self.period = period = period_of(law.period, model)
        self._reference, self._range = reference_of(law, model), model.input_range
        self._offset = offset_of(law.offset, model)
        self._kp, ki, self._kd = (self._gain(key, getattr(law, key), model) for key in ("kp", "ki", "kd"))
        self._ki, self._derives = period * ki, bool(self._kd.any())
        self._filter = period if law.derivative_filter is None else law.derivative_filter
        self._span = self._filter + period
        self._integral = np.zeros((batch.size, len(model.inputs)))
        self._slope = np.zeros((batch.size, len(model.sensors)))
        self._last: Floats | None = None

    def has_set_point(self) -> bool:
        return bool(np.nan_to_num(self._reference(0.0)).any())

    def warnings(self) -> list[str]:
        idle = not (self._kp.any() or self._ki.any() or self._derives)
        return ["The controller pid has no gain. It commands only its offset. Set controller.kp."] * idle

    def _gain(self, key: str, node: Any, model: Model) -> Floats:
        tracked = self._reference.tracked
        with below(key):
            if not isinstance(node, dict | list) and len(model.inputs) == tracked.sum() == 1:
                return np.where(tracked, number(node), 0.0)[None]
            if not model.sensors and node:
                raise ConfigError("", "needs a sensor, and the plant has none")
            return matrix(node, (model.input_names, "input"), (model.sensor_names, "sensor"))

    def command(self, seen: Observation) -> Floats:
        error = error_of(self._reference, seen)
        wanted = self._offset + apply(self._kp, error) + self._integral
        if self._derives:
            if self._last is not None:
                self._slope = (self._filter * self._slope + (error - self._last)) / self._span
            wanted, self._last = wanted + apply(self._kd, self._slope), error
        u = np.clip(wanted, self._range.lower, self._range.upper)
        step = apply(self._ki, error)
        self._integral += np.where((wanted - u) * step > 0, 0.0, step)
        return u
