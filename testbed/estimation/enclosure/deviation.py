"""The middle of all variants, and how far from it the true dynamics can be.

The difference is `channels @ e`, and each entry of e is linear in z for given parameters and mode.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.estimation.dynamics import UncertainAffine
from testbed.estimation.enclosure.spans import basis, difference, distinct
from testbed.jit import Floats, Ints
from testbed.sets.intervals import VAST
from testbed.sets.matrices import product

_MOST_JOINED = 4
"""A sum of up to this many magnitudes is taken corner by corner."""
_DOUBLINGS, _NEGLIGIBLE = 16, 1e-15
"""A geometric series gets 2 to that power terms, and ends at one that is this share of its sum."""


class Sums(NamedTuple):
    """|e_j| is at most the largest entry of `weights @ |rows z|` that belongs to channel j."""

    rows: Floats
    """(rows, z)."""
    weights: Floats
    """(sums, rows), not negative."""
    channel: Ints
    variant: Ints
    """(sums,): whose each sum is. They are sorted by channel, and each channel has at least one."""

    def largest(self, sums: Floats) -> Floats:
        """(channels, ...) from (sums, ...)."""
        return np.maximum.reduceat(sums, np.flatnonzero(np.diff(self.channel, prepend=-1)), axis=0)

    def errors(self, sizes: Floats) -> Floats:
        """(channels, ...) from bounds (rows, ...) on |rows z|, in which `VAST` stands for none."""
        return self.largest(np.tensordot(self.weights, np.minimum(sizes, VAST), 1))

    def closure(self, gains: Floats) -> Floats:
        """(channels, channels): e is at most this times `errors(sizes)`, if it adds `gains @ e` to them."""
        power = self.errors(gains)
        total = np.eye(len(power))
        for _ in range(_DOUBLINGS):
            if not (power > _NEGLIGIBLE * total).any():
                return total * (1 + 1e3 * _NEGLIGIBLE)
            total, power = np.minimum(total + power @ total, VAST), np.minimum(power @ power, VAST)
        return np.where(power @ total > _NEGLIGIBLE * total, VAST, total)


class Deviation(NamedTuple):
    middle: Floats
    """(states, z)."""
    channels: Floats
    """(states, channels)."""
    parts: list[Floats]
    """By variant, (parts, channels, z): e is the first part times z, and up to plus or minus each other."""
    drives: Floats
    """(variants, states, inputs + 1): the part of each variant that is known from (u, 1)."""

    def sums(self, joined: bool) -> Sums:
        """`joined` gives more rows, and tighter bounds on a large set of states."""
        found = [
            (j, variant, rows)
            for j in range(self.channels.shape[1])
            for variant, parts in enumerate(self.parts)
            for rows in _stacks(parts[:, j], joined)
        ]
        if not found:
            nothing = np.zeros(0, dtype=np.int64)
            return Sums(np.zeros((0, self.middle.shape[1])), np.zeros((0, 0)), nothing, nothing)
        channel, variant, stacks = zip(*found, strict=True)
        rows, multiples = distinct(np.vstack(stacks))
        weights = np.add.reduceat(multiples, np.cumsum([0, *map(len, stacks[:-1])]), axis=0)
        return Sums(rows, weights, np.array(channel), np.array(variant))


def deviation(
    each: Sequence[UncertainAffine],
    flows: int,
    center: Floats,
    names: Sequence[str],
    inputs: int,
    *,
    mixed: bool,
    told: bool = False,
) -> Deviation:
    """The middle is that of the first `flows` variants, about the point `center` of z.

    If each step's variant is `told`, what its commands and its value at `center` add is no error.
    """
    n, shift = len(names), np.eye(len(center))
    shift[:, -1] = center  # M @ shift acts on z - center, with the 1 kept
    given = np.r_[len(center) - 1 - 2 * inputs : len(center) - 1 - inputs, -1]
    stacks = [np.array([flow.nominal, *flow.terms.values()]) for flow in each]
    first, unknown = stacks[0][0], np.ones(len(center), dtype=bool)
    unknown[given] = not told
    changes = [difference(stack[0], first) for stack in stacks]
    uncertain = [*(change[:, unknown] for change in changes), *(t for stack in stacks for t in stack[1:])]
    columns = np.hstack([matrix[:, matrix.any(axis=0)] for matrix in uncertain])
    if mixed:
        leading = np.flatnonzero(columns.any(axis=1))
        channels = np.eye(n)[:, leading]
    else:
        channels, leading = basis(columns, names)
    centered = np.array([product(change[leading], shift) for change in changes[:flows]])
    radii = np.array([abs(stack[1:, leading] @ shift).sum(axis=0) for stack in stacks[:flows]])
    step = difference((centered + radii).max(axis=0), (radii - centered).max(axis=0)) / 2
    step[:, -1] = product(step, np.append(-center[:-1], 1.0))
    middle, parts, drives = first + channels @ step, [], []
    for stack, change in zip(stacks, changes, strict=True):
        rest = difference(change[leading], step)
        if told:
            rest[:, given] = 0.0
            rest[:, -1] = -product(rest, center)
        drives.append(((stack[0] - channels @ rest) if told else middle)[:, given])
        parts.append(np.array([rest, *stack[1:, leading]]))
    return Deviation(middle, channels, parts, np.array(drives))


def _stacks(parts: Floats, joined: bool) -> list[Floats]:
    """Stacks of rows, so that the largest sum of magnitudes in a stack bounds the error."""
    rows, multiples = distinct(parts)
    if not (joined and 1 < len(rows) <= _MOST_JOINED):
        return [rows * multiples.sum(axis=0)[:, None] if len(rows) else parts[:1]]
    signs = np.array([(1.0, *rest) for rest in itertools.product((1.0, -1.0), repeat=len(rows) - 1)])
    return list((signs * multiples.sum(axis=0) @ rows)[:, None])
