"""A chart as a Matplotlib figure, laid out in inches from the widths of its words."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator
from matplotlib.transforms import Affine2D, ScaledTranslation, Transform

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures import lettering
from testbed.views.figures import style as figures
from testbed.views.figures.run.chart import Band, Chart, Curve, Entry, Plot, Shade
from testbed.views.figures.run.curves import BUCKETS, spans, thinned, visible
from testbed.views.figures.run.keys import LINE, SIZE, Key, line_style
from testbed.views.figures.run.ranges import BEYOND
from testbed.views.figures.ticks import PlainNumbers, RoundTicks, dated

_EDGE, _RIGHT, _ABOVE_TITLE, _BELOW_KEY, _X_AXIS = 0.04, 0.12, 0.19, 0.055, 0.34
"""Inches."""
_PAGE, _HEAD, _LOWEST = 8.2, 0.32, 0.55
"""Inches: what a page leaves for the plots, what a title and key usually take, and the lowest curves."""
_TITLE, _HEADING, _TICK = 8.0, 9.0, 7.5
"""Points."""


def draw_chart(chart: Chart, figure: Figure) -> None:
    """Each plot has its title and key above it. The figure is as high as they need."""
    width, narrow = figure.get_figwidth(), figures.narrow(figure)
    chart = _on_one_page(chart)
    ticks = [_y_ticks(plot) for plot in chart.plots]
    labels = [label for locator, formatter in ticks for label in formatter.format_ticks(locator())]
    left = _EDGE + 0.1 + max((lettering.inches(label, _TICK) for label in labels), default=0.1)
    room = width - left - _RIGHT
    heading = lettering.wrapped(text.shortened(chart.title, 110), room, _HEADING, bold=True)
    key = Key(chart.key, room, lettering.inches(heading[-1], _HEADING, bold=True))
    from_top = _from_corner(figure, figure.transFigure)
    depth = 0.0
    for line in heading:
        depth += 0.16
        figure.text(left, -depth, line, size=_HEADING, weight="bold", transform=from_top)
    depth += key.lines * LINE + 0.02 * bool(key.lines)
    key.draw(figure, Affine2D().translate(left, -depth) + from_top)
    depth += 0.03
    placed: list[tuple[Axes, float, float]] = []
    for plot, (locator, formatter) in zip(chart.plots, ticks, strict=True):
        timed = next((axes for axes, *_ in placed if axes.get_label() == "time"), None)
        axes = figure.add_axes((0, 0, 1, 1), label=plot.x_label or "time", sharex=timed, autoscale_on=False)
        if plot.linear:
            axes.set_yscale("symlog", linthresh=plot.linear[0], linscale=plot.linear[1])
        axes.yaxis.set(major_locator=locator, major_formatter=formatter, minor_locator=FixedLocator([]))
        axes.yaxis.set_label_coords(-left / room, 0.5)  # or each drawing measures the ticks' labels for it
        axes.set_ylim(plot.limits)
        if timed is None:
            _x_axis(axes, chart, plot, room)
        _draw_plot(axes, chart, plot, room)
        unplaced = _label_levels(axes, plot, chart, room)
        title = lettering.fitted(plot.title, room, _TITLE, bold=True)
        key = Key([*plot.key, *unplaced], room, lettering.inches(title, _TITLE, bold=True))
        rise = _BELOW_KEY + key.lines * LINE + 0.01 * bool(key.lines)
        axes.set_title(title, color=figures.for_text(plot.colour), pad=72 * rise)
        key.draw(axes, Affine2D().translate(0, _BELOW_KEY) + _from_corner(figure, axes.transAxes))
        depth += _ABOVE_TITLE - 0.02 * narrow + rise + plot.height
        placed.append((axes, depth, plot.height))
        axes.xaxis.set_visible(labelled := plot.x_label is not None or plot is chart.plots[-1])
        if labelled:
            axes.set_xlabel(lettering.fitted(plot.x_label or _time_label(chart), room, _TITLE))
            axes.xaxis.set_label_coords(0.5, -0.2 / plot.height)
            depth += _X_AXIS
    for line in (line for remark in chart.remarks for line in lettering.wrapped(remark, room, SIZE)):
        depth += LINE
        figure.text(left, 0.02 - depth, line, size=SIZE, color=figures.FAINT, transform=from_top)
    figure.set_figheight(total := depth + _EDGE)
    for axes, bottom, height in placed:
        axes.set_position((left / width, 1 - bottom / total, room / width, height / total))


def _on_one_page(chart: Chart) -> Chart:
    """The higher plots give up some height for that, as far as they stay legible."""
    spare = [0.0 if plot.lanes else max(plot.height - _LOWEST, 0.0) for plot in chart.plots]
    excess = sum(plot.height + _HEAD for plot in chart.plots) - _PAGE
    share = min(max(excess, 0.0) / (sum(spare) or 1.0), 1.0)
    heights = (plot.height - share * inches for plot, inches in zip(chart.plots, spare, strict=True))
    return replace(chart, plots=[replace(plot, height=next(heights)) for plot in chart.plots])


def _from_corner(figure: Figure, box: Any) -> Transform:
    """Inches from the upper left corner of a figure or of axes, given as its transform."""
    return figure.dpi_scale_trans + ScaledTranslation(0, 1, box)


def _y_ticks(plot: Plot) -> tuple[Any, Any]:
    if plot.lanes is not None and plot.ticks is not None:
        return FixedLocator(plot.ticks), FixedFormatter([plot.lanes[int(k)][0] for k in plot.ticks])
    if plot.ticks is not None:
        return FixedLocator(sorted(plot.ticks)), PlainNumbers(3)
    return RoundTicks(max(2, int(plot.height / 0.2)), plot.limits), PlainNumbers()


def _time_label(chart: Chart) -> str:
    return "time (s)" if chart.origin is None else dated(chart.origin, chart.begin, chart.end, 2)[2]


def _x_axis(axes: Axes, chart: Chart, plot: Plot, room: float) -> None:
    """A label at the right end must fit into the margin."""
    low, high = plot.x_limits if plot.x_label else (chart.begin, chart.end)
    axes.set_xlim(low, high)
    if chart.origin is None or plot.x_label:
        most = int(room / 0.5)
        while True:
            places = (locator := RoundTicks(most, (low, high)))()
            labels = PlainNumbers().format_ticks(places)
            if most < 3 or len(places) * (max(lettering.inches(x, _TICK) for x in labels) + 0.15) < room:
                break
            most -= 1
        axes.xaxis.set(major_locator=locator, major_formatter=PlainNumbers())
    else:
        places, labels, _ = dated(chart.origin, low, high, int(room / 0.7))
        axes.xaxis.set(major_locator=FixedLocator(places), major_formatter=FixedFormatter(labels))
    if (
        places
        and lettering.inches(labels[-1], _TICK) / 2
        > (high - places[-1]) / (high - low) * room + _RIGHT - 0.02
    ):
        axes.xaxis.set(major_locator=FixedLocator(places[:-1]), major_formatter=FixedFormatter(labels[:-1]))


def _draw_plot(axes: Axes, chart: Chart, plot: Plot, room: float) -> None:
    timed, across = plot.x_label is None, axes.get_xaxis_transform()
    for k, shade in enumerate([*chart.shades, *plot.shades] if timed else []):
        _draw_shade(axes, chart, plot, shade, 0.1 + k / 1000)
    if timed:
        grid = [[(t, 0), (t, 1)] for t in axes.xaxis.get_majorticklocs()]
        lines = LineCollection(grid, colors="#000", alpha=0.08, linewidths=0.5, transform=across, zorder=0.9)
        axes.add_collection(lines, autolim=False)
    for k, curve in enumerate(plot.curves):
        _draw_curve(axes, plot, curve, (k + 0.5) / len(plot.curves), room)
    for band in plot.bands:
        _draw_band(axes, plot, band)
    for level in plot.levels:
        style = line_style(level.pen) | {"transform": axes.get_yaxis_transform(), "label": level.label}
        _add(axes, [0, 1], [level.y] * 2, style)
    for moment in [*chart.moments, *plot.moments] if timed else []:
        if chart.begin <= moment.time <= chart.end:
            style = line_style(moment.pen) | {"transform": across, "clip_on": not moment.pen.marker}
            heights = [1 - 0.042 / plot.height] if moment.pen.marker else [0, 1]
            _add(axes, [moment.time] * len(heights), heights, style)
    for side, stretches in _beyond(chart, plot) if timed else []:
        x = np.column_stack([stretches, np.full(len(stretches), np.nan)]).ravel()
        style = line_style(replace(BEYOND, width=2 * BEYOND.width, layer=5))  # half of it is clipped
        _add(axes, x, np.full(len(x), side), style | {"transform": across})


def _add(axes: Axes, x: Any, y: Any, style: dict[str, Any]) -> None:
    """Cheaper than `plot`, since the limits are known."""
    axes.add_artist(Line2D(x, y, **style))


def _bounded(values: Floats, limits: tuple[float, float], reach: float = 1e4) -> Floats:
    """Far enough out not to bend a line, and near enough for a renderer's numbers."""
    low, high = limits
    return values.clip(low - reach * (high - low), high + reach * (high - low))


def _draw_curve(axes: Axes, plot: Plot, curve: Curve, turn: float, room: float) -> None:
    """A line breaks at gaps, and shows a value between two gaps as a dot. Its markers, if it has any, are few
    and shifted by `turn`."""
    x, y = curve.time if curve.x is None else _bounded(curve.x, plot.x_limits), _bounded(curve.y, plot.limits)
    if curve.shape == "dots":
        x, y = x[present := np.isfinite(x + y)], y[present]
    kept = thinned(y) if curve.x is None else np.union1d(thinned(x), thinned(y))
    if curve.shape == "steps" and len(kept) > 2 and not curve.pen.marker:  # a held value needs no repeating
        kept = kept[np.concatenate([[True], y[kept[1:-1]] != y[kept[:-2]], [True]])]
    x, y = x[kept], y[kept]
    style = line_style(curve.pen) | {"label": curve.name}
    style["drawstyle"] = "steps-post" if curve.shape == "steps" else "default"
    if curve.shape != "dots" and curve.pen.marker and len(x):
        count = max(3, int(room / 1.1))
        style["markevery"] = np.unique(((np.arange(count) + turn) / count * len(x)).astype(int))
    elif curve.shape != "dots":
        present = np.pad(np.isfinite(x + y), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]
        if curve.shape == "steps":
            alone[:-1] &= np.diff(x) < np.ptp(axes.get_xlim()) / 200
        if alone.any():
            style |= {"marker": "o", "markevery": alone, "markersize": 2.0, "markeredgewidth": 0}
    _add(axes, x, y, style)


def _draw_band(axes: Axes, plot: Plot, band: Band) -> None:
    """Where samples are closer than pixels, each step holds the widest bounds of several."""
    starts = np.arange(0, len(band.time), -(-len(band.time) // BUCKETS))
    lower, upper = np.fmin.reduceat(band.lower, starts), np.fmax.reduceat(band.upper, starts)
    last = 2 * band.time[-1] - band.time[max(len(band.time) - 2, 0)]
    x = np.repeat(np.append(band.time[starts], last), 2)[1:-1]
    lower, upper = (np.repeat(_bounded(bound, plot.limits, 0.1), 2) for bound in (lower, upper))
    ends = np.flatnonzero(np.diff(np.isfinite(lower), prepend=False, append=False)).reshape(-1, 2)
    shapes = [
        np.column_stack([np.r_[x[a:b], x[a:b][::-1]], np.r_[lower[a:b], upper[a:b][::-1]]]) for a, b in ends
    ]
    fill = PolyCollection(shapes, color=band.fill, linewidths=0.3, label=band.name, zorder=1)
    axes.add_collection(fill, autolim=False)
    if band.edge:
        _add(axes, np.r_[x, np.nan, x], np.r_[lower, np.nan, upper], line_style(band.edge))


def _draw_shade(axes: Axes, chart: Chart, plot: Plot, shade: Shade, layer: float) -> None:
    stretches = _shown(chart, shade.spans)
    if len(stretches):
        low, high = _bounded(np.array(shade.between), plot.limits, 1) if shade.in_values else shade.between
        boxes = [[(a, low), (b, low), (b, high), (a, high)] for a, b in stretches]
        where = axes.transData if shade.in_values else axes.get_xaxis_transform()
        made = PolyCollection(boxes, facecolors=shade.fill, linewidths=0, transform=where, zorder=layer)
        axes.add_collection(made, autolim=False)


def _shown(chart: Chart, stretches: Floats, pixels: float = 1.5) -> Floats:
    inside = stretches[(stretches[:, 1] >= chart.begin) & (stretches[:, 0] <= chart.end)]
    return visible(inside.clip(chart.begin, chart.end), pixels * (chart.end - chart.begin) / BUCKETS)


def _beyond(chart: Chart, plot: Plot) -> list[tuple[int, Floats]]:
    """For the bottom (0) and the top (1), when anything is beyond it."""
    found = []
    for side, sign in enumerate((-1, 1)):
        own = [spans(time, sign * y > sign * plot.limits[side]) for time, y in plot.series()]
        if len(stretches := np.concatenate([np.empty((0, 2)), *own])):
            found.append((side, _shown(chart, stretches[stretches[:, 0].argsort()], 6)))
    return found


def _label_levels(axes: Axes, plot: Plot, chart: Chart, room: float) -> list[Entry]:
    """Write each label just above or below its line, where nothing is drawn. Returns the entries for the key
    of those that find no such place."""
    levels = [level for level in plot.levels if level.label]
    if not levels:
        return []
    (x0, x1), (y0, y1) = axes.get_xlim(), plot.limits
    per_x, per_y = room / (x1 - x0), plot.height / (y1 - y0)
    boxes = [np.array([[0, room, *[(level.y - y0) * per_y] * 2] for level in plot.levels])]
    for moment in chart.moments if plot.x_label is None else []:
        boxes.append(np.array([[*[(moment.time - x0) * per_x] * 2, 0, plot.height]]))
    for curve in plot.curves:
        x = curve.time if curve.x is None else _bounded(curve.x, (x0, x1))
        x, y = (
            (x - x0) * per_x,
            ((_bounded(curve.y, plot.limits) - y0) * per_y).clip(0.03, plot.height - 0.03),
        )
        after = slice(None) if curve.shape == "dots" else np.minimum(np.arange(len(x)) + 1, len(x) - 1)
        ends = np.fmin(x, x[after]), np.fmax(x, x[after]), np.fmin(y, y[after]), np.fmax(y, y[after])
        reach = (curve.pen.size if curve.pen.marker else curve.pen.width) / 144
        boxes.append(np.column_stack(ends) + reach * np.array([-1, 1, -1, 1]))
    taken, unplaced = np.concatenate(boxes), []
    for level in levels:
        valued = f"{level.label}: {text.number(level.y)}"
        crowded = sum(abs(other.y - level.y) * per_y < 0.28 for other in plot.levels) > 1
        label = lettering.fitted(valued if crowded else level.label, 0.7 * room, SIZE)
        width, up = lettering.inches(label, SIZE), (level.y - y0) * per_y
        bottoms = [up + 0.012, up - 0.122][:: 1 if up > plot.height / 2 else -1]
        bottoms = [bottom for bottom in bottoms if -0.01 <= bottom <= plot.height - 0.1]
        if (place := _free(taken, bottoms, width, room)) is None:
            unplaced.append(Entry(valued, level.pen))
            continue
        taken = np.vstack([taken, [place[0], place[0] + width, place[1], place[1] + 0.11]])
        share, baseline = place[0] / room, y0 + (place[1] + 0.027) / per_y
        where = axes.get_yaxis_transform()
        axes.text(share, baseline, label, size=SIZE, color=level.pen.colour, transform=where, clip_on=True)
    return unplaced


def _free(taken: Floats, bottoms: list[float], width: float, room: float) -> tuple[float, float] | None:
    """The lower left corner of the first place that touches none of the boxes (left, right, bottom, top)."""
    for bottom in bottoms:
        near = taken[(taken[:, 3] > bottom) & (taken[:, 2] < bottom + 0.11)]
        for x in np.arange(0.06, room - width - 0.03, 0.06).tolist():
            if not ((near[:, 1] > x - 0.04) & (near[:, 0] < x + width + 0.04)).any():
                return x, bottom
    return None
