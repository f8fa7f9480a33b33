"""On-off control with hysteresis."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from testbed.engine.contracts import Batch, Controller, Observation
from testbed.engine.contracts.control import CheckedLaw, reference_of
from testbed.engine.goals.arrays import Axis, position
from testbed.errors import ConfigError, below
from testbed.jit import Floats
from testbed.settings import Real, settings


@settings
class Rule:
    input: str | None = None
    sensor: str | None = None
    low: Real
    high: Real
    below: Real
    above: Real
    initial: Literal["below", "above"] = "above"
    relative: bool = False

    def __post_init__(self) -> None:
        if self.low > self.high:
            raise ConfigError("low", f"should be at most high, which is {self.high:g}, not {self.low:g}")


def _listed(node: Any) -> Any:
    return [node] if isinstance(node, dict) else node


@settings
class Relay(CheckedLaw):
    """On-off control with hysteresis, such as a thermostat.

    A rule commands `below` once its reading is at most `low`, and `above` once it is at least `high`. In
    between, the command stays. It also takes the keys of `ControlLaw`.

    | Key of a rule | Meaning |
    | --- | --- |
    | `input`, `sensor` | Names. Each may be left out if the plant has only one |
    | `low`, `high` | In the sensor's unit |
    | `below`, `above` | In the input's unit |
    | `initial` | Which of the two holds at first: "above", the default, or "below" |
    | `relative` | If true, `low` and `high` are added to the sensor's `reference` |

    Args:
        rules: A list of dicts. If several act on one input at once, the last wins. An input without a rule
            rests at the middle of its range.

    Examples:
        >>> import testbed
        >>> from testbed.controllers import Relay
        >>> relay = Relay(rules=[{"sensor": "speed", "low": 0.5, "high": 0.8, "below": 1, "above": 0.3}])
        >>> results = testbed.Study(plant="train_gate", controller=relay, runs=1, horizon=10).run(workers=1)
        >>> results.traces["command.target_speed"].unique().tolist()
        [1.0, 0.3]
    """

    rules: Annotated[tuple[Rule, ...], BeforeValidator(_listed)] = ()

    def controller(self, batch: Batch) -> Controller:
        return _Relay(self, batch)


class _Relay(Controller):
    def __init__(self, law: Relay, batch: Batch) -> None:
        if not law.rules:
            raise ConfigError("rules", "needs a rule, such as [{low: 18, high: 22, below: 1, above: 0}]")
        model = batch.model
        self._reference = reference_of(law, model)
        self._u = np.tile(model.input_range.center, (batch.size, 1))
        self._rules = []
        for k, rule in enumerate(law.rules):
            with below(f"rules.{k}"):
                i = _chosen(rule.input, (model.input_names, "input"))
                j = _chosen(rule.sensor, (model.sensor_names, "sensor"))
                if rule.relative and not self._reference.tracked[j]:
                    raise ConfigError("relative", f"needs a reference for {model.sensor_names[j]}")
            self._u[:, i] = getattr(rule, rule.initial)
            self._rules.append((i, j, rule))

    def command(self, seen: Observation) -> Floats:
        for i, j, rule in self._rules:
            base, y = self._reference(seen.time)[j] if rule.relative else 0.0, seen.measured[:, j]
            self._u[y <= base + rule.low, i] = rule.below
            self._u[y >= base + rule.high, i] = rule.above
        return self._u.copy()


def _chosen(name: str | None, axis: Axis) -> int:
    if name is None and len(axis[0]) != 1:
        raise ConfigError(axis[1], f"needs a value. Choose from: {', '.join(axis[0])}")
    with below(axis[1]):
        return 0 if name is None else position(name, axis)
