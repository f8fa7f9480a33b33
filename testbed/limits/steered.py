"""A loop in which all that the model leaves open is chosen, and not drawn."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from testbed.engine.loop import Loop, LoopSetup
from testbed.engine.random import Stream
from testbed.engine.script import Script, Scripted
from testbed.errors import TestbedError
from testbed.jit import Floats, Ints
from testbed.model import Noise

Choices = Mapping[str, Floats]
"""By name, arrays (runs, draws, signals), whose last draw is repeated. Those of a stream are shares of its
bounds, as in a `Script`. Those in `DIRECT` are values, where NaN leaves one to the plant."""

START, MODE, PARAMETERS, DISTURBANCES, AT_REST = DIRECT = (
    "start",
    "mode",
    "parameters",
    "disturbances",
    "sensor noise at rest",
)
"""The mode is a position in `model.modes`. `AT_REST` is what the controller holds until a packet arrives."""
SENSORS, STAMPS, PROCESS = "sensor noise", "stamp noise", "plant/process noise"


class NoLimit(TestbedError):
    """Its message completes the sentence "There is no detection limit, because ..."."""


class Chosen(Scripted):
    """A stream of the plant or its sensors. It follows the script even where the noise is switched off, and
    is zero without one. `bound` is that of its first draw."""

    def __init__(self, script: Script, seed: int, name: str, runs: Ints) -> None:
        super().__init__(script, seed, name, runs)
        self.name = name.partition("/")[2]
        self.bound: Floats | None = None
        self.switched_off = False

    @property
    def draws(self) -> int:
        """The most that a run has made."""
        return int(self._drawn.max())

    def uniform(self, size: int = 1) -> Floats:
        self._note(np.ones(size))
        return super().uniform(size)

    def normal(self, size: int = 1) -> Floats:
        raise NoLimit(f"the stream '{self.name}' is unbounded")

    def noise(self, noise: Noise, runs: Ints | None = None) -> Floats:
        if self.bound is None:
            if not noise.bounded:
                raise NoLimit(f"the stream '{self.name}' is unbounded")
            self._note(noise.bound)
            self.switched_off = noise.kind == "none"
        shares = self._next(len(noise.bound), runs)
        return super().noise(noise, runs) if shares is None else shares * noise.bound

    def _note(self, bound: Floats) -> None:
        if self.bound is None:
            self.bound = bound
        if self._values is None:
            self._values = np.zeros((len(self._all), 1, len(bound)))


class Steered(Loop):
    """All runs have the number 0, so they share what links and controllers draw.

    streams  those of the plant and its sensors, by name
    sample   the number of the latest sample
    """

    def __init__(self, setup: LoopSetup, choices: Choices, runs: int = 1, traced: int = 0) -> None:
        self.choices, self.sample = choices, -1
        self.streams: dict[str, Chosen] = {}
        opening = partial(_open, choices, self.streams)
        super().__init__(setup, np.zeros(runs, dtype=np.int64), traced, opening)
        if MODE in choices:
            self.truth.mode[:] = choices[MODE][:, 0, 0]
        if PARAMETERS in choices:
            self._put(PARAMETERS, vars(self.truth)["parameters"])
        self._put(START, self.truth.state)
        self.truth._peak = np.abs(self.truth.state)

    def reading_at_rest(self) -> Floats:
        if AT_REST not in self.choices:
            return super().reading_at_rest()
        return self.truth.outputs() + self.choices[AT_REST][:, 0]

    def observed(self) -> tuple[Floats, Floats]:
        """(runs, sensors) and (runs, 2 inputs): this sample's measurements as they will arrive, and its
        commands as they are sent and as the actuators hold them."""
        return self._uplink.surviving, np.concatenate([self._command, self._downlink.held], axis=1)

    def _move(self, time: float) -> None:
        super()._move(time)
        self.sample += 1
        self._put(DISTURBANCES, self.truth.disturbance, self.sample)

    def _put(self, name: str, target: Floats, draw: int = 0) -> None:
        if (given := self.choices.get(name)) is not None:
            values = given[:, min(draw, given.shape[1] - 1)]
            np.copyto(target, values, where=~np.isnan(values))


def _open(script: Script, opened: dict[str, Chosen], seed: int, name: str, runs: Ints) -> Stream:
    own = name.partition("/")[2]
    if own in (SENSORS, STAMPS) or own.startswith("plant/"):
        opened[own] = Chosen(script, seed, name, runs)
        return opened[own]
    return Scripted(script, seed, name, runs)
