"""Where two traces of the same runs part, and whether by rounding."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from testbed import rounding

_JUMP = 1e4
"""An unstable loop magnifies rounding, but by less than this from one sample to the next."""


class Departure(NamedTuple):
    real: bool
    place: str


def departure(one: pa.Table, other: pa.Table, scales: Mapping[str, float]) -> Departure | None:
    """A difference is rounding if it stays small beside its column's size or its scale, or if it grows from
    the last bits without a jump."""
    if one.column_names != other.column_names:
        return Departure(True, "in their columns")
    found = []
    for run in np.union1d(one["run"], other["run"]):
        pair = [table.filter(table["run"].to_numpy() == run) for table in (one, other)]
        found.append(_of_one_run(pair[0], pair[1], scales))
    return max(filter(None, found), key=lambda each: each.real, default=None)


def _of_one_run(one: pa.Table, other: pa.Table, scales: Mapping[str, float]) -> Departure | None:
    length, columns, limit = min(len(one), len(other)), one.column_names, rounding.DOUBLE
    shares = np.zeros((length, len(columns)))
    for j, name in enumerate(columns):
        a, b = one[name][:length], other[name][:length]
        if pa.types.is_floating(a.type):
            a, b = a.to_numpy(), b.to_numpy()
            shares[:, j] = rounding.relative(a, b, max(rounding.typical(a), scales.get(name, 0.0)))
            if shares[:, j].any() and rounding.in_single_precision(a):
                limit = rounding.SINGLE
        elif not a.equals(b):
            shares[:, j] = [
                np.inf if x != y else 0.0 for x, y in zip(a.to_pylist(), b.to_pylist(), strict=True)
            ]

    def place(level: float) -> str:
        k, j = np.argwhere(shares > level)[0].tolist()
        name = columns[j]
        return f"first in {name} at {one['time'][k].as_py():g} s ({one[name][k]} and {other[name][k]})"

    worst = np.maximum.accumulate(shares.max(axis=1))
    if (beyond := np.flatnonzero(worst > limit)).size:
        path = np.maximum([0.0, *worst[: beyond[0] + 1]], limit / _JUMP / 10)
        if (path[1:] > _JUMP * path[:-1]).any():
            return Departure(True, place(limit))
        return Departure(False, f"{place(0)}, which the loop then magnifies")
    if len(one) != len(other):
        return Departure(True, "in their length")
    return Departure(False, place(0)) if worst.any() else None
