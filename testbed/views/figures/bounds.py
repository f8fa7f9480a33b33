"""A detector's guarantee and its detection limit, on the axis of a sweep."""

import math
import re
from collections.abc import Iterable
from decimal import ROUND_DOWN, ROUND_UP, Context
from typing import Any

from matplotlib.axes import Axes

from testbed.study.storage.manifest import limits_at
from testbed.views import limits, text
from testbed.views.figures.style import INK, Entries
from testbed.views.figures.sweep import Layout
from testbed.views.guarantees import answers_at, written
from testbed.views.stored import Stored

_GUARANTEE: dict[str, Any] = {"color": INK, "linewidth": 0.7, "linestyle": (0, (4, 2)), "zorder": 1.8}
_STRIP: dict[str, Any] = {"linewidth": 4, "solid_capstyle": "butt"}
_HIDES: dict[str, Any] = _STRIP | {"color": "#b4bbc4"}
_CERTAIN: dict[str, Any] = _STRIP | {"color": INK}
_HEIGHT = -0.115
"""Of the strip, on an axis of shares."""
BOTTOM = -0.18
"""How far down that axis must reach."""


class Bounds:
    """Those at some points of a sweep, for the detector `name`. Only those in the x axis's unit count.

    certain  its signed guarantees
    hiding   its signed limits, each with how it reads
    """

    def __init__(self, study: Stored, layout: Layout, name: str, points: Iterable[int]) -> None:
        self.certain: set[float] = set()
        self.hiding: dict[float, str] = {}
        self._unit = ""
        for point in (point for point in points if point in layout.joined):
            answer = answers_at(study, point).get(name, {})
            if (answer.get("key"),) == layout.keys:
                self.certain.add(answer["sign"] * answer["magnitude"])
                self._unit = answer.get("unit", "")
            limit = limits_at(study.results.manifest, point).get(name, {})
            if (limit.get("key"),) == layout.keys:
                self.hiding[limits.signed(limit)] = limits.size(limit, signs=("≥", "≤"))
                self._unit = limit.get("unit", "")

    @property
    def labels(self) -> list[str]:
        hides = self._brief((self.hiding[x] for x in sorted(self.hiding)), ROUND_DOWN)
        certain = self._brief(map(written, sorted(self.certain)), ROUND_UP)
        return [f"limit {hides}"] * bool(hides) + [f"guarantee {certain}"] * bool(certain)

    def _brief(self, sizes: Iterable[str], rounding: str) -> str:
        """To three digits, on the safe side, and with the unit."""
        rounded = Context(3, rounding).create_decimal
        words = _listed(
            re.sub(r"\d[\d.]*(e[-+]\d+)?", lambda x: text.number(float(rounded(x[0]))), size)
            for size in sizes
        )
        return text.quantity(words, self._unit) if words[-1:].isdigit() else words

    def draw(self, axes: Axes) -> Entries:
        """As a strip below the curve. A guarantee beyond the axis becomes an arrowhead at its end."""
        first, last = axes.get_xlim()
        entries: list[Any] = []
        strips = [(0.0, x, _HIDES, "below the detection limit") for x in self.hiding]
        strips += [(x, math.copysign(math.inf, x), _CERTAIN, "detection guaranteed") for x in self.certain]
        for start, end, style, label in strips:
            low, high = sorted(min(max(x, first), last) for x in (start, end))
            if low < high:
                entries.append((*axes.plot([low, high], [_HEIGHT] * 2, **style), label))
        for x in self.certain:
            if first <= x <= last:
                axes.axvline(x, **_GUARANTEE)
            elif (x > last) == (x > 0):
                end, sign = (last, ">") if x > last else (first, "<")
                head = axes.plot(end, _HEIGHT, sign, color=INK, clip_on=False)
                entries.append((*head, "guarantee, off the axis"))
        return entries


def _listed(sizes: Iterable[str]) -> str:
    """Two that differ only in their sign are written once."""
    found = list(dict.fromkeys(sizes))
    return f"±{found[1]}" if len(found) == 2 and found[0] == f"-{found[1]}" else ", ".join(found)
