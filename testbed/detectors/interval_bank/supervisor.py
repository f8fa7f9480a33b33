"""What it means when observers are ruled out: restarts, false data or a change of mode, and the fusion.

    all NO_ATTACK observers out   something is wrong. They restart in every mode, unconfirmed
    and again while unconfirmed,  false data
      or their switching one out
    all POLICY observers out      once false data is declared, they restart unconfirmed; out again, they stop
    all ANY_ATTACK observers out  no constant mode explains the samples. They restart unconfirmed
    and again while unconfirmed,  the false data is not on the model's channels, so nothing is known any more
      or their switching one out

A restart is confirmed as a change of mode when the modes held before it are out, and the others have stood
unchanged for `patience` samples. Without false data the NO_ATTACK observers decide that, and with it the
ANY_ATTACK ones.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from testbed.detectors.interval_bank.learning import forget
from testbed.detectors.interval_bank.observers import ANY_ATTACK, NO_ATTACK, POLICY, RULED_OUT, Observers
from testbed.jit import Bools, Floats, Ints, kernel


class Conclusions(NamedTuple):
    """What has been concluded in each run."""

    held: Bools
    """(runs, 3, modes): the observers that were alive after the last sample."""
    former: Bools
    """(runs, 3, modes): the places of the last ones alive before the latest restart."""
    unconfirmed: Bools
    """(runs, 3)."""
    steady: Ints
    """(runs, 3): the samples since `held` last changed."""
    evidence: Floats
    """(runs,): the largest misfit by which the NO_ATTACK observers were all ruled out, or 0."""
    false_data: Bools
    lost: Bools
    changed: Bools
    new_mode: Ints
    """(runs,): its position once it is named, or -1."""

    @classmethod
    def blank(cls, held: Bools) -> Self:
        runs = len(held)
        restarts = np.zeros((runs, 3), bool), np.zeros((runs, 3), np.int64)
        false_data, lost, changed = np.zeros((3, runs), bool)
        former, evidence = np.zeros_like(held), np.zeros(runs)
        return cls(held, former, *restarts, evidence, false_data, lost, changed, np.full(runs, -1))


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
    observers: Observers, concluded: Conclusions, fused: Fused, channels: bool, learning: bool, patience: int
) -> None:
    alive, misfit = observers.alive, observers.misfit
    held, former, unconfirmed, steady, evidence, false_data, lost, changed, new_mode = concluded
    switching, left, emptied = held.shape[2], np.empty(3, np.bool_), np.empty(3, np.bool_)
    for r in range(len(alive)):
        if lost[r]:
            continue
        for kind in range(3):
            best, same, left[kind] = math.inf, True, False
            for q in range(switching):
                if held[r, kind, q]:
                    best = min(best, misfit[r, kind, q])
                same &= held[r, kind, q] == alive[r, kind, q]
                left[kind] |= alive[r, kind, q]
            emptied[kind] = best < math.inf and not left[kind]
            steady[r, kind] = steady[r, kind] + 1 if same else 0
            fused.misfit[r, kind] = min(best, 1.0)
            if kind == NO_ATTACK and emptied[kind]:
                evidence[r] = max(evidence[r], best)

        explained = alive[r, NO_ATTACK, switching] and alive[r, ANY_ATTACK, switching]
        false_data[r] |= not explained or (emptied[NO_ATTACK] and unconfirmed[r, NO_ATTACK])
        if false_data[r]:
            evidence[r], left[NO_ATTACK] = max(evidence[r], RULED_OUT), False
            alive[r, NO_ATTACK] = False
            lost[r] = not (channels and alive[r, ANY_ATTACK, switching]) or (
                emptied[ANY_ATTACK] and unconfirmed[r, ANY_ATTACK]
            )
        if lost[r]:
            alive[r], fused.believed[r], fused.modes[r] = False, False, True
            fused.lower[r], fused.upper[r] = -math.inf, math.inf
            continue
        emptied[NO_ATTACK] &= not false_data[r]
        emptied[POLICY] = learning and false_data[r] and not left[POLICY] and not unconfirmed[r, POLICY]
        for kind in range(3):
            if emptied[kind]:
                for q in range(switching):
                    former[r, kind, q] = False
                    for other in range(switching):
                        place = observers.place[r, kind, other]
                        former[r, kind, q] |= held[r, kind, other] and place in (q, switching)
                _restart(observers, r, kind)
                left[kind], unconfirmed[r, kind], steady[r, kind] = True, True, 0
            for q in range(switching):
                held[r, kind, q] = alive[r, kind, q]

        if left[POLICY] and steady[r, POLICY] >= patience:
            unconfirmed[r, POLICY] = False
        unmodelled = not left[NO_ATTACK] and (unconfirmed[r, POLICY] or not left[POLICY])
        fused.believed[r, NO_ATTACK], fused.believed[r, POLICY] = left[NO_ATTACK], left[POLICY]
        fused.believed[r, ANY_ATTACK] = unmodelled
        count, some = _fuse(observers, fused, r)

        deciding = ANY_ATTACK if false_data[r] else NO_ATTACK
        watched = POLICY if false_data[r] and not unmodelled else deciding
        if steady[r, watched] >= patience and (false_data[r] or not left[POLICY]):
            for kind in (NO_ATTACK, ANY_ATTACK):
                moved = unconfirmed[r, kind]
                for q in range(switching):
                    moved &= not (former[r, kind, q] and fused.modes[r, q])
                if moved:
                    unconfirmed[r, kind] = False
                    if kind == deciding:
                        changed[r], new_mode[r] = True, -1
            if changed[r] and count == 1 and not unconfirmed[r, deciding]:
                new_mode[r] = some
        if new_mode[r] >= 0 and (unconfirmed[r, deciding] or not fused.modes[r, new_mode[r]]):
            new_mode[r] = -1


@kernel
def _restart(observers: Observers, r: int, kind: int) -> None:
    alive, _, lower, upper, memory, place = observers
    switching, source = alive.shape[2] - 1, NO_ATTACK if kind == NO_ATTACK else ANY_ATTACK
    for q in range(switching):
        alive[r, kind, q], place[r, kind, q] = True, q
        for j in range(lower.shape[3]):
            lower[r, kind, q, j], upper[r, kind, q, j] = (
                lower[r, source, switching, j],
                upper[r, source, switching, j],
            )
        if kind == POLICY:
            forget(memory[r, q])


@kernel
def _fuse(observers: Observers, fused: Fused, r: int) -> tuple[int, int]:
    """The global fusion observer. Returns the number of possible modes, and one of them."""
    alive, _, lowers, uppers, _, _ = observers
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
