"""False data that is a function of the true state."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from attacks.base import Amount, Names, Timed, TimedIntruder, columns, drawn
from testbed import Batch, ConfigError, Events, Intruder, Simulation
from testbed.model import Model
from testbed.toolkit import Floats, Ints, below, settings

PolicyName = Literal["x_sin_x", "linear", "sin", "tanh", "square", "abs"]
FUNCTIONS: dict[PolicyName, Callable[[Floats], Floats]] = {
    "x_sin_x": lambda x: x * np.sin(x),
    "linear": np.positive,
    "sin": np.sin,
    "tanh": np.tanh,
    "square": np.square,
    "abs": np.abs,
}


@settings
class Policy(Timed):
    """Adds `gain f(x)` to sensors or actuators, where x is a true state at the same sample.

    It makes no claim to stealth. Without `state` and `signal`, each of the model's channels gets a value of
    its own, if the model has any. With `state` alone, the channels of that state do.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        function: f, as "x_sin_x", "linear", "sin", "tanh", "square" or "abs", or in Python as a function that
            maps an array (runs,) element by element.
        gain: In the signal's unit per unit of f: a number or a `Between`.
        state: The name of x; by default the first state.
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
    """

    function: PolicyName | Callable[[Floats], Floats] = "x_sin_x"
    gain: Amount = 1.0
    state: str | None = None
    signal: Names | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Feedback(self, batch)


def _routes(attack: Policy, model: Model) -> list[tuple[int, Ints, Ints]]:
    """For each d: the position of its state, and those of the sensors and actuators that get it."""
    with below("state"):
        state = 0 if attack.state is None else model.state_index(attack.state)
    channels = [c for c in model.channels if attack.state in (None, c.argument) and (c.sensor or c.actuator)]
    if attack.signal is not None or not channels:
        return [(state, *columns(attack.signal, model))]
    return [
        (model.state_index(c.argument), *columns(tuple(filter(None, (c.sensor, c.actuator))), model))
        for c in channels
    ]


class _Feedback(TimedIntruder):
    def __init__(self, attack: Policy, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._f = FUNCTIONS[attack.function] if isinstance(attack.function, str) else attack.function
        self._gain = drawn(attack.gain, batch, "gain")
        self._states, self._sensors, self._actuators = zip(*_routes(attack, batch.model), strict=True)
        self._offsets: list[Floats] = []
        self.attacked_sensors = (
            [] if any(map(len, self._actuators)) else np.concatenate(self._sensors).tolist()
        )

    def inspect(self, truth: Simulation) -> None:
        x = truth.state[:, self._states[0]].copy()
        if np.shape(self._f(x)) != x.shape:
            raise ConfigError("function", "should return one value for each element of its argument")

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        super().observe(time, truth, events)
        self._offsets = []
        if self.active.any():
            for state in self._states:
                d = self._gain * self._f(truth.state[:, state].copy())
                d[np.isnan(d)] = np.inf  # NaN would pass for a lost packet
                self._offsets.append(np.where(self.active, d, 0.0)[:, None])

    def sensors(self, time: float, y: Floats) -> None:
        for positions, d in zip(self._sensors, self._offsets, strict=False):
            y[:, positions] += d

    def actuators(self, time: float, u: Floats) -> None:
        for positions, d in zip(self._actuators, self._offsets, strict=False):
            u[:, positions] += d
