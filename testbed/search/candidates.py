"""A candidate is one run's script as a flat vector. This module lays it out, and varies it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.engine.script import Script, Source
from testbed.jit import Floats

Candidates = np.ndarray
"""(runs, values), in single precision to spare memory."""

_PIECES = 3
OVERREACH = 1.5
"""The optimiser's range for a share, which is then cut to [-1, 1]. Worst cases tend to lie at the bounds."""


@dataclass(frozen=True)
class _Channel:
    """One signal of one stream."""

    place: slice
    source: Source


class Layout:
    def __init__(self, sources: Sequence[Source], horizon: float) -> None:
        self._sources, self._horizon = sources, horizon
        self._blocks: dict[str, tuple[slice, int]] = {}
        self._channels: list[_Channel] = []
        self.size = 0
        for source in sources:
            width = len(source.free)
            first, self.size = self.size, self.size + source.draws * width
            self._blocks[source.name] = slice(first, self.size), width
            for signal in np.flatnonzero(source.free).tolist():
                self._channels.append(_Channel(slice(first + signal, self.size, width), source))

    def position(self, stream: str) -> int:
        return self._blocks[stream][0].start

    def script(self, candidates: Candidates) -> Script:
        return {
            name: candidates[:, block].reshape(len(candidates), -1, width)
            for name, (block, width) in self._blocks.items()
        }

    def candidate(self, script: Script, noise: float = 1.0) -> Candidates:
        """(values,): the script of one run, with its noise times `noise`. It keeps double precision, since
        a pair has no room for rounding."""
        candidate = np.zeros(self.size)
        blocks = self.script(candidate[None])
        for source in self._sources:
            (block,), given = blocks[source.name], script.get(source.name)
            if given is not None and given.shape[2] == block.shape[1]:
                draws = np.minimum(np.arange(len(block)), given.shape[1] - 1)
                block[:] = given[0, draws] * (noise if source.rate else 1.0)
        return candidate

    def gene_bounds(self, magnitude: str | None) -> Floats:
        """(genes,): how far each gene of `expanded` ranges to either side."""
        bounds = []
        for channel in self._channels:
            reach = 1.05 if channel.source.name == magnitude else OVERREACH
            bounds += [reach] * (_PIECES + 2 if channel.source.rate else 1)
        return np.array(bounds)

    def expanded(self, genes: Floats) -> Candidates:
        """Candidates from (runs, genes). A value that is drawn once is a gene. Noise has a level, a departure
        from it in each of a few stretches of the run, and a part that alternates in sign."""
        candidates = np.zeros((len(genes), self.size), dtype=np.float32)
        columns = iter(genes.T.astype(np.float32))
        for channel in self._channels:
            values = next(columns)[:, None]
            if channel.source.rate:
                draw = np.arange(channel.source.draws)
                pieces = np.stack([_sparse(next(columns)) for _ in range(_PIECES)], axis=1)
                alternation = _sparse(next(columns))[:, None] * (1 - 2 * (draw % 2)).astype(np.float32)
                values = values + pieces[:, draw * _PIECES // len(draw)] + alternation
            candidates[:, channel.place] = np.clip(values, -1, 1)
        return candidates

    def varied(
        self,
        parent: Candidates,
        runs: int,
        moments: Sequence[float],
        kept: str | None,
        rng: np.random.Generator,
    ) -> Candidates:
        """Copies of `parent`, each but the first with a few edits, most of them around one of `moments`.
        The stream `kept` stays as it is."""
        candidates = np.tile(parent, (runs, 1))
        channels = [channel for channel in self._channels if channel.source.name != kept]
        for candidate in candidates[1:] if channels else ():
            moment = moments[int(rng.integers(len(moments)))] if rng.random() < 0.9 else None
            for _ in range(rng.geometric(0.6)):
                channel = channels[rng.integers(len(channels))]
                values = candidate[channel.place]
                if rate := channel.source.rate:
                    at = rate * (rng.random() * self._horizon if moment is None else moment)
                    values = values[_window(min(at, len(values) - 1), len(values), rng)]
                _edit(values, rng)
        return candidates


def merged(parent: Candidates, children: Candidates) -> Candidates:
    """Row k has the edits of the first k + 1 children. Where they clash, the earlier child has its way."""
    merges, current = np.empty_like(children), parent
    for k, child in enumerate(children):
        merges[k] = current = np.where(current == parent, child, current)
    return merges


def _sparse(gene: Floats) -> Floats:
    """Zero over the middle half of the gene's range, and up to 2 at its ends."""
    return np.sign(gene) * np.maximum(abs(gene) / OVERREACH - 0.5, 0) * 4


def _window(at: float, draws: int, rng: np.random.Generator) -> slice:
    """Both ends lie at distances from `at` that are spread evenly on a logarithmic scale."""

    def distance() -> int:
        return int((draws + 1) ** (rng.random() ** 1.5))

    kind = rng.random()
    if kind < 0.15:
        return slice(None)
    if kind < 0.45:  # across the moment, which may yet move
        first, end = round(at) - distance() + 1, round(at) + distance()
    else:
        end = round(at) + 3 - distance()
        first = end - distance()
    return slice(max(first, 0), max(end, 1))


def _edit(values: np.ndarray, rng: np.random.Generator) -> None:
    kind, sign = rng.random(), 1.0 if rng.random() < 0.5 else -1.0
    if kind < 0.4:
        values[:] = sign
    elif kind < 0.7 or (len(values) < 2 and kind < 0.9):
        np.clip(values + sign * 2 * 1e-3 ** rng.random(), -1, 1, out=values)
    elif kind < 0.8:
        turn = len(values) - int(len(values) ** rng.random())
        values[:turn], values[turn:] = -sign, sign
    elif kind < 0.85:
        values[::2], values[1::2] = sign, -sign
    elif kind < 0.9:
        values[:] = np.roll(values, int(sign))
    else:
        values[:] = rng.uniform(-1, 1)
