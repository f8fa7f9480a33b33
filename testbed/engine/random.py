"""Random streams keyed by seed, run and name.

Each run of a stream has an SFC64 generator of its own, so what it draws does not depend on the batch.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf, erfinv

from testbed.jit import Floats, Ints, apply, kernel
from testbed.model.noise import SIGMAS, Noise

Words = NDArray[np.uint64]

_CUT, _UNIFORM, _CORNERS, _GAUSSIAN = range(4)
_CODES = {"cut_gaussian": _CUT, "uniform": _UNIFORM, "corners": _CORNERS, "gaussian": _GAUSSIAN}
_FIRST = np.zeros(1, dtype=np.int64)


class Stream:
    """Random numbers for each run of a batch. Every draw has the shape (runs, size)."""

    def __init__(self, seed: int, name: str, runs: Ints) -> None:
        digest = hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=24).digest()
        self._state = np.empty((4, len(runs)), dtype=np.uint64)
        _seed(np.frombuffer(digest, dtype="<u8").astype(np.uint64), runs, self._state)
        self._all, self._words = np.arange(len(runs)), np.empty(len(runs), dtype=np.uint64)
        self._corner: Floats | None = None

    def uniform(self, size: int = 1) -> Floats:
        """Uniform on [0, 1)."""
        return (self._draw(_UNIFORM, np.ones(size)) + 1) / 2

    def normal(self, size: int = 1) -> Floats:
        """Standard normal."""
        return self._draw(_GAUSSIAN, np.full(size, SIGMAS))

    def noise(self, noise: Noise, runs: Ints | None = None) -> Floats:
        """The next sample of `noise`. Other bounds scale the same draws, which keeps sweeps paired.

        With `runs` (positions in the batch, which may repeat) there is one row for each of those, and the
        other runs draw nothing.
        """
        runs = self._all if runs is None else runs
        if noise.kind == "none":
            return np.zeros((len(runs), len(noise.bound)))
        if noise.kind == "held_corner":
            if self._corner is None:
                self._corner = self._draw(_CORNERS, np.ones(len(noise.bound)))
            return self._corner[runs] * noise.bound
        if noise.mixing is not None:
            shares = self._draw(_GAUSSIAN, np.ones(len(noise.bound)), runs)
            return apply(noise.mixing, shares) * noise.bound
        return self._draw(_CODES[noise.kind], noise.bound, runs)

    def _draw(self, code: int, bound: Floats, runs: Ints | None = None) -> Floats:
        starts, length = (_FIRST, len(self._all)) if runs is None or runs is self._all else (runs, 1)
        out = np.empty((len(starts) * length, len(bound)))
        _fill(self._state, starts, length, code, bound, self._words, out)
        return out


Streams = Callable[[int, str, Ints], Stream]
"""Opens a stream. A search puts its own in the place of `Stream`, to choose what is drawn."""


@dataclass(frozen=True)
class Blend:
    """`Streams` in which each draw is a function of one standard normal. That is a weighted sum of the
    normals which some numbered runs have in its place, so no draw is ever stored. Runs that share most of
    their weights lie close together, and each has the law of an ordinary run.

    numbers, weights  (runs, terms). A run's numbers differ, and the squares of its weights sum to 1. A term
                      of the weight 0 is padding. Larger weights enlarge the normals
    """

    numbers: Ints
    weights: Floats

    def __call__(self, seed: int, name: str, runs: Ints) -> Stream:
        return _Blended(seed, name, self)

    def __getitem__(self, runs: slice | Ints) -> "Blend":
        return Blend(self.numbers[runs], self.weights[runs])

    @staticmethod
    def joined(blends: Sequence["Blend"]) -> "Blend":
        shape = sum(len(blend.numbers) for blend in blends), max(blend.numbers.shape[1] for blend in blends)
        numbers, weights, first = np.zeros(shape, dtype=np.int64), np.zeros(shape), 0
        for blend in blends:
            runs, terms = blend.numbers.shape
            numbers[first : first + runs, :terms] = blend.numbers
            weights[first : first + runs, :terms] = blend.weights
            first += runs
        return Blend(numbers, weights)


class _Blended(Stream):
    def __init__(self, seed: int, name: str, blend: Blend) -> None:
        used = blend.weights != 0
        super().__init__(seed, name, blend.numbers[used])
        self._all, self._weights = np.arange(len(used)), blend.weights[used]
        self._first = np.append(0, np.cumsum(used.sum(axis=1)))

    def _draw(self, code: int, bound: Floats, runs: Ints | None = None) -> Floats:
        z = _summed(self._state, self._weights, self._first, self._all if runs is None else runs, bound)
        if code == _GAUSSIAN:
            return z * (bound / SIGMAS)
        if code == _CORNERS:
            return np.copysign(bound, z)
        share = erf(z * math.sqrt(0.5))
        if code == _CUT:
            share = erfinv(share * math.erf(SIGMAS * math.sqrt(0.5))) * (math.sqrt(2) / SIGMAS)
        return np.clip(share, -1.0, 1 - 2.0**-52) * bound


def _ziggurat_edges() -> Floats:
    """Right edges of 256 layers of equal area under exp(-x^2 / 2) (Marsaglia and Tsang, 2000)."""
    tail = 3.6541528853610088
    area = tail * math.exp(-(tail**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / math.exp(-(tail**2) / 2), tail]
    for _ in range(254):
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGE = _ziggurat_edges()
_HEIGHT = np.exp(-(_EDGE**2) / 2)
_CORE = np.minimum(_EDGE[1:], SIGMAS)
"""Below this, a draw of each layer is accepted at once."""
_U = np.uint64
State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@kernel
def _next(state: State) -> tuple[np.uint64, State]:
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << _U(24)) | (c >> _U(40))
    return word, (b ^ (b >> _U(11)), c + (c << _U(3)), rotated + word, counter + _U(1))


@kernel
def _signed(word: np.uint64) -> float:
    """The top 53 bits as a number in [-1, 1)."""
    return float(np.int64(word) >> 11) * 2.0**-52


@kernel
def _normal(word: np.uint64, state: State, limit: float) -> tuple[float, State]:
    """A standard normal within +-`limit`, from a word that has been drawn and the state after it."""
    while True:
        layer = np.int64(word & _U(255))
        x = _signed(word) * _EDGE[layer]
        accepted = abs(x) < _EDGE[layer + 1]
        if not accepted and layer:
            word, state = _next(state)
            height = _HEIGHT[layer] + (_HEIGHT[layer + 1] - _HEIGHT[layer]) * (0.5 + _signed(word) / 2)
            accepted = height < math.exp(-x * x / 2)
        while not (accepted or layer):
            first, state = _next(state)
            second, state = _next(state)
            excess = -math.log(0.5 - _signed(first) / 2) / _EDGE[1]
            x = math.copysign(_EDGE[1] + excess, x)
            accepted = -2 * math.log(0.5 - _signed(second) / 2) > excess * excess
        if accepted and abs(x) < limit:
            return x, state
        word, state = _next(state)


@kernel
def _seed(key: Words, runs: Ints, out: Words) -> None:
    for r in range(len(runs)):
        for i in range(3):  # the SplitMix64 finaliser
            z = key[i] + _U(runs[r]) * _U(0x9E3779B97F4A7C15)
            z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
            out[i, r] = z ^ (z >> _U(31))
        state = (out[0, r], out[1, r], out[2, r], _U(1))
        for _ in range(12):
            _word, state = _next(state)
        out[0, r], out[1, r], out[2, r], out[3, r] = state


@kernel
def _fill(
    states: Words, starts: Ints, length: int, code: int, bound: Floats, words: Words, out: Floats
) -> None:
    """Draws for the `length` runs from each of `starts`. Their generators step side by side, into `words`."""
    limit = SIGMAS if code == _CUT else np.inf
    for part in range(len(starts)):
        start, row = starts[part], part * length
        for i in range(len(bound)):
            for k in range(length):
                r = np.uint64(start + k)
                words[k], after = _next((states[0, r], states[1, r], states[2, r], states[3, r]))
                states[0, r], states[1, r], states[2, r], states[3, r] = after
            scale = bound[i]
            for k in range(length):
                word = words[k]
                unit = _signed(word)
                if code == _CUT or code == _GAUSSIAN:  # noqa: SIM109 (`in` is slow to compile)
                    layer = word & _U(255)
                    z = unit * _EDGE[layer]
                    if abs(z) >= _CORE[layer]:  # 1 draw in 60 takes the full algorithm
                        r = np.uint64(start + k)
                        z, after = _normal(
                            word, (states[0, r], states[1, r], states[2, r], states[3, r]), limit
                        )
                        states[0, r], states[1, r], states[2, r], states[3, r] = after
                    unit = z * (1 / SIGMAS)
                elif code == _CORNERS:
                    unit = math.copysign(1.0, unit)
                out[np.uint64(row + k), i] = unit * scale


@kernel
def _summed(states: Words, weights: Floats, first: Ints, runs: Ints, bound: Floats) -> Floats:
    """The terms of the run at position r are first[r]:first[r + 1]. A signal without noise draws nothing."""
    out = np.zeros((len(runs), len(bound)))
    for row in range(len(runs)):
        for i in range(len(bound)):
            if bound[i] == 0:
                continue
            total = 0.0
            for t in range(np.uint64(first[runs[row]]), np.uint64(first[runs[row] + 1])):
                state = (states[0, t], states[1, t], states[2, t], states[3, t])
                word, after = _next(state)
                layer = word & _U(255)
                z = _signed(word) * _EDGE[layer]
                if abs(z) >= _CORE[layer]:
                    z, after = _normal(word, after, np.inf)
                total += weights[t] * z
                states[0, t], states[1, t], states[2, t], states[3, t] = after
            out[row, i] = total
    return out
