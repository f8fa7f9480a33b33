"""Streams that follow a script in place of chance, and a survey of what a scenario draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.engine.loop import Loop, LoopSetup
from testbed.engine.random import Stream
from testbed.errors import ConfigError
from testbed.jit import Bools, Floats, Ints
from testbed.model import Noise

Script = Mapping[str, np.ndarray]
"""By stream, such as "plant/process noise": (runs, draws, signals), each value a share of its bound in
[-1, 1]. The last draw is repeated."""

_SURVEYED_RUNS = 8
_BELOW_ONE = math.nextafter(1.0, 0.0)


class Scripted(Stream):
    """`partial(Scripted, script)` opens a loop's streams. Those that the script leaves out stay random."""

    def __init__(self, script: Script, seed: int, name: str, runs: Ints) -> None:
        super().__init__(seed, name, runs)
        self._values = script.get(_without_purpose(name))
        self._drawn = np.zeros(len(runs), dtype=np.int64)
        self._abreast = len(runs) > 0
        """Whether all runs have made the same number of draws."""

    def uniform(self, size: int = 1) -> Floats:
        shares = self._next(size, None)
        return super().uniform(size) if shares is None else np.minimum((shares + 1) / 2, _BELOW_ONE)

    def noise(self, noise: Noise, runs: Ints | None = None) -> Floats:
        shares = None if noise.kind == "none" else self._next(len(noise.bound), runs)
        return super().noise(noise, runs) if shares is None else shares * noise.bound

    def _next(self, size: int, runs: Ints | None) -> Floats | None:
        if self._values is None or self._values.shape[2] != size:
            return None
        self._abreast &= runs is None
        if self._abreast and len(self._values) == len(self._drawn):
            shares = self._values[:, min(int(self._drawn[0]), self._values.shape[1] - 1)]
            self._drawn += 1
            return shares.astype(float, order="C")
        if runs is None:
            runs, draw = self._all, self._drawn
            self._drawn = draw + 1
        else:
            draw = self._drawn[runs] + _repeats(runs)
            np.add.at(self._drawn, runs, 1)
        return self._values[runs, np.minimum(draw, self._values.shape[1] - 1)].astype(float)


@dataclass(frozen=True)
class Source:
    """A stream that a search may script.

    free   (signals,): those whose bound is not zero
    draws  how many a run may need
    rate   draws per second; 0 for a value that is drawn once
    """

    name: str
    free: Bools
    draws: int
    rate: float


def survey(scenario: LoopSetup) -> list[Source]:
    """The bounded draws of the plant, its sensors and the attack, as seen in a few runs. What the links and
    the detectors draw is not among them. Raises a ConfigError at unbounded noise."""
    opened: list[_Surveyed] = []

    def opening(seed: int, name: str, runs: Ints) -> Stream:
        if _without_purpose(name).startswith(("links/", "detectors/")):
            return Stream(seed, name, runs)
        opened.append(_Surveyed(seed, name, runs))
        return opened[-1]

    loop = Loop(scenario, range(_SURVEYED_RUNS), streams=opening)
    for kind in ("process", "sensor", "stamp"):
        if not getattr(loop.model, f"{kind}_noise").bounded:
            raise _unbounded(f"{kind} noise")
    at_outset = [int(stream.drawn.max()) for stream in opened]
    loop.run()
    seconds = max(float(loop.status.last_sample.max()), loop.model.period)
    sources = []
    for k, stream in enumerate(opened):
        if stream.free is not None and stream.free.any():
            most = int(stream.drawn.max())
            once = most == 1 and at_outset[k : k + 1] == [1]
            draws = 1 if once else math.ceil(most * scenario.horizon / seconds) + 2
            sources.append(Source(stream.name, stream.free, draws, 0.0 if once else most / seconds))
    return sources


class _Surveyed(Stream):
    def __init__(self, seed: int, name: str, runs: Ints) -> None:
        super().__init__(seed, name, runs)
        self.name = _without_purpose(name)
        self.free: Bools | None = None
        self.drawn = np.zeros(len(runs), dtype=np.int64)

    def uniform(self, size: int = 1) -> Floats:
        if self.name.startswith("plant/"):  # its parameters; an attack draws its chances this way
            self._note(np.ones(size, dtype=bool), self._all)
        return super().uniform(size)

    def normal(self, size: int = 1) -> Floats:
        raise _unbounded(f"stream '{self.name}'")

    def noise(self, noise: Noise, runs: Ints | None = None) -> Floats:
        if not noise.bounded:
            raise _unbounded(f"stream '{self.name}'")
        if noise.kind != "none":
            self._note(noise.bound > 0, self._all if runs is None else runs)
        return super().noise(noise, runs)

    def _note(self, free: Bools, runs: Ints) -> None:
        self.free = free if self.free is None else self.free
        np.add.at(self.drawn, runs, 1)


def _unbounded(what: str) -> ConfigError:
    return ConfigError(
        "", f"the {what} is unbounded, so it has no worst case. Choose a bounded kind, such as cut_gaussian"
    )


def _without_purpose(name: str) -> str:
    return name.partition("/")[2]


def _repeats(runs: Ints) -> Ints:
    """How often each entry has come before."""
    order = np.argsort(runs, kind="stable")
    earlier = np.empty(len(runs), dtype=np.int64)
    earlier[order] = np.arange(len(runs)) - np.searchsorted(runs[order], runs[order])
    return earlier
