"""The key `control`: a PI controller in the notation of a plant file."""

from typing import Any

from testbed import ConfigError
from testbed.controllers import Pid
from testbed.toolkit import below, exact, periods

from .notation import Scope
from .values import each, entries, matrix


def read_control(node: Any, scope: Scope, inputs: list[str], sensors: list[str], sample: float) -> Pid:
    given, gains = entries(node, ("kp", "ki", "setpoint", "offset", "period")), {}
    if not inputs:
        raise ConfigError("", "has nothing to command. Declare the plant's inputs")
    for key in ("kp", "ki"):
        with below(key):
            gains[key] = matrix(given.get(key), (inputs, "input"), (sensors, "sensor"), scope.number)
    with below("setpoint"):
        setpoint = each(given.get("setpoint"), sensors, "sensor", scope.number)
    with below("offset"):
        offset = each(
            given.get("offset"), inputs, "input", lambda x: x if x is None else scope.number(x), None
        )
    with below("period"):
        if (count := periods(max(scope.number(given.get("period", sample)), 0.0), sample)) < 1:
            raise ConfigError("", f"should be at least the sample period of {sample:g} s")
    period = float(count * exact(sample))
    return Pid(kp=gains["kp"], ki=gains["ki"], offset=offset, reference=setpoint, period=period)
