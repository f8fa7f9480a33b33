"""A sweep laid out for plotting: one of its axes along x, and a row for each value of the others."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from testbed.jit import Floats
from testbed.views import text
from testbed.views.dimensions import Dimension, unit_of
from testbed.views.figures.lettering import broken
from testbed.views.figures.style import plain_numbers
from testbed.views.stored import Stored

_SLANTED: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}


class Layout:
    """rows    the points of each row, by the values of the other keys. One key has one row
    x       each point's position
    joined  the points that a line may join; the others (names, null, 0 on a log scale) stand alone
    """

    def __init__(self, study: Stored, among: list[Dimension], points: list[dict[str, Any]]) -> None:
        along = max(among, key=_claim_to_x)
        others = [key for dimension in among if dimension is not along for key in dimension.keys]
        self.keys = along.keys
        self.label = ", ".join(text.with_unit(key, unit_of(study, key)) for key in along.keys)
        self._sign = -1 if along.numbers and along.numbers[-1] <= 0 else 1
        self._log = _log_spaced(sorted(self._sign * x for x in along.numbers))
        self._scale = [x for x in along.numbers if self._sign * x > 0 or not self._log]
        on_scale: dict[tuple[Any, ...], float] = {(x,): x for x in self._scale}
        self._apart = self._places([value for value in along.values if value not in on_scale])
        places = on_scale | self._apart
        self.x = {point["point"]: places[along.at(point)] for point in points}
        self.joined = {point["point"] for point in points if along.at(point) in on_scale}
        self._names = dict(zip(map(places.__getitem__, along.values), _names(along.values), strict=True))
        self.columns = sorted(self._names)
        self.row_label = ", ".join(text.with_unit(key, unit_of(study, key)) for key in others)
        self.rows: dict[tuple[Any, ...], list[int]] = {}
        for point in points:
            self.rows.setdefault(tuple(point["values"][key] for key in others), []).append(point["point"])
        rising = all(type(x) in (int, float) for values in self.rows for x in values)
        self.rows = {
            values: sorted(self.rows[values], key=self.x.__getitem__)
            for values in (sorted(self.rows) if rising else self.rows)
        }
        self.row_names = _names(list(self.rows))

    @property
    def categories(self) -> int:
        return 0 if self._scale else len(self._apart)

    def dress(self, axes: Axes, width: float) -> None:
        """Scale, ticks and label for axes that are about `width` inches wide."""
        axes.set_xlabel(broken(text.shortened(self.label, 80), width))
        names = {x: self._names[x] for x in self._apart.values()}
        if not self._scale:
            _name_ticks(axes, names, width)
            axes.set_xlim(-0.6, len(names) - 0.4)
            return
        if self._log:
            if self._sign > 0:
                axes.set_xscale("log")
            else:  # whose linear part lies beyond the axis
                axes.set_xscale("symlog", linthresh=-1e-3 * self.columns[-1])
            plain_numbers(axes.xaxis)
        scale = axes.xaxis.get_transform()
        low, high = scale.transform(np.array([self.columns[0], self.columns[-1]], dtype=float))
        axes.set_xlim(
            *scale.inverted().transform(np.array([low, high]) + (high - low) * np.array([-0.05, 0.05]))
        )
        first, last, most = self._scale[0], self._scale[-1], max(3, int(1.4 * width))
        sign = self._sign if self._log else 1
        near, far = sorted((sign * first, sign * last))
        subs = (1, 2, 5) if self._log and far / near < 10 ** (most / 3) else (1,)
        whole = all(isinstance(x, int) for x in self._scale)
        locator = (
            LogLocator(subs=subs) if self._log else MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole)
        )
        found = sorted(sign * float(f"{x:.12g}") for x in locator.tick_values(near, far))
        found = [x for x in found if first <= x <= last]
        ticks = found[:: math.ceil(len(found) / (most + 1))] if len(found) > 1 else [first, last]
        axes.set_xticks([*ticks, *names], [*_names([(x,) for x in ticks], 8), *names.values()])

    def cells(self, by_point: pd.Series) -> Floats:
        """(rows, columns), with NaN where there is no value."""
        values, column = np.full((len(self.rows), len(self.columns)), np.nan), self.columns.index
        for row, points in zip(values, self.rows.values(), strict=True):
            row[[column(self.x[point]) for point in points]] = by_point.reindex(points)
        return values

    def border(self, x: float) -> float:
        """Between which two `cells` a signed bound on the magnitude lies. It covers a value equal to it."""
        before = sum(place < self._scale[0] for place in self.columns)
        return before + sum(value <= x if x >= 0 else value < x for value in self._scale) - 0.5

    def dress_cells(self, axes: Axes, width: float, height: float, most_rows: int, with_rows: bool) -> None:
        """The same as `dress`, for axes that show `cells`."""
        axes.set_xlabel(broken(text.shortened(self.label, 80), width))
        _name_ticks(axes, {k: self._names[x] for k, x in enumerate(self.columns)}, width)
        rows = range(0, len(self.rows), math.ceil(len(self.rows) / most_rows))[: with_rows * most_rows]
        axes.set_yticks(rows, [self.row_names[k] for k in rows])
        if with_rows:
            axes.set_ylabel(broken(text.shortened(self.row_label, 80), height))

    def _places(self, values: list[tuple[Any, ...]]) -> dict[tuple[Any, ...], float]:
        if not self._scale:
            return {value: float(k) for k, value in enumerate(values)}
        first, last = self._scale[0], self._scale[-1]
        below = [value for value in values if value == (-math.inf,) or (value == (0,) and first > 0)]
        above = sorted((value for value in values if value not in below), key=lambda value: value != (0,))
        shares = {value: -0.25 * k for k, value in enumerate(below, 1)}
        shares |= {value: 1 + 0.25 * k for k, value in enumerate(above, 1)}
        return {
            value: first * (last / first) ** share if self._log else first + (last - first) * share
            for value, share in shares.items()
        }


def _claim_to_x(dimension: Dimension) -> tuple[int, ...]:
    """The attack's magnitude comes first, since guarantees and limits are in its unit."""
    key, numeric = dimension.keys[0], bool(dimension.numbers)
    return numeric, key in ("attack.size", "attack.slope"), key.startswith("attack"), len(dimension.values)


def _names(rows: list[tuple[Any, ...]], least: int = 6) -> list[str]:
    """With as many digits as tell them apart."""
    for digits in range(least, 18):
        names = [", ".join(_word(x, digits) for x in values) for values in rows]
        if len(set(names)) == len(names):
            return [text.shortened(name, 28) for name in names]
    return [text.shortened(", ".join(_word(x, least) for x in values), 28) for values in rows]


def _word(x: Any, digits: int) -> str:
    return "none" if x is None else f"{x:.{digits}g}" if isinstance(x, float) else text.value(x)


def _name_ticks(axes: Axes, names: Mapping[float, str], width: float) -> None:
    ticks = list(names)[:: math.ceil(len(names) / max(2, int(5 * width)))]
    crowded = len(ticks) * max(len(name) + 1 for name in names.values()) > 15 * width
    labels = [text.shortened(names[x], int(12 * width) + 2) for x in ticks]
    axes.set_xticks(ticks, labels, **(_SLANTED if crowded else {}))


def _log_spaced(numbers: list[float]) -> bool:
    """Whether the values span a decade and are spaced more evenly on a logarithmic scale."""
    positive = np.array([x for x in numbers if x > 0], dtype=float)
    if len(positive) < 3 or numbers[0] < 0 or positive[-1] < 10 * positive[0]:
        return False
    linear, logarithmic = np.diff(positive), np.diff(np.log(positive))
    return bool(logarithmic.max() / logarithmic.sum() < linear.max() / linear.sum())
