"""The covariances of a batch, kept once for all runs that agree on them."""

import copy
from typing import Self

import numpy as np

from testbed.estimation.kalman import Groups
from testbed.jit import Floats, Ints, kernel

MOST_BYTES = 10**9


def allocated(count: int, states: int) -> Floats:
    """So many covariances. Where runs need their own, a smaller batch is as fast and gives the same rows."""
    if count > max(most := _most(states), 1):
        raise MemoryError(
            f"A Kalman filter of {states} states needs over {MOST_BYTES / 1e9:g} GB for this batch. Runs "
            "cannot share a covariance once they lose different values or switch at different times, nor on "
            f"a nonlinear plant. Set batch={max(most, 1)} or less, which gives the same rows"
        )
    return np.zeros((count, states, states))


def _most(states: int) -> int:
    return MOST_BYTES // (8 * states**2)


class Covariances:
    """Runs start in one group, and groups only ever split. A group's covariance goes through the very
    operations that each of its runs would do alone, so no run depends on the batch.

    group   (runs,): the position of each run's covariance in `P`
    groups  the runs of each group
    leader  (groups,): one run of each group
    """

    def __init__(self, runs: int, states: int) -> None:
        self.group, self.leader = np.zeros(runs, np.int64), np.zeros(min(runs, 1), np.int64)
        self.groups, self._room = Groups.of(self.group), allocated(1, states)

    @property
    def P(self) -> Floats:
        """(groups, states, states)"""
        return self._room[: len(self.leader)]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.group, twin._room = self.group.copy(), self.P.copy()
        return twin

    def split(self, label: Ints, one: Floats, other: Floats) -> None:
        """Part the runs that differ in their label, or in their row of either array."""
        if (before := len(self.leader)) == len(self.group):
            return
        if before == 1 and _alike(label) and _alike(one) and _alike(other):
            return
        P, n = self.P, self._room.shape[1]
        self.leader, parent = _split(self.group, before, label, one, other)
        if (count := len(parent)) > len(self._room):
            # Memory that nothing is written to costs none, so this is done once.
            self._room = allocated(max(count, min(len(self.group), _most(n))), n)
            self._room[:before] = P
        if count > before:
            self.groups = Groups.of(self.group)
        for child in range(before, count):
            self._room[child] = P[parent[child]]


def _alike(rows: Floats | Ints) -> bool:
    return not np.count_nonzero(rows[1:] != rows[:-1])


@kernel
def _split(group: Ints, count: int, label: Ints, one: Floats, other: Floats) -> tuple[Ints, Ints]:
    """Changes `group`. Returns each group's leader, and the group that it came from."""
    leader, sibling, parent = np.full(len(group), -1), np.full(len(group), -1), np.arange(len(group))
    for r in range(len(group)):
        g = group[r]
        while leader[g] >= 0:
            first = leader[g]
            same = label[r] == label[first]
            for j in range(one.shape[1]):
                same &= one[r, j] == one[first, j]
            for j in range(other.shape[1]):
                same &= other[r, j] == other[first, j]
            if same:
                break
            if sibling[g] < 0:
                sibling[g], parent[count] = count, group[r]
                count += 1
            g = sibling[g]
        if leader[g] < 0:
            leader[g] = r
        group[r] = g
    return leader[:count], parent[:count]
