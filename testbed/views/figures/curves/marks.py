"""What the curves' figures share: a panel for each point, and lines with bars, bounds and a marked point."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures import style
from testbed.views.figures.style import Look
from testbed.views.stored import Stored

_BARS = 3
"""On each curve. Bands would blend where curves overlap, and those of the detectors take turns."""
_LETTERS_PER_INCH = 15
_RIGHT = Path([(0.15, 0), (1, 0), (0.7, 0.2), (1, 0), (0.7, -0.2)], [1, 2, 1, 2, 2])
_UP = Path(np.flip(_RIGHT.vertices, axis=1), _RIGHT.codes)


def panels(
    study: Stored, figure: Figure, kind: str, points: Sequence[int]
) -> Iterator[tuple[Axes, pd.DataFrame]]:
    rows = study.results.kind.curve(study.results, kind, list(points), None)
    rows = rows[rows["detector"].isin(study.detectors)]
    for axes, point in zip(style.multiples(figure, len(points)), points, strict=True):
        if values := study.points[point]["values"]:
            room = int(_LETTERS_PER_INCH * style.panel_width(axes))
            axes.set_title(textwrap.fill(text.shortened(text.assignments(values), 90), room), weight="normal")
        yield axes, rows[rows["point"] == point]


def by_detector(study: Stored, rows: pd.DataFrame) -> Iterator[tuple[Look, dict[str, Any], float]]:
    """Each with its columns, and with its turn, from 0 to 1."""
    columns = {key: rows[key].to_numpy() for key in rows}
    for k, (name, look) in enumerate(style.looks(study.detectors).items()):
        if (own := columns["detector"] == name).any():
            yield (
                look,
                {key: values[own] for key, values in columns.items()},
                (k + 0.5) / len(study.detectors),
            )


def legend(study: Stored, figure: Figure, names: Sequence[str] | None = None, filled: bool = True) -> None:
    fill: dict[str, Any] = {"fillstyle": "full"} if filled else {}
    looks = {
        name: look for name, look in style.looks(study.detectors).items() if names is None or name in names
    }
    style.top_legend(figure, [(Line2D([], [], **look.line | fill), name) for name, look in looks.items()])


def ends(columns: dict[str, Any], key: str) -> Floats:
    """(3, rows): the values, and the ends of their intervals."""
    absent = np.full(len(columns[key]), np.nan)
    return np.array([columns.get(key + end, absent) for end in ("", "_low", "_high")], dtype=float)


def spaced(places: Floats, turn: float) -> Any:
    """The positions of a few among `places` (rows,), at even steps over their range."""
    if not len(known := np.flatnonzero(np.isfinite(places))):
        return known
    low, high = places[known].min(), places[known].max()
    wanted = low + (high - low) * (np.arange(_BARS) + turn) / _BARS
    return np.unique(known[np.abs(places[known] - wanted[:, None]).argmin(axis=1)])


def bars(axes: Axes, look: Look, x: Floats, y: Floats) -> None:
    """Crosses for the points whose `ends` these are. They are one line, which is quick to draw."""
    gap = np.full(x.shape[1], np.nan)
    across, up = (
        np.array(pieces).T.ravel()
        for pieces in ([x[1], x[2], gap, x[0], x[0], gap], [y[0], y[0], gap, y[1], y[2], gap])
    )
    axes.plot(across, up, color=look.colour, linewidth=0.6, scalex=False, scaley=False)


def curve(axes: Axes, look: Look, x: Floats, y: Floats, own: Any, places: Floats, turn: float) -> None:
    """`x` and `y` are `ends`. A point that has only a lower bound has an arrow from there."""
    axes.plot(x[0], y[0], color=look.colour, linestyle=look.dashes)
    at = [np.where(np.isnan(values[0]), values[1], values[0]) for values in (x, y)]
    shown = np.isfinite(at[0] + at[1])
    known = np.isfinite(x[0] + y[0])
    if (bounds := shown & ~known).any():
        joined = bounds | np.append(bounds[1:], False) | np.append(False, bounds[:-1])
        joined &= at[0] >= np.fmax.accumulate(at[0])  # a weaker bound says nothing new
        pale = (np.where(joined, values, np.nan) for values in at)
        axes.plot(*pale, color=look.colour, linestyle=look.dashes, alpha=0.4)
    chosen = own | np.isin(np.arange(len(own)), spaced(np.where(known, places, np.nan), turn))
    chosen |= np.isin(np.arange(len(own)), spaced(np.where(bounds, places, np.nan), turn)[::2])
    chosen &= shown
    bars(
        axes,
        look,
        *(np.vstack([middle, values[1:]])[:, chosen] for middle, values in zip(at, (x, y), strict=True)),
    )
    for values, arrow in ((x, _RIGHT), (y, _UP)):
        if (bound := chosen & np.isnan(values[0])).any():
            pointing: dict[str, Any] = {"marker": arrow, "markersize": 20, "markeredgewidth": 0.6}
            axes.plot(at[0][bound], at[1][bound], **look.dots | pointing, clip_on=False)
    axes.plot(at[0][chosen & ~own], at[1][chosen & ~own], **look.dots, markersize=3, markeredgewidth=0.6)
    filled: dict[str, Any] = {
        "fillstyle": "full",
        "markersize": 5.5,
        "markeredgecolor": "white",
        "markeredgewidth": 0.5,
    }
    axes.plot(at[0][own], at[1][own], **look.dots | filled, zorder=3, clip_on=False)
