"""A sweep laid out for plotting: one of its axes along x, and a panel for each value of the others."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from testbed.views import text
from testbed.views.dimensions import Dimension, unit_of
from testbed.views.figures.style import plain_numbers
from testbed.views.stored import Stored
from testbed.views.text import spread

_SLANTED: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}


class Layout:
    """panels  the points of each panel, by the panel's title
    x       each point's position
    joined  the points that a line may join; the others (names, null, 0 on a log scale) stand alone
    """

    def __init__(self, study: Stored, among: list[Dimension], points: list[dict[str, Any]]) -> None:
        along = max(among, key=lambda d: (bool(d.numbers), d.keys[0].startswith("attack"), len(d.values)))
        others = [key for dimension in among if dimension is not along for key in dimension.keys]
        self.keys = along.keys
        self.label = ", ".join(text.with_unit(key, unit_of(study, key)) for key in along.keys)
        self._log = _log_spaced(along.numbers)
        self._scale = [x for x in along.numbers if x > 0 or not self._log]
        on_scale: dict[tuple[Any, ...], float] = {(x,): x for x in self._scale}
        self._apart = self._places([value for value in along.values if value not in on_scale])
        places = on_scale | self._apart
        self.x = {point["point"]: places[along.at(point)] for point in points}
        self.joined = {point["point"] for point in points if along.at(point) in on_scale}
        self.panels: dict[str, list[int]] = {}
        for point in sorted(points, key=lambda point: self.x[point["point"]]):
            title = text.assignments({key: point["values"][key] for key in others})
            self.panels.setdefault(title, []).append(point["point"])
        self.panels = dict(sorted(self.panels.items(), key=lambda panel: min(panel[1])))

    @property
    def categories(self) -> int:
        return 0 if self._scale else len(self._apart)

    def dress(self, axes: Axes, width: float) -> None:
        """Scale, ticks and label for axes that are about `width` inches wide."""
        axes.set_xlabel(text.shortened(self.label, int(15 * width)))
        names = {x: text.shortened(", ".join(map(text.value, key)), 28) for key, x in self._apart.items()}
        if not self._scale:
            ticks = spread(list(names), int(4 * width))
            crowded = len(ticks) * max(len(name) + 2 for name in names.values()) > 14 * width
            slant = _SLANTED if crowded else {}
            axes.set_xticks(ticks, [names[x] for x in ticks], **slant)
            axes.set_xlim(-0.6, len(names) - 0.4)
            return
        if self._log:
            axes.set_xscale("log")
            plain_numbers(axes.xaxis)
        first, last, most = self._scale[0], self._scale[-1], max(3, int(1.4 * width))
        subs = (1, 2, 5) if self._log and last / first < 10 ** (most / 3) else (1,)
        whole = all(isinstance(x, int) for x in self._scale)
        locator = (
            LogLocator(subs=subs) if self._log else MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole)
        )
        found = [float(f"{x:.12g}") for x in locator.tick_values(first, last)]
        found = [x for x in found if first <= x <= last]
        ticks = found[:: math.ceil(len(found) / (most + 1))] if len(found) > 1 else [first, last]
        axes.set_xticks([*ticks, *names], [*(f"{x:.8g}" for x in ticks), *names.values()])

    def _places(self, values: list[tuple[Any, ...]]) -> dict[tuple[Any, ...], float]:
        if not self._scale:
            return {value: float(k) for k, value in enumerate(values)}
        first, last = self._scale[0], self._scale[-1]
        below = [value for value in values if value in ((0,), (-math.inf,))]
        above = [value for value in values if value not in below]
        shares = {value: -0.25 * k for k, value in enumerate(below, 1)}
        shares |= {value: 1 + 0.25 * k for k, value in enumerate(above, 1)}
        return {
            value: first * (last / first) ** share if self._log else first + (last - first) * share
            for value, share in shares.items()
        }


def _log_spaced(numbers: list[float]) -> bool:
    """Whether the values span a decade and are spaced more evenly on a logarithmic scale."""
    positive = np.array([x for x in numbers if x > 0], dtype=float)
    if len(positive) < 3 or numbers[0] < 0 or positive[-1] < 10 * positive[0]:
        return False
    linear, logarithmic = np.diff(positive), np.diff(np.log(positive))
    return bool(logarithmic.max() / logarithmic.sum() < linear.max() / linear.sum())
