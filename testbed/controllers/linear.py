"""Any linear controller. With the error e = reference - measured:

u(k) = offset + C z(k) + D e(k),    z(k+1) = A z(k) + B e(k),    z(0) = 0
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from testbed.controllers.pid import error_of, offset_of
from testbed.controllers.systems import Matrices, as_keys, matrices_of
from testbed.engine.contracts import Batch, Controller, Observation
from testbed.engine.contracts.control import CheckedLaw, Data, period_of, reference_of
from testbed.engine.goals.arrays import Axis, position
from testbed.engine.goals.targets import equations_known
from testbed.errors import ConfigError, below
from testbed.estimation.discretisation import zero_order_hold
from testbed.estimation.linearisation import Linearisation
from testbed.jit import Floats, apply
from testbed.model import Model
from testbed.model.sampling import periods
from testbed.settings import Positive, settings, validated

Time = Literal["continuous", "discrete"]
Names = Annotated[list[str] | None, BeforeValidator(lambda node: [node] if isinstance(node, str) else node)]


@settings
class Linear(CheckedLaw):
    """Any linear system K as the controller `u = offset + K (reference - measured)`.

    This is negative feedback. A sensor without a reference has the reference 0, so K then gets minus its
    reading. K starts at rest, and has no anti-windup. It also takes the keys of `ControlLaw`.

    Args:
        system: K as a system of SciPy or python-control, in state-space form or as a transfer function. Or a
            dict with `num` and `den`, highest power first. It is kept as a dict of its numbers.
        A: In place of `system`: (K's states, K's states).
        B: (K's states, sensors).
        C: (inputs, K's states).
        D: (inputs, sensors); zero by default. Alone, it is a static gain.
        time: "continuous" or "discrete", if `system` does not say. On a discrete-time plant the default is
            "discrete". A discrete-time system that has a period sets the controller's.
        discretisation: For continuous time: "zoh", a zero-order hold, or "tustin".
        sensors: The names of those whose errors K gets, in its order. By default all, or those with a
            reference if K has that many inputs.
        inputs: The names of those that K commands, in its order. By default all.
        offset: What is added to the command, by input. By default 0, or on an FMU the input's start value.

    Examples:
        A PI controller, (2 s + 1) / (2 s):

        >>> import testbed
        >>> from scipy.signal import TransferFunction
        >>> from testbed.controllers import Linear
        >>> pi = Linear(system=TransferFunction([2, 1], [2, 0]), reference={"speed": 0.6})
        >>> results = testbed.Study(plant="train_gate", controller=pi, runs=1, horizon=30).run(workers=1)
        >>> float(results.traces["true.speed"].tail(100).mean().round(1))
        0.6
    """

    system: Annotated[Any, BeforeValidator(as_keys)] = None
    A: Data = None
    B: Data = None
    C: Data = None
    D: Data = None
    time: Time | None = None
    discretisation: Literal["zoh", "tustin"] = "zoh"
    sensors: Names = None
    inputs: Names = None
    offset: Data = None

    def controller(self, batch: Batch) -> Controller:
        return _Linear(self, batch)


class _Linear(Controller):
    def __init__(self, law: Linear, batch: Batch) -> None:
        model = batch.model
        self._reference, self._offset = reference_of(law, model), offset_of(law.offset, model)
        (A, B, C, D), self.period = _sampled(law, model)
        sensors, tracked = law.sensors, np.array(model.sensor_names)[self._reference.tracked].tolist()
        sensors = _labelled(law, "input_labels", model.sensor_names) if sensors is None else sensors
        inputs = _labelled(law, "output_labels", model.input_names) if law.inputs is None else law.inputs
        if sensors is None and len(tracked) == D.shape[1]:
            sensors = tracked
        read = _selection(sensors, (model.sensor_names, "sensor"), D.shape[1], "reads")
        driven = _selection(inputs, (model.input_names, "input"), len(D), "commands").T
        self._system = tuple(map(np.ascontiguousarray, (A, B @ read, driven @ C, driven @ D @ read)))
        self._z = np.zeros((batch.size, len(A)))

    def command(self, seen: Observation) -> Floats:
        (A, B, C, D), z, error = self._system, self._z, error_of(self._reference, seen)
        self._z = apply(A, z) + apply(B, error)
        return self._offset + apply(C, z) + apply(D, error)


def _labelled(law: Linear, key: str, names: list[str]) -> list[str] | None:
    """The system's own labels, if they are names of the plant's."""
    labels = (law.system or {}).get(key)
    return labels if isinstance(labels, list) and all(label in names for label in labels) else None


def _sampled(law: Linear, model: Model) -> tuple[Matrices, float]:
    """The discrete-time matrices, and their period."""
    system, given = law.system or {}, {key: getattr(law, key) for key in "ABCD"}
    for key in (key for key, value in given.items() if system and value is not None):
        raise ConfigError(key, "cannot be given beside system")
    with below("system" if system else ""):
        A, B, C, D = matrices_of(system or given)
        time = validated("time", system.get("time"), Time | None)
        own = validated("period", system.get("period"), Positive | None)
    if time and law.time not in (None, time):
        raise ConfigError("time", f"differs from the system's own, which is {time}")
    if own and law.period and periods(own, law.period) != 1:
        raise ConfigError("period", f"differs from the system's own, which is {own:g} s")
    h = period_of(own, model, "system.period") if own else period_of(law.period, model)
    time = time or law.time
    if (
        time is None
        and len(A)
        and not own
        and (not equations_known(model) or Linearisation(model).continuous)
    ):
        raise ConfigError("time", "needs a value on this plant: continuous or discrete")
    if time != "continuous" or not len(A):
        return (A, B, C, D), h
    if law.discretisation == "zoh":
        return (*zero_order_hold(A, B, h), C, D), h
    try:
        M = np.linalg.inv(np.eye(len(A)) - h / 2 * A)
    except np.linalg.LinAlgError:
        raise ConfigError("discretisation", f"tustin cannot take a pole at 2 / period, {2 / h:g}") from None
    return (M + h / 2 * M @ A, h * M @ B, C @ M, D + h / 2 * C @ M @ B), h


def _selection(chosen: list[str] | None, axis: Axis, count: int, verb: str) -> Floats:
    """(count, signals)."""
    names, kind = axis
    with below(f"{kind}s"):
        rows = [position(name, axis) for name in (names if chosen is None else chosen)]
        if len(rows) != count or len(set(rows)) < count:
            raise ConfigError("", f"should name the {count} that the system {verb}, among {', '.join(names)}")
    return np.eye(len(names))[rows]
