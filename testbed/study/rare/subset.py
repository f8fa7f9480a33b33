"""Subset simulation (Au and Beck): a small probability as a product of large ones.

A run is a function of standard normals z, and has a `guide` that rises towards the event. A repeat keeps the
tenth of its runs with the highest guide, which sets a level. Chains start from those, and propose
z' = sqrt(1 - s^2) z + s x with fresh normals x. That keeps the normal law, so a chain which accepts whatever
stays above the level samples the runs above it. Their highest tenth sets the next level, and so on.
"""

import math
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.engine.random import Blend
from testbed.jit import Floats, Ints

PER_LEVEL, REPEATS = 4000, 20
STEPS = 10
"""Of each chain at each level, of whose runs one in so many is kept."""
_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.35, 0.05
_FIRST_STEP = 0.6

Runs = NDArray[np.void]
_FIELDS = {
    "guide": (float, 0.0),
    "event": (bool, False),
    "unknown": (bool, False),
    "counted": (bool, True),
    "before": (float, -np.inf),
    "early": (float, -np.inf),
    "diverged": (bool, False),
}
_RUN = np.dtype([(name, kind) for name, (kind, _) in _FIELDS.items()])


class Judged(NamedTuple):
    """`errors` say why the detector failed, by the run's position."""

    runs: Runs
    errors: Mapping[int, str]


def judged(guide: Floats, errors: Mapping[int, str] | None = None, **fields: object) -> Judged:
    """What a repeat needs to know of some runs, beside their guide and whether the `event` happens.

    unknown        whether the run stopped before that was clear
    counted        whether it is among those of which the probability is a share
    before, early  for a mean time, the peak scores in the second and the third quarter of the run
    diverged       whether it did so without an alarm
    """
    runs = np.empty(len(guide), _RUN)
    for name, (_, default) in _FIELDS.items():
        runs[name] = fields.get(name, default)
    runs["guide"] = np.where(runs["counted"], guide, -np.inf)
    return Judged(runs, errors or {})


Judge = Callable[[Ints, Blend], Judged]
"""Simulates runs with these numbers and these streams."""


class Ending(StrEnum):
    FOUND = "found"
    LOWEST = "out of reach"
    FLAT = "flat score"
    STUCK = "chains stuck"


@dataclass(frozen=True)
class Effort:
    """`lowest` is the probability at which a repeat stops, and `batch` the most runs simulated at once."""

    per_level: int
    repeats: int
    lowest: float
    batch: int

    @property
    def chains(self) -> int:
        return math.ceil(self.per_level / STEPS)


@dataclass(frozen=True)
class Repeat:
    """
    runs, weights  a weighted sample of all runs, which is dense where the guide is high
    plain          the first level's runs, which are independent ordinary ones
    levels         those that chains ran above, rising
    acceptance     the lowest share of accepted moves at any of them
    stopped        how many of the simulated runs "failed" and "diverged", and `error` why the first failed
    """

    ending: Ending
    runs: Runs
    weights: Floats
    plain: Runs
    levels: list[float]
    acceptance: float
    stopped: Counter[str]
    error: str | None


def sample(judge: Judge, effort: Effort, seed: int, repeats: Sequence[int]) -> list[Repeat]:
    """The repeats with these numbers. They share batches for speed, and nothing else."""
    going = {number: _Sampler(effort, seed, number).climb() for number in repeats}
    asked, done = {number: next(repeat) for number, repeat in going.items()}, {}
    while asked:
        numbers = np.concatenate([own for own, _ in asked.values()])
        blend = Blend.joined([own for _, own in asked.values()])
        runs, size = np.empty(len(numbers), _RUN), len(numbers) // len(asked)
        errors: dict[int, str] = {}
        for first in range(0, len(numbers), effort.batch):
            part = slice(first, first + effort.batch)
            runs[part], found = judge(numbers[part], blend[part])
            errors |= {first + run: error for run, error in found.items()}
        for k, number in enumerate(list(asked)):
            own = {run % size: error for run, error in errors.items() if run // size == k}
            try:
                asked[number] = going[number].send(Judged(runs[k * size : (k + 1) * size], own))
            except StopIteration as stop:
                done[number] = stop.value
                del asked[number]
    return [done[number] for number in repeats]


class _Sampler:
    """One repeat. Its generators yield the runs that they need, and are sent them judged."""

    def __init__(self, effort: Effort, seed: int, number: int) -> None:
        self._effort, self._number, self._drawn = effort, number, 0
        self._rng = np.random.default_rng([seed, number])
        self._step = _FIRST_STEP
        self._stopped: Counter[str] = Counter()
        self._error: str | None = None

    def climb(self) -> Generator[tuple[Ints, Blend], Judged, Repeat]:
        effort, numbers = self._effort, self._fresh(self._effort.chains * STEPS)
        blend = Blend(numbers[:, None], np.ones((len(numbers), 1)))
        runs = plain = yield from self._simulated(blend)
        weight, acceptance = 1 / max(runs["counted"].sum(), 1), 1.0
        levels: list[float] = []
        left: list[tuple[Runs, float]] = []
        while True:
            level = _level(height := _height(runs), effort.chains)
            kept = height > level
            if ending := self._ending(runs[kept], weight, acceptance, len(levels)):
                break
            levels.append(level)
            left.append((runs[~kept & runs["counted"]], weight))
            weight *= kept.sum() / len(runs)
            # As evenly as they divide, so that each is as likely as any other to start a chain.
            starts = np.resize(self._rng.permutation(np.flatnonzero(kept)), effort.chains)
            runs, blend, accepted = yield from self._chains(runs[starts], blend[starts], level)
            acceptance = min(acceptance, accepted)
        left.append((runs[runs["counted"]], weight))
        weights = np.concatenate([np.full(len(part), each) for part, each in left])
        runs = np.concatenate([part for part, _ in left])
        return Repeat(ending, runs, weights, plain, levels, acceptance, self._stopped, self._error)

    def _ending(self, kept: Runs, weight: float, acceptance: float, levels: int) -> Ending | None:
        if acceptance < _LEAST_ACCEPTANCE:
            return Ending.STUCK
        if not len(kept):
            return Ending.FLAT
        if kept["event"].all():
            return Ending.FOUND
        if weight * len(kept) <= self._effort.lowest * (1 + 1e-9):
            return Ending.LOWEST
        # Where many runs tie, a level may keep nearly all of them.
        return Ending.FLAT if levels > 3 - 2 * math.log10(self._effort.lowest) else None

    def _chains(
        self, runs: Runs, blend: Blend, level: float
    ) -> Generator[tuple[Ints, Blend], Judged, tuple[Runs, Blend, float]]:
        """Every state of the chains from these starts, and the share of moves that were accepted. The step
        follows the acceptance of all chains together, so a chain's own state has next to no say in it."""
        terms = (blend.weights != 0).sum(axis=1)
        blend = Blend(*(np.pad(a[:, : terms.max()], ((0, 0), (0, STEPS))) for a in vars(blend).values()))
        chains, states, blends, accepted = np.arange(len(runs)), [], [], 0.0
        for _ in range(STEPS):
            # A weight of 0 would pass for padding.
            kept, numbers = max(math.sqrt(1 - self._step**2), 1e-3), self._fresh(len(runs))
            moved = Blend(
                blend.numbers.copy(), np.where(blend.weights, np.fmax(blend.weights * kept, 1e-300), 0)
            )
            moved.numbers[chains, terms], moved.weights[chains, terms] = numbers, math.sqrt(1 - kept**2)
            proposed = yield from self._simulated(moved)
            stays = _height(proposed) <= level
            proposed[stays], moved.weights[stays] = runs[stays], blend.weights[stays]
            runs, blend, terms = proposed, moved, terms + ~stays
            states.append(runs)
            blends.append(blend)
            share = 1 - stays.mean()
            accepted += share / STEPS
            self._step = min(max(self._step * math.exp(share - _ACCEPTANCE), 1e-7), 1.0)
        return np.concatenate(states, dtype=_RUN), Blend.joined(blends), accepted

    def _simulated(self, blend: Blend) -> Generator[tuple[Ints, Blend], Judged, Runs]:
        """Each run gets a random number. What a component makes of that outside any stream, such as the
        choice of a recorded storm, is thus drawn anew in each move, which is a valid move too."""
        runs, errors = yield self._rng.integers(2**31, size=len(blend.numbers)), blend
        self._stopped.update(failed=len(errors), diverged=int(runs["diverged"].sum()))
        self._error = self._error or next(iter(errors.values()), None)
        return runs

    def _fresh(self, count: int) -> Ints:
        """Numbers for new terms, which no other term of any repeat has."""
        self._drawn += count
        return np.arange(self._drawn - count, self._drawn) * self._effort.repeats + self._number


def _height(runs: Runs) -> Floats:
    """The event lies above every level, whatever its guide."""
    return np.where(runs["event"], np.inf, np.minimum(runs["guide"], np.finfo(float).max))


def _level(height: Floats, keep: int) -> float:
    """The highest of the runs that are left behind. Runs that tie stay together, so fewer than `keep` may lie
    above it, or more if they tie at the top. If all runs tie, none does."""
    level = float(np.partition(height, -keep - 1)[-keep - 1])
    if level == height.max() and (level > height.min() or level == np.inf):
        return math.nextafter(level, -math.inf)
    return level
