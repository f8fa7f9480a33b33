"""The title and key above a plot of a run, set like lines of text. A Matplotlib legend would lay itself out
anew for each question about its size, and again for each format."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform

from testbed.views.figures import lettering
from testbed.views.figures.run.chart import Entry, Pen

SIZE, LINE = 7.0, 0.135
"""Points of a key's letters, and inches from one line to the next."""
_SAMPLE, _BESIDE, _BETWEEN = 0.22, 0.04, 0.13
"""Inches: the length of an entry's line, the space before its label, and that between entries."""


def line_style(pen: Pen) -> dict[str, Any]:
    style: dict[str, Any] = {"color": pen.colour, "linewidth": pen.width, "zorder": pen.layer}
    style["linestyle"] = "none" if not pen.width else (0, pen.dashes) if pen.dashes else "-"
    if pen.marker:
        style |= {"marker": pen.marker, "markersize": pen.size, "markeredgewidth": 0.7 * pen.hollow}
        style["markerfacecolor"] = "white" if pen.hollow else pen.colour
    return style | {"solid_capstyle": "butt"}


class Key:
    """Entries, set flush right within `room` inches. The first line is that of a title `taken` inches wide,
    and `lines` more follow."""

    def __init__(self, entries: Sequence[Entry], room: float, taken: float) -> None:
        self._room, self._rows = room, [list[tuple[Entry, float]]()]
        free = room - taken - 0.05
        for entry in entries:
            lead = _lead(entry)
            parts = lettering.wrapped(lettering.fitted(entry.label, 1.8 * room, SIZE), room - lead, SIZE)
            for part in [replace(entry, label=parts[0]), *map(Entry, parts[1:])]:
                width = _lead(part) + lettering.inches(part.label, SIZE)
                if width + _BETWEEN > free:
                    self._rows.append([])
                    free = room + _BETWEEN
                self._rows[-1].append((part, width))
                free -= width + _BETWEEN
        self.lines = len(self._rows) - 1

    def draw(self, owner: Axes | Figure, origin: Transform) -> None:
        """`origin` measures inches from the left end of the lowest line."""
        figure = owner.figure
        assert figure is not None
        for line, row in enumerate(reversed(self._rows)):
            x, y = self._room + _BETWEEN - sum(width + _BETWEEN for _, width in row), line * LINE
            for entry, width in row:
                for pen in filter(None, [Pen(entry.fill, 6) if entry.fill else None, entry.pen]):
                    style = line_style(pen)
                    style.update(zorder=2, markevery=[1], transform=origin)
                    figure.add_artist(Line2D([x, x + _SAMPLE / 2, x + _SAMPLE], [y + 0.035] * 3, **style))
                owner.text(x + _lead(entry), y, entry.label, size=SIZE, transform=origin)
                x += width + _BETWEEN


def _lead(entry: Entry) -> float:
    return (_SAMPLE + _BESIDE) * bool(entry.pen or entry.fill)
