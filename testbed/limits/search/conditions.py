"""What makes twins a real pair, as rows with bounds, and how the rows change with each dial."""

from typing import NamedTuple

import numpy as np

from testbed.jit import Bools, Floats, Ints
from testbed.limits.problem import ROUNDING, SLIVER, Problem
from testbed.limits.steered import PROCESS
from testbed.limits.twins import END, Passage, Twins
from testbed.model.claims import claimed_invariants

_MISMATCH = 10.0
"""The excess of twins whose events differ in kind."""
_MISSING = -3
_Part = tuple[Floats, float, bool]
"""Rows with one bound: their values, that bound, and whether it is single."""


class Rows(NamedTuple):
    """Each row asks for |value| <= bound, or for value <= bound if it is `single`. All are in natural scales.

    values  (rows, copies): of a pair, and then of its nudged copies
    series  (rows,): neighbours with the same number follow one quantity through time
    """

    values: Floats
    bound: Floats
    single: Bools
    series: Ints

    def excess(self) -> float:
        """By how much the pair misses its worst row, or 0."""
        value = self.values[:, 0]
        return float((np.where(self.single, value, np.abs(value)) - self.bound).max(initial=0.0))


class Conditions:
    """Two events must fall into one sample. Fixing which one keeps the two runs from moving together, so
    `loose` rows only ask the events to be near each other."""

    def __init__(self, problem: Problem, held: bool) -> None:
        self._problem, self._held, model = problem, held, problem.model
        boxes = claimed_invariants(model)
        self._faces = np.array([np.concatenate([box.upper, -box.lower]) for box in boxes])
        self._watched = np.zeros(self._faces.shape, dtype=bool)
        """The faces that a run has crossed. Most are never reached, or end in a switch."""

    def ways(self, twins: Twins, copies: slice, loose: bool) -> list[Rows]:
        """Of the pairs at `copies`, the first of which has a deadline. If its events fall into different
        samples, they may meet in those of the attack-free run, or else in those of the attacked one."""
        last = self._problem.sample(twins.compared_until(copies.start))
        runs = [copies, slice(copies.start + twins.pairs, copies.stop + twins.pairs)]
        parts = [*self._readings(twins, runs, last), *self._invariants(twins, runs, last)]
        if self._held:
            shares = np.concatenate([twins.choices[PROCESS][side, :last] for side in runs], axis=2)
            parts += [(series.T, 1 - SLIVER, False) for series in shares.transpose(2, 0, 1)]
        samples = [[passage.sample for passage in twins.passages[side.start]] for side in runs]
        leaders = [None] if loose else [1] if samples[0] == samples[1] else [1, 0]
        return [_joined([*parts, *self._events(twins, runs, last, leader)]) for leader in leaders]

    def _readings(self, twins: Twins, runs: list[slice], last: int) -> list[_Part]:
        problem, found = self._problem, list[_Part]()
        a, b = (twins.readings[: last + 1, side] for side in runs)
        counted = np.ones(last + 1, dtype=bool)
        if any(twins.passages):  # a reading that follows the mode jumps where only one run has switched
            seen = [np.array([_counts(own, last) for own in twins.passages[side]]).T for side in runs]
            counted = seen[0][:, 0] == seen[1][:, 0]
            moved = ((seen[0] != seen[0][:, :1]) | (seen[1] != seen[1][:, :1]))[:, :, None]
            a, b = np.where(moved, a[:, :1], a), np.where(moved, b[:, :1], b)
        steps, sent = problem.meeting(a[:, :1], b[:, :1]), problem.sent(last + 1)
        for i, noise in enumerate((1 - SLIVER) * problem.model.sensor_noise.bound):
            kept, reach = counted & sent[:, i], noise + (1 - SLIVER) * problem.quanta[i] / 2
            scale = reach or problem.scales.sensors[i]
            bound = noise / scale or ROUNDING / 4
            if problem.quanta[i]:
                found += [((run[kept, :, i] - steps[kept, :, i]) / scale, 1.0, False) for run in (a, b)]
            else:
                found.append(((a[kept, :, i] - b[kept, :, i]) / (2 * scale), bound, False))
            if problem.rests:
                apart = twins.at_rest[runs[0], i] - twins.at_rest[runs[1], i]
                found.append((apart[None] / (2 * scale), bound, False))
        return found

    def _events(self, twins: Twins, runs: list[slice], last: int, leader: int | None) -> list[_Part]:
        problem, found = self._problem, list[_Part]()
        sides = [twins.passages[side] for side in runs]
        times = np.append(problem.times, problem.times[-1] + problem.model.period)
        missing = Passage(_MISSING, twins.sample + 1, twins.time + problem.model.period / 2, np.nan)
        for j in range(max(sum(p.sample <= last + (p.event == END) for p in side[0]) for side in sides)):
            a, b = ([own[j] if j < len(own) else missing for own in side] for side in sides)
            if len(kinds := {a[0].event, b[0].event} - {_MISSING}) > 1:
                return [*found, (np.full((1, len(a)), 1 + _MISMATCH), 1.0, False)]
            if a[0].sample == b[0].sample == 0:
                continue
            first, second = (
                np.array([[p.time if p.event == side[0].event else side[0].time for p in side]])
                for side in (a, b)
            )
            k = max((b if leader is None else (a, b)[leader])[0].sample, 1)
            middle, half = (times[k] + times[k - 1]) / 2, (times[k] - times[k - 1]) / 2
            stamped = not twins.stepwise and END not in kinds
            stamp = (1 - SLIVER) * problem.model.stamp_noise.bound[0] if stamped else np.inf
            found.append(((first - second) / (2 * half), min(stamp / half, 1.0) or ROUNDING / 4, False))
            if leader is not None and k <= last + (END in kinds):
                found += [((time - middle) / half, 1.0, False) for time in (first, second)]
            elif leader is not None:
                found += [((times[last] - time) / half + 1, 1 - SLIVER, True) for time in (first, second)]
        return found

    def _invariants(self, twins: Twins, runs: list[slice], last: int) -> list[_Part]:
        found, n = [], twins.states.shape[2]
        for side in runs:
            x, modes = twins.states[: last + 1, side], twins.modes[: last + 1, side.start]
            if twins.status.left_at(["invariants"])[side.start] <= self._problem.times[last]:
                sample, crossed = np.nonzero(np.hstack([x[:, 0], -x[:, 0]]) > self._faces[modes])
                self._watched[modes[sample], crossed] = True
            for face in np.flatnonzero(self._watched.any(axis=0)):
                kept, scale = self._watched[modes, face], self._scale(face % n)
                beyond = (1 if face < n else -1) * x[kept, :, face % n] - self._faces[modes[kept], face, None]
                found.append((beyond / scale + 1, 1 + ROUNDING, True))
        return found

    def _scale(self, state: int) -> float:
        """What a sensor would hardly notice, if one reads this state."""
        model, scales = self._problem.model, self._problem.scales
        felt = 0.0 if model.modes[0].readings else np.abs(model.C[:, state] / scales.sensors).max(initial=0.0)
        return float(max(scales.states[state], 1 / felt if felt else 0.0))


def _joined(parts: list[_Part]) -> Rows:
    values, bounds, single = zip(*parts, strict=True)
    counts = [len(part) for part in values]
    return Rows(
        np.concatenate(values), *(np.repeat(each, counts) for each in (bounds, single, range(len(parts))))
    )


def _counts(passages: list[Passage], last: int) -> Ints:
    """(samples,): how many events a run has had."""
    return np.searchsorted([passage.sample for passage in passages], np.arange(last + 1), "right")
