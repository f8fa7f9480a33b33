"""Below a sweep's detection rates, a lane for each detector: what can hide, and what is certain."""

import math
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from testbed.study.storage.manifest import Limit, limits_at
from testbed.views import limits, text
from testbed.views.figures import style as figures
from testbed.views.figures.style import FAINT
from testbed.views.figures.sweep import Layout
from testbed.views.guarantees import answers_at, written
from testbed.views.stored import Stored

INCHES = 0.27
"""The height of a lane."""
_BAR: dict[str, Any] = {"linewidth": 4, "solid_capstyle": "butt"}
_HIDES: dict[str, Any] = _BAR | {"color": "#c3c9d1"}
_WIDE = 5.0
"""Inches from which a lane's label has room for words."""


class Lanes:
    """Those of one panel. Only limits and guarantees in the unit of the x axis count.

    certain  by detector, its signed guarantees
    hiding   by detector, its signed limits, each with its label for a wide lane and for a narrow one
    """

    def __init__(self, study: Stored, layout: Layout, points: Iterable[int]) -> None:
        self._looks = figures.looks(study.detectors)
        self.certain: dict[str, set[float]] = {name: set() for name in study.detectors}
        self.hiding: dict[str, set[tuple[float, str, str]]] = {name: set() for name in study.detectors}
        for point in (point for point in points if point in layout.joined):
            for name, answer in answers_at(study.results, study.points[point]).items():
                if (answer.get("key"),) == layout.keys:
                    self.certain[name].add(answer["sign"] * answer["magnitude"])
            for name, limit in limits_at(study.results.manifest, point).items():
                if (limit.get("key"),) == layout.keys:
                    self.hiding[name].add((limits.signed(limit), *_labels(limit)))
        self.names = [name for name in study.detectors if self.certain[name] or self.hiding[name]]

    def draw(self, axes: Axes, pitch: float, width: float) -> dict[str, dict[str, Any]]:
        """Each lane is `pitch` below the last, in the unit of the y axis. Returns the styles of what was
        drawn, by their label in the legend."""
        first, last = axes.get_xlim()
        drawn: dict[str, dict[str, Any]] = {}

        def bar(ends: tuple[float, float], y: float, style: dict[str, Any]) -> None:
            low, high = sorted(min(max(x, first), last) for x in ends)
            axes.hlines(y, low, high, color=style["color"], linewidth=style["linewidth"], zorder=2.5)

        for k, name in enumerate(self.names):
            look, y = self._looks[name], -0.05 - (k + 0.85) * pitch
            axes.hlines(y, first, last, color=FAINT, linewidth=0.4)
            for x, *_ in self.hiding[name]:
                bar((0.0, x), y, _HIDES)
                drawn["can hide"] = _HIDES
            for x in self.certain[name]:
                bar((x, math.copysign(math.inf, x)), y, _BAR | {"color": look.colour})
                drawn["certain"] = _BAR | {"color": figures.INK}
                if first <= x <= last:
                    line = {"color": look.colour, "linewidth": 0.7, "linestyle": look.dashes, "zorder": 1.5}
                    axes.vlines(x, -0.05, 1.04, **line)  # it ends above the lanes' labels
            axes.annotate(
                self._label(name, width),
                (0, y),
                xycoords=axes.get_yaxis_transform(),
                xytext=(3, 4.5),
                textcoords="offset points",
                size=7,
                color=figures.for_text(look.colour),
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.4, "alpha": 0.8},
                in_layout=False,
            )
        if self.names and width < _WIDE:
            drawn["lanes read: limit | guarantee"] = {"linestyle": "none"}
            if any(short.endswith("+") for own in self.hiding.values() for *_, short in own):
                drawn["+: the largest found"] = {"linestyle": "none"}
        return drawn

    def _label(self, name: str, width: float) -> str:
        wide = width >= _WIDE
        hides = _listed(long if wide else short for _, long, short in sorted(self.hiding[name]))
        certain = _listed(map(written, sorted(self.certain[name])))
        if not wide:
            return (
                f"{text.shortened(name, int(7 * width))}: {hides or text.ABSENT} | {certain or text.ABSENT}"
            )
        parts = [f"limit {hides}"] * bool(hides) + [f"guarantee {certain}" if certain else "no guarantee"]
        return f"{text.shortened(name, 30)}: {'; '.join(parts)}"


def _labels(limit: Limit) -> tuple[str, str]:
    """A limit that is only the largest found is a lower bound."""
    x, until = limits.signed(limit), f"until {text.seconds(limit['deadline'])}"
    if limit.get("ceiling"):
        return f"beyond the search's ceiling {until}", limits.ALL_TRIED
    return f"{limits.cell(x, '', limit['exact']).text} {until}", limits.written(x) + "+" * (
        not limit["exact"]
    )


def _listed(sizes: Iterable[str]) -> str:
    """In rising order. Two that differ only in their sign are written once."""
    found = list(dict.fromkeys(sizes))
    return f"±{found[1]}" if len(found) == 2 and found[0] == f"-{found[1]}" else ", ".join(found)
