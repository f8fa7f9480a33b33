"""What the refutations mean: restarts, the decision between false data and a change of mode, and fusion.

    all HONEST observers refuted  something is wrong. They restart in every mode, on trial
    and again while on trial,     false data
      or their cover refuted
    all POLICY observers refuted  once false data is declared, they restart on trial; refuted again, they rest
    all FREE observers refuted    no constant mode explains the samples. They restart on trial
    and again while on trial,     the false data is not on the model's channels, so nothing is known any more
      or their cover refuted

A trial ends in a change of mode when the modes held before the restart are out, and the others have stood
unchanged for `patience` samples. Without false data the HONEST trial decides that, and with it the FREE one.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from testbed.detectors.interval_bank.learning import forget
from testbed.detectors.interval_bank.observers import FREE, HONEST, POLICY, REFUTED, Observers
from testbed.jit import Bools, Floats, Ints, kernel


class Record(NamedTuple):
    """What has been concluded in each run."""

    held: Bools
    """(runs, 3, modes): the observers that were alive after the last sample."""
    former: Bools
    """(runs, 3, modes): the last ones alive before the latest restart."""
    on_trial: Bools
    """(runs, 3)."""
    steady: Ints
    """(runs, 3): the samples since `held` last changed."""
    evidence: Floats
    """(runs,): the largest misfit by which the HONEST observers were all refuted, or 0."""
    false_data: Bools
    lost: Bools
    changed: Bools
    new_mode: Ints
    """(runs,): its position once it is named, or -1."""

    @classmethod
    def blank(cls, held: Bools) -> Self:
        runs = len(held)
        trials = np.zeros((runs, 3), bool), np.zeros((runs, 3), np.int64)
        false_data, lost, changed = np.zeros((3, runs), bool)
        former, evidence = np.zeros_like(held), np.zeros(runs)
        return cls(held, former, *trials, evidence, false_data, lost, changed, np.full(runs, -1))


class Fused(NamedTuple):
    """The union of the observers that are believed."""

    believed: Bools
    """(runs, 3): their hypotheses."""
    modes: Bools
    lower: Floats
    """(runs, states + channels)."""
    upper: Floats
    misfit: Floats
    """(runs, 3): that of the best observer of each hypothesis; 1 if none is left."""


@kernel
def supervise(
    observers: Observers, record: Record, fused: Fused, channels: bool, learning: bool, patience: int
) -> None:
    alive, misfit = observers.alive, observers.misfit
    held, former, on_trial, steady, evidence, false_data, lost, changed, new_mode = record
    cover, left, fell = held.shape[2], np.empty(3, np.bool_), np.empty(3, np.bool_)
    for r in range(len(alive)):
        if lost[r]:
            continue
        for kind in range(3):
            best, same, left[kind] = math.inf, True, False
            for q in range(cover):
                if held[r, kind, q]:
                    best = min(best, misfit[r, kind, q])
                same &= held[r, kind, q] == alive[r, kind, q]
                left[kind] |= alive[r, kind, q]
            fell[kind] = best < math.inf and not left[kind]
            steady[r, kind] = steady[r, kind] + 1 if same else 0
            fused.misfit[r, kind] = min(best, 1.0)
            if kind == HONEST and fell[kind]:
                evidence[r] = max(evidence[r], best)

        covered = alive[r, HONEST, cover] and alive[r, FREE, cover]
        false_data[r] |= not covered or (fell[HONEST] and on_trial[r, HONEST])
        if false_data[r]:
            evidence[r], left[HONEST] = max(evidence[r], REFUTED), False
            alive[r, HONEST] = False
            lost[r] = not (channels and alive[r, FREE, cover]) or (fell[FREE] and on_trial[r, FREE])
        if lost[r]:
            alive[r], fused.believed[r], fused.modes[r] = False, False, True
            fused.lower[r], fused.upper[r] = -math.inf, math.inf
            continue
        fell[HONEST] &= not false_data[r]
        fell[POLICY] = learning and false_data[r] and not left[POLICY] and not on_trial[r, POLICY]
        for kind in range(3):
            if fell[kind]:
                _restart(observers, r, kind)
                left[kind], on_trial[r, kind], steady[r, kind] = True, True, 0
            for q in range(cover):
                if fell[kind]:
                    former[r, kind, q] = held[r, kind, q]
                held[r, kind, q] = alive[r, kind, q]

        if left[POLICY] and steady[r, POLICY] >= patience:
            on_trial[r, POLICY] = False
        last_resort = not left[HONEST] and (on_trial[r, POLICY] or not left[POLICY])
        fused.believed[r, HONEST], fused.believed[r, POLICY] = left[HONEST], left[POLICY]
        fused.believed[r, FREE] = last_resort
        count, some = _fuse(observers, fused, r)

        judge = FREE if false_data[r] else HONEST
        witness = POLICY if false_data[r] and not last_resort else judge
        if steady[r, witness] >= patience and (false_data[r] or not left[POLICY]):
            for kind in (HONEST, FREE):
                moved = on_trial[r, kind]
                for q in range(cover):
                    moved &= not (former[r, kind, q] and fused.modes[r, q])
                if moved:
                    on_trial[r, kind] = False
                    if kind == judge:
                        changed[r], new_mode[r] = True, -1
            if changed[r] and count == 1 and not on_trial[r, judge]:
                new_mode[r] = some
        if new_mode[r] >= 0 and (on_trial[r, judge] or not fused.modes[r, new_mode[r]]):
            new_mode[r] = -1


@kernel
def _restart(observers: Observers, r: int, kind: int) -> None:
    alive, _, lower, upper, memory = observers
    cover, source = alive.shape[2] - 1, HONEST if kind == HONEST else FREE
    for q in range(cover):
        alive[r, kind, q] = True
        for j in range(lower.shape[3]):
            lower[r, kind, q, j], upper[r, kind, q, j] = (
                lower[r, source, cover, j],
                upper[r, source, cover, j],
            )
        if kind == POLICY:
            forget(memory[r, q])


@kernel
def _fuse(observers: Observers, fused: Fused, r: int) -> tuple[int, int]:
    """The global fusion observer. Returns the number of possible modes, and one of them."""
    alive, _, lowers, uppers, _ = observers
    believed, modes, lower, upper, _ = fused
    count, some = 0, -1
    for j in range(lower.shape[1]):
        lower[r, j], upper[r, j] = math.inf, -math.inf
    for q in range(modes.shape[1]):
        modes[r, q] = False
        for kind in range(3):
            if believed[r, kind] and alive[r, kind, q]:
                modes[r, q] = True
                for j in range(lower.shape[1]):
                    lower[r, j] = min(lower[r, j], lowers[r, kind, q, j])
                    upper[r, j] = max(upper[r, j], uppers[r, kind, q, j])
        if modes[r, q]:
            count, some = count + 1, q
    return count, some
