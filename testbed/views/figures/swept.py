"""A measure over a sweep, with a panel for each detector: a curve for one key, and a heat map for more."""

import math
import textwrap
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from testbed.jit import Bools, Floats
from testbed.views import text
from testbed.views.figures import heat, lettering
from testbed.views.figures import style as figures
from testbed.views.figures.bounds import BOTTOM, Bounds
from testbed.views.figures.style import ATTACK, INK, Look, Picture
from testbed.views.figures.sweep import Layout
from testbed.views.stored import Stored

_HARM: dict[str, Any] = {"color": ATTACK, "linestyle": (0, (1, 1.2)), "linewidth": 1.1, "zorder": 1.9}
_BORDER: dict[str, Any] = {"color": INK, "linestyle": "none", "markeredgewidth": 0.7}
_CERTAIN: dict[str, Any] = _BORDER | {"marker": "D", "markerfacecolor": "white", "markersize": 4}
_HIDING: dict[str, Any] = _BORDER | {"marker": "o", "markerfacecolor": "#e69f00", "markersize": 4.5}
_FEW: dict[str, Any] = _BORDER | {"marker": "o", "markerfacecolor": "white", "markersize": 3}
_MOST_ROWS = 16
"""Of a heat map that has room for the numbers and the name of each."""


@dataclass(frozen=True)
class Measure:
    """What is drawn.

    panels    by title, a table by point with a value and the ends of its interval. If it has the column
              `hollow`, that says which markers are not filled
    interval  what the interval is
    harm      by point, the same measure of the harm, under the name `harm_label`
    hollow    what a marker that is not filled means
    share     whether it runs from 0 to 1. Otherwise it is a time
    bounded   whether guarantees and limits belong into it
    """

    label: str
    panels: dict[str, pd.DataFrame]
    interval: str = "95% interval"
    harm: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    harm_label: str = ""
    hollow: str = ""
    share: bool = True
    bounded: bool = False


def picture(study: Stored, name: str, caption: str, measure: Measure, layout: Layout) -> Picture:
    """`caption` says what the measure is."""
    if len(layout.rows) > 1:
        caption += f", by {layout.label} and {layout.row_label}. An empty cell or a dash has no value."
        return Picture(name, caption, partial(_draw_maps, study, measure, layout))
    return Picture(name, f"{caption}, against {layout.label}.", partial(_draw_curves, study, measure, layout))


def _draw_curves(study: Stored, measure: Measure, layout: Layout, figure: Figure) -> None:
    (points,), count = layout.rows.values(), len(measure.panels)
    columns = 2 if layout.categories > 6 else 3 if count in (5, 6, 9) and not figures.narrow(figure) else 4
    grid = figures.multiples(figure, count, columns, spare=-0.3 * (count > 3))
    width, looks = figures.panel_width(grid[0]), figures.looks(study.detectors)
    harm = measure.harm.reindex(points)
    bounds = {name: Bounds(study, layout, name, points * measure.bounded) for name in measure.panels}
    entries: list[Any] = []
    for axes, (name, values) in zip(grid, measure.panels.items(), strict=True):
        look = looks.get(name, Look.numbered(0))
        entries += _draw_series(axes, measure, layout, values.reindex(points), look)
        if harm.notna().any():
            entries.append((_draw_harm(axes, layout, harm), measure.harm_label))
        layout.dress(axes, width)
        entries += bounds[name].draw(axes)
        if measure.share:
            figures.share_axis(axes, measure.label)
            axes.set_yticks([0, 0.5, 1])
            axes.set_ylim(bottom=BOTTOM if any(own.labels for own in bounds.values()) else None)
        else:
            _time_axis(axes, measure)
    _head(grid, {name: own.labels for name, own in bounds.items()}, width)
    _only_outer_labels(grid)
    if entries:
        figures.top_legend(figure, [(handle, label) for label, handle in {b: a for a, b in entries}.items()])


def _draw_series(axes: Axes, measure: Measure, layout: Layout, values: pd.DataFrame, look: Look) -> list[Any]:
    """Returns the legend's entries."""
    x, joined = np.array([layout.x[point] for point in values.index]), values.index.isin(layout.joined)
    value, low, high = values.iloc[:, :3].to_numpy(dtype=float).T
    hollow = values.reindex(columns=["hollow"])["hollow"].eq(True).to_numpy()
    axes.plot(x[joined], value[joined], color=look.colour)
    axes.fill_between(x[joined], low[joined], high[joined], color=look.colour, alpha=0.22, linewidth=0)
    alone = _alone(layout, values.iloc[:, 0])
    axes.vlines(x[alone], low[alone], high[alone], color=look.colour, alpha=0.35, linewidth=4)
    marked = alone | hollow | (np.arange(len(x)) % max(1, len(x) // 15) == 0)
    for chosen, fill in ((marked & ~hollow, look.colour), (hollow, "white")):
        axes.plot(
            x[chosen], value[chosen], look.marker, color=look.colour, markerfacecolor=fill, markersize=3.5
        )
    if np.isnan(value).all():
        axes.text(0.5, 0.5, "no value", transform=axes.transAxes, ha="center", backgroundcolor="white")
    entries: list[Any] = [(Patch(color=INK, alpha=0.2, linewidth=0), measure.interval)] * bool(
        (low < high).any()
    )
    ring = Line2D([], [], color=INK, marker="o", markerfacecolor="white", linestyle="none")
    return entries + [(ring, measure.hollow)] * bool((hollow & ~np.isnan(value)).any())


def _draw_harm(axes: Axes, layout: Layout, harm: pd.Series) -> Line2D:
    """Returns its sign in the legend."""
    x, alone = np.array([layout.x[point] for point in harm.index]), _alone(layout, harm)
    (line,) = axes.plot(x, harm.mask(alone), **_HARM)
    (marks,) = axes.plot(x[alone] + 0.25 * bool(layout.categories), harm[alone], "x", color=ATTACK)
    return line if harm[~alone].count() else marks


def _alone(layout: Layout, by_point: pd.Series) -> Bools:
    """Which values have no neighbour that a line or a band could reach."""
    joined = by_point.index.isin(layout.joined)
    known = np.pad(joined & by_point.notna(), 1)
    return ~joined | ~(known[:-2] | known[2:])


def _range(measure: Measure, columns: int) -> tuple[float, float]:
    """The least positive and the largest of the harm and the panels' first columns."""
    parts = [own.iloc[:, :columns].to_numpy(float).ravel() for own in measure.panels.values()]
    values = np.concatenate([*parts, measure.harm.to_numpy(float)])
    positive = values[values > 0]
    return (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)


def _time_axis(axes: Axes, measure: Measure) -> None:
    least, most = _range(measure, 1)[0], _range(measure, 3)[1]
    if most > 50 * least:
        unit = 10 ** math.floor(math.log10(least))
        axes.set_yscale("symlog", linthresh=unit, linscale=0.6)
        axes.set_ylim(-0.15 * unit, 1.5 * most)
        figures.plain_numbers(axes.yaxis)
    else:
        axes.set_ylim(-0.05 * most, 1.07 * most)
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid(axis="y")
    if (spec := axes.get_subplotspec()) is None or spec.is_first_col():
        axes.set_ylabel(measure.label)


def _head(grid: list[Axes], labels: dict[str, list[str]], width: float) -> None:
    """Each panel's name, and below it its labels. They stand above the axes, where no curve is."""
    room = int(16 * width)
    lines = {
        name: [", ".join(own)] * bool(own)
        if len(", ".join(own)) <= room
        else [line for label in own for line in textwrap.wrap(label, room)]
        for name, own in labels.items()
    }
    most = max(map(len, lines.values()))
    for axes, (name, own) in zip(grid, lines.items(), strict=True):
        axes.set_title(text.shortened(name, int(13 * width)), pad=4 + 8.6 * most)
        if own:
            place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
            axes.annotate("\n".join(own), (0, 1), (0, 2), **place, size=7, va="bottom")


def _only_outer_labels(grid: list[Axes]) -> None:
    """An axis's name stands only below the last panel of each column."""
    spec = grid[0].get_subplotspec()
    for axes in grid[: -(spec.get_gridspec().ncols if spec else 1)]:
        axes.set_xlabel("")


def _draw_maps(study: Stored, measure: Measure, layout: Layout, figure: Figure) -> None:
    panels = {name: own.iloc[:, 0] for name, own in measure.panels.items()}
    titles = list(panels)
    if measure.harm.notna().any():
        titles.append(measure.harm_label)
    columns = 1 if figures.narrow(figure) else 3 if len(titles) > 2 and len(layout.columns) <= 6 else 2
    columns = min(2 if len(titles) == 4 else columns, columns, len(titles))
    rows = len(layout.rows)
    longest = max(lettering.inches(piece, 8) for piece in lettering.pieces(layout.row_label))
    height = max(0.7, (heat.ROW + 0.05 * (rows < 8)) * min(rows, _MOST_ROWS), min(longest, 1.6))
    heights = [height] * math.ceil(len(titles) / columns)
    grid = list(figures.grid(figure, heights, columns).flat)
    for unused in grid[len(titles) :]:
        unused.remove()
    grid, norm = grid[: len(titles)], _norm(measure)
    width = figures.panel_width(grid[0]) - (0.6 + 0.06 * max(map(len, layout.row_names))) / columns
    entries: dict[str, Any] = {}
    for k, (axes, by_point) in enumerate(zip(grid, [*panels.values(), measure.harm], strict=False)):
        values = layout.cells(by_point)
        mesh = heat.shade(axes, values, norm)
        if rows <= _MOST_ROWS:
            heat.label(axes, values, norm, partial(_written, measure, values), width)
        layout.dress_cells(axes, width, height, _MOST_ROWS, with_rows=k % columns == 0)
        if k < len(panels) and "hollow" in (own := measure.panels[titles[k]]):
            y, x = np.nonzero((layout.cells(own["hollow"].astype(float)) == 1) & ~np.isnan(values))
            if len(x):
                axes.plot(x + 0.38, y + 0.28, **_FEW, scalex=False, scaley=False)
                entries[measure.hollow] = _FEW
        if measure.bounded and k < len(panels):
            entries |= _draw_borders(axes, study, layout, titles[k])
    _head(grid, {title: [] for title in titles}, width)
    _only_outer_labels(grid)
    bar = figure.colorbar(mesh, grid[columns - 1].inset_axes((1 + 0.08 / width, 0, 0.08 / width, 1)))
    if bar.solids:
        bar.solids.set(rasterized=False, edgecolor="face")
    bar.set_label("share of runs" if measure.share and len(titles) > len(panels) else measure.label)
    bar.ax.spines[:].set_visible(False)
    if measure.share:
        bar.ax.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        figures.plain_numbers(bar.ax.yaxis)
    if entries:
        figures.top_legend(figure, [(Line2D([], [], **style), label) for label, style in entries.items()])


def _norm(measure: Measure) -> Normalize:
    least, most = (1.0, 1.0) if measure.share else _range(measure, 1)
    unit = 10 ** math.floor(math.log10(least))
    return SymLogNorm(unit, vmin=0, vmax=most) if most > 50 * least else Normalize(0, most)


def _written(measure: Measure, values: Floats, row: int, column: int) -> str:
    if np.isnan(value := values[row, column]):
        return text.ABSENT
    return heat.whole_percent(value) if measure.share else text.number(value, 3)


def _draw_borders(axes: Axes, study: Stored, layout: Layout, name: str) -> dict[str, dict[str, Any]]:
    """Each row's guarantee and limit, on the border of the two cells that it lies between."""
    bounds = [Bounds(study, layout, name, points) for points in layout.rows.values()]
    drawn = {}
    for label, style, sizes, shift in (
        ("detection limit", _HIDING, [set(own.hiding) for own in bounds], 0.24),
        ("guarantee", _CERTAIN, [own.certain for own in bounds], -0.24),
    ):
        if marks := [(layout.border(x), y + shift) for y, own in enumerate(sizes) for x in own]:
            axes.plot(*np.transpose(marks), **style, clip_on=False)
            drawn[label] = style
    axes.set_xlim(-0.5, len(layout.columns) - 0.5)
    return drawn
