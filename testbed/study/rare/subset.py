"""Subset simulation (Au and Beck): a small probability as a product of large ones.

A run is a function of standard normals z, and has a `guide` that rises towards the event. A repeat keeps the
tenth of its runs with the highest guide, which sets a level. Chains start from those, and propose
z' = sqrt(1 - s^2) z + s x with fresh normals x. That keeps the normal law, so a chain which accepts whatever
stays above the level samples the runs above it. Their highest tenth sets the next level, and so on.

That follows whichever cause gives the highest guides at first, and may lose a likelier one. So each repeat
then takes a second ladder, which ignores the guide. It multiplies z by a scale at which the event is common,
and lowers that step by step to 1, each time keeping the runs that still have the event.
"""

import math
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from testbed.engine.random import Blend
from testbed.jit import Bools, Floats, Ints

PER_LEVEL, REPEATS = 2500, 20
STEPS = 10
"""Of each chain at each level, of whose runs one in so many is kept."""
_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.35, 0.05
_FIRST_STEP = 0.6
_SCALES, _USUAL_SCALE = (1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 10.0), 4.0
_LEAST_CHAINS, _COMMON, _TRIES = 20, 0.02, 4
LEAST_NESTED = 0.8
"""With a lower `Repeat.nested`, the ladder of scales only shows that the event is at least that likely."""

Runs = NDArray[np.void]
_FIELDS = {
    "guide": (float, 0.0),
    "event": (bool, False),
    "unknown": (bool, False),
    "counted": (bool, True),
    "before": (float, -np.inf),
    "early": (float, -np.inf),
    "diverged": (bool, False),
    "number": (np.int64, 0),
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
_T = TypeVar("_T")
_Asking = Generator[tuple[Ints, Blend], Judged, _T]
"""Yields the runs that it needs, and is sent them judged."""


class _Unfit(Exception):
    """The plant cannot be simulated with draws this large."""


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
    nested         for the ladder of scales, the share of the runs with the event that keep it at the next
                   larger scale, multiplied over its steps. 0 if it did not come down to 1
    simulated      the number of runs
    stopped        how many of the simulated runs "failed" and "diverged", and `error` why the first failed
    """

    ending: Ending
    runs: Runs
    weights: Floats
    plain: Runs
    levels: list[float]
    acceptance: float
    nested: float
    simulated: int
    stopped: Counter[str]
    error: str | None


def sample(
    judge: Judge, effort: Effort, seed: int, repeats: Sequence[int], has_event: bool
) -> list[tuple[Repeat, Repeat]]:
    """The repeats with these numbers, each by levels and by scales. They share batches for speed, and nothing
    else. There is no event where a threshold is sought."""
    going = {number: _Sampler(effort, seed, number).both(has_event) for number in repeats}
    asked, done = {number: next(repeat) for number, repeat in going.items()}, {}
    while asked:
        for number, answer in zip(list(asked), _answers(judge, effort.batch, [*asked.values()]), strict=True):
            try:
                asked[number] = going[number].send(answer) if answer else going[number].throw(_Unfit())
            except StopIteration as stop:
                done[number] = stop.value
                del asked[number]
    return [done[number] for number in repeats]


def _answers(judge: Judge, batch: int, asked: Sequence[tuple[Ints, Blend]]) -> list[Judged | None]:
    """None for runs that raise an error with enlarged draws, which is no fault of the plant."""
    numbers, blend = np.concatenate([own for own, _ in asked]), Blend.joined([own for _, own in asked])
    runs = np.empty(len(numbers), _RUN)
    errors: dict[int, str] = {}
    try:
        for first in range(0, len(numbers), batch):
            part = slice(first, first + batch)
            runs[part], found = judge(numbers[part], blend[part])
            errors |= {first + run: error for run, error in found.items()}
    except Exception:
        if np.square(blend.weights).sum(axis=1).max() < 1 + 1e-9:
            raise
        return [None] if len(asked) == 1 else [_answers(judge, batch, [own])[0] for own in asked]
    runs["number"] = numbers
    return [
        Judged(runs[first:end], {run - first: error for run, error in errors.items() if first <= run < end})
        for first, end in pairwise(accumulate((len(own) for own, _ in asked), initial=0))
    ]


class _Sampler:
    """One repeat."""

    def __init__(self, effort: Effort, seed: int, number: int) -> None:
        self._effort, self._number, self._drawn, self._count = effort, number, 0, 0
        self._rng = np.random.default_rng([seed, number])
        self._step, self._width = _FIRST_STEP, effort.chains
        self._stopped: Counter[str] = Counter()
        self._error: str | None = None

    def both(self, has_event: bool) -> _Asking[tuple[Repeat, Repeat]]:
        """The second differs from the first in the runs that have the event or an unknown outcome. Without an
        event, a guide a little below the first's threshold stands for it, and levels go on from there."""
        blend = self._ordinary(self._width * STEPS)
        plain = yield from self._simulated(blend)
        counted = max(plain["counted"].sum(), 1)
        first = yield from self._climb(plain, blend, 1 / counted, plain)
        level = np.inf if has_event else _exceeded(first, 3 * self._effort.lowest)

        def inside(runs: Runs) -> Bools:
            return np.asarray(runs["counted"] & (runs["event"] | runs["unknown"] | (runs["guide"] > level)))

        if (inside(plain) & ~plain["unknown"]).sum() >= _COMMON * counted:
            return first, first
        self._step, self._width = _FIRST_STEP, max(self._width // 2, _LEAST_CHAINS)
        try:
            found = yield from self._descend(inside)
        except _Unfit:
            found = None
        second, nested = replace(first, runs=plain[:0], weights=np.zeros(0)), 0.0
        if found:
            runs, blend, probability, nested = found
            weight = probability / max(nested, LEAST_NESTED) * len(plain) / counted / len(runs)
            if has_event:
                second = replace(first, ending=Ending.FOUND, runs=runs, weights=np.full(len(runs), weight))
            else:
                second = yield from self._climb(runs, blend, weight, plain)
        rest, first = ~inside(first.runs), replace(first, simulated=self._count, error=self._error)
        runs, weights = (
            np.append(first.runs[rest], second.runs),
            np.append(first.weights[rest], second.weights),
        )
        return first, replace(first, ending=second.ending, runs=runs, weights=weights, nested=nested)

    def _climb(self, runs: Runs, blend: Blend, weight: float, plain: Runs) -> _Asking[Repeat]:
        acceptance = 1.0
        levels: list[float] = []
        left: list[tuple[Runs, float]] = []
        while True:
            level = _level(height := _height(runs), self._width)
            kept = height > level
            if ending := self._ending(runs[kept], weight, acceptance, len(levels)):
                break
            levels.append(level)
            left.append((runs[~kept & runs["counted"]], weight))
            weight *= kept.sum() / len(runs)
            runs, blend, accepted = yield from self._chains(runs, blend, kept, partial(_is_above, level))
            acceptance = min(acceptance, accepted)
        left.append((runs[runs["counted"]], weight))
        weights = np.concatenate([np.full(len(part), each) for part, each in left])
        runs = np.concatenate([part for part, _ in left])
        effort = self._count, self._stopped, self._error
        return Repeat(ending, runs, weights, plain, levels, acceptance, 1.0, *effort)

    def _descend(self, inside: Callable[[Runs], Bools]) -> _Asking[tuple[Runs, Blend, float, float] | None]:
        """Runs that are `inside` at the scale 1, the product of the shares, and `Repeat.nested`.

        The logarithm of a normal tail is about linear in 1 / scale^2, so the steps are taken in that."""
        scale = larger = yield from self._first_scale(inside)
        blend = self._ordinary(self._width * STEPS)
        runs = yield from self._simulated(blend, scale)
        probability, nested, stride = 1.0, 1.0, scale**-2
        for _ in range(round(6 - 2 * math.log10(self._effort.lowest))):
            probability *= (kept := inside(runs)).mean()
            if probability < self._effort.lowest / STEPS:
                break
            runs, blend, _ = yield from self._chains(runs, blend, kept, inside, scale)
            if larger > scale:
                ends = slice(-self._width, None)
                nested *= inside((yield from self._again(runs[ends], blend[ends], larger))).mean()
            if scale == 1:
                return runs, blend, probability, nested
            larger = scale
            for _ in range(_TRIES):
                scale = max((larger**-2 + stride) ** -0.5, 1.0)
                lowered = yield from self._again(runs, blend, scale)
                share = inside(lowered).mean()
                stride = (scale**-2 - larger**-2) / max(-math.log(max(share, 1e-4), STEPS), 1 / 3)
                if share >= 0.3 / STEPS:
                    break
            runs = lowered
        return None

    def _first_scale(self, inside: Callable[[Runs], Bools]) -> _Asking[float]:
        """The least at which a tenth of the runs are `inside`, or else half as many as at any scale."""
        shares: list[float] = []
        with suppress(_Unfit):
            for scale in _SCALES:
                shares.append(inside((yield from self._simulated(self._ordinary(self._width), scale))).mean())
                if shares[-1] >= 1 / STEPS:
                    return scale
        return _SCALES[np.argmax(np.array(shares) >= max(shares) / 2)] if any(shares) else _USUAL_SCALE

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
        self, runs: Runs, blend: Blend, seeds: Bools, inside: Callable[[Runs], Bools], scale: float = 1.0
    ) -> _Asking[tuple[Runs, Blend, float]]:
        """Every state of chains that start from the `seeds`, and the share of moves that were accepted. The
        step follows the acceptance of all chains together, so a chain's own state has next to no say."""
        # As evenly as they divide, so that each is as likely as any other to start a chain.
        starts = np.resize(self._rng.permutation(np.flatnonzero(seeds)), self._width)
        runs, blend = runs[starts], blend[starts]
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
            proposed = yield from self._simulated(moved, scale)
            stays = ~inside(proposed)
            proposed[stays], moved.weights[stays] = runs[stays], blend.weights[stays]
            runs, blend, terms = proposed, moved, terms + ~stays
            states.append(runs)
            blends.append(blend)
            share = 1 - stays.mean()
            accepted += share / STEPS
            self._step = min(max(self._step * math.exp(share - _ACCEPTANCE), 1e-7), 1.0)
        return np.concatenate(states, dtype=_RUN), Blend.joined(blends), accepted

    def _simulated(self, blend: Blend, scale: float = 1.0, numbers: Ints | None = None) -> _Asking[Runs]:
        """A new run gets a random number. What a component makes of that outside any stream, such as the
        choice of a recorded storm, is thus drawn anew in each move, which is a valid move too."""
        numbers = self._rng.integers(2**31, size=len(blend.numbers)) if numbers is None else numbers
        runs, errors = yield numbers, Blend(blend.numbers, blend.weights * scale)
        self._count += len(runs)
        if scale == 1:
            self._stopped.update(failed=len(errors), diverged=int(runs["diverged"].sum()))
            self._error = self._error or next(iter(errors.values()), None)
        return runs

    def _again(self, runs: Runs, blend: Blend, scale: float) -> _Asking[Runs]:
        """The same runs at another scale. Those with the same last term are one, and are simulated once."""
        last = blend.numbers[np.arange(len(runs)), (blend.weights != 0).sum(axis=1) - 1]
        _, distinct, which = np.unique(last, return_index=True, return_inverse=True)
        return (yield from self._simulated(blend[distinct], scale, runs["number"][distinct]))[which]

    def _ordinary(self, count: int) -> Blend:
        return Blend(self._fresh(count)[:, None], np.ones((count, 1)))

    def _fresh(self, count: int) -> Ints:
        """Numbers for new terms, which no other term of any repeat has."""
        self._drawn += count
        return np.arange(self._drawn - count, self._drawn) * self._effort.repeats + self._number


def _height(runs: Runs) -> Floats:
    """The event lies above every level, whatever its guide."""
    return np.where(runs["event"], np.inf, np.minimum(runs["guide"], np.finfo(float).max))


def _is_above(level: float, runs: Runs) -> Bools:
    return _height(runs) > level


def _exceeded(repeat: Repeat, probability: float) -> float:
    """The lowest guide that is exceeded with at most this probability."""
    order = np.argsort(-repeat.runs["guide"], kind="stable")
    beyond = repeat.runs["guide"][order][np.cumsum(repeat.weights[order]) > probability]
    return float(beyond[0]) if len(beyond) else -np.inf


def _level(height: Floats, keep: int) -> float:
    """The highest of the runs that are left behind. Runs that tie stay together, so fewer than `keep` may lie
    above it, or more if they tie at the top. If all runs tie, none does."""
    level = float(np.partition(height, -keep - 1)[-keep - 1])
    if level == height.max() and (level > height.min() or level == np.inf):
        return math.nextafter(level, -math.inf)
    return level
