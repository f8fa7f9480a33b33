"""Ticks that are cheap to draw, and labels that need no offset or factor beside the axis."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, Locator


class RoundTicks(Locator):
    """About `most` multiples of 1, 2 or 5 times a power of ten, and at least two. Matplotlib's own locators
    also give ticks outside the axis, and each tick is five artists. `limits` hold until there is an axis."""

    def __init__(self, most: int, limits: tuple[float, float] = (0.0, 1.0)) -> None:
        self._most, self._limits = most, limits

    def __call__(self) -> list[float]:
        return self.tick_values(*(self._limits if self.axis is None else self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        low, high = sorted((float(vmin), float(vmax)))
        if not 0 < high - low < math.inf:
            return [low]
        power = math.floor(math.log10(high - low))
        found: list[float] = []
        for step in (float(f"{digit}e{power - k}") for k in range(3) for digit in (5, 2, 1)):
            multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
            if len(multiples) > self._most + 1 and len(found) > 1:
                break
            found = [float(f"{k * step:.15g}") for k in multiples]
        return found


class PlainNumbers(Formatter):
    """With `digits` digits, or as many more as tell the ticks apart."""

    def __init__(self, digits: int = 6) -> None:
        self._digits = digits

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        digits, gaps = self._digits, np.abs(np.diff(values))
        if digits > 3 and len(gaps) and gaps.min() > 0:
            needed = math.floor(math.log10(max(map(abs, values)))) - math.floor(math.log10(1.5 * gaps.min()))
            digits = max(digits, needed + 1)
        whole = (f"{x:.0f}" if 1e3 <= abs(x) < 1e5 and digits <= 3 else f"{x:.{digits}g}" for x in values)
        return [
            label.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "\N{MINUS SIGN}")
            for label in whole
        ]


def dated(origin: str, begin: float, end: float, most: int) -> tuple[list[float], list[str], str]:
    """For an axis in seconds since the date `origin`: its ticks, their labels, and the axis's label."""
    from matplotlib import dates

    start = datetime.fromisoformat(origin).replace(tzinfo=None)
    first, last = (start + timedelta(seconds=t) for t in (begin, end))
    locator: Any = dates.AutoDateLocator("UTC", minticks=2, maxticks=max(most, 4) + 1)
    locator.create_dummy_axis()
    locator.axis.set_view_interval(*(ends := dates.date2num([first, last])))
    days = [day for day in locator() if ends[0] <= day <= ends[1]]
    days = days[:: math.ceil(len(days) / (most + 1)) or 1]
    labels = dates.ConciseDateFormatter(locator, "UTC").format_ticks(days) if days else []
    seconds = [float(day - dates.date2num(start)) * 86_400 for day in days]
    return seconds, labels, f"time, from {max(first, start):%Y-%m-%d %H:%M}"
