"""Detection and false-alarm rates: against the swept value, or else side by side."""

import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from testbed.views import text
from testbed.views.dimensions import dimensions
from testbed.views.figures import style as figures
from testbed.views.figures.lanes import INCHES, Lanes
from testbed.views.figures.style import Picture
from testbed.views.figures.sweep import Layout
from testbed.views.guarantees import harm_onsets
from testbed.views.stored import Stored
from testbed.views.text import spread

_NAMES = {"detection_rate": "detection rate", "false_alarm_rate": "false-alarm rate"}
_MOST_PANELS = 12


def pictures(study: Stored) -> Iterator[Picture]:
    swept = dimensions(study)
    yield from detection_curves(study)
    if beyond_attack := [d for d in swept if any(key.split(".")[0] != "attack" for key in d.keys)]:
        baselines = [point for point in study.points if point["baseline"] == point["point"]]
        yield _curves(study, "false_alarm_rate", Layout(study, beyond_attack, baselines))
    else:
        rates = list(_NAMES) if study.attacked and not swept else ["false_alarm_rate"]
        caption = f"Each detector's {' and '.join(_NAMES[rate] for rate in rates)}, with exact 95% intervals."
        if swept:
            caption += " It is measured without the attack, so it holds for every point."
        yield Picture("rates", caption, partial(_draw_dots, study, rates))


def detection_curves(study: Stored) -> list[Picture]:
    if not (study.attacked and (swept := dimensions(study))):
        return []
    return [_curves(study, "detection_rate", Layout(study, swept, study.points))]


def _curves(study: Stored, rate: str, layout: Layout) -> Picture:
    titles = spread(list(layout.panels), _MOST_PANELS)
    caption = f"The {_NAMES[rate]} against {layout.label}, with exact 95% intervals."
    if study.results.summary[rate].isna().any():
        caption += " A mark is missing where no run was attacked, or too many outcomes are unknown."
    if len(titles) < len(layout.panels):
        caption += f" Shown for {len(titles)} of the {len(layout.panels):,} settings of the other keys."
    lanes = {
        title: Lanes(study, layout, layout.panels[title] * (rate == "detection_rate")) for title in titles
    }
    if any(own.names for own in lanes.values()):
        caption += (
            " Each detector's lane shows what can hide from any detector until its deadline (the detection "
            "limit), and what it is certain to detect by then (its guarantee)."
        )
        caption += " Labels read: limit | guarantee. A + marks a limit that is only the largest found." * (
            len(titles) > 1
        )
    return Picture(rate, caption, partial(_draw_curves, study, rate, layout, lanes))


def _draw_curves(study: Stored, rate: str, layout: Layout, lanes: dict[str, Lanes], figure: Figure) -> None:
    summary, titles = study.results.summary, list(lanes)
    most = max(len(own.names) for own in lanes.values())
    pitch = INCHES / (2.3 if len(titles) == 1 else 1.55)  # the inches from 0 to 100%
    styles = {name: look.line for name, look in figures.looks(study.detectors).items()}
    harm = figures.HARM | {"marker": "x"}
    with_harm = rate == "detection_rate" and bool((summary["harm_rate"] > 0).any())
    columns = 1 if layout.categories > 12 else 2 if layout.categories else 3
    grid = figures.multiples(
        figure, len(titles), columns, spare=0.4 * bool(layout.categories) + INCHES * most
    )
    width = (figures.WIDTH - 0.8) / min(len(titles), columns)
    marked: dict[str, dict[str, Any]] = {}
    for axes, title in zip(grid, titles, strict=True):
        rows = summary[summary["point"].isin(layout.panels[title])].set_index("point")
        series = [(rows[rows["detector"] == name], rate, style) for name, style in styles.items()]
        if with_harm:
            series.append((rows[~rows.index.duplicated()], "harm_rate", harm))
        for k, (own, column, style) in enumerate(series):
            values = own[[column, f"{column}_low", f"{column}_high"]].reindex(layout.panels[title])
            _draw_series(axes, layout, values, style, (k + 0.5) / len(series))
        layout.dress(axes, width)
        if rate == "detection_rate":
            axes.set_xlim(axes.get_xlim())
            marked |= lanes[title].draw(axes, pitch, width)
            marked |= _mark_harm(study, layout, layout.panels[title], axes)
        figures.share_axis(axes, _NAMES[rate])
        if most:
            axes.set_yticks(np.linspace(0, 1, 6))
            axes.set_ylim(bottom=-0.05 - (most + 0.15) * pitch)
        axes.set_title(textwrap.fill(text.shortened(title, 90), int(14 * width)), weight="normal")
    entries = [*styles.items(), *([("share of runs harmed", harm)] if with_harm else []), *marked.items()]
    figures.top_legend(figure, [(Line2D([], [], **style), name) for name, style in entries])


def _mark_harm(study: Stored, layout: Layout, points: list[int], axes: Axes) -> dict[str, dict[str, Any]]:
    """Shades the magnitudes from which harm begins. Returns the style, if drawn, by its label."""
    first, last = axes.get_xlim()
    onsets = harm_onsets(study.results, layout.keys, [point for point in points if point in layout.joined])
    for sign, harm in onsets.items():
        axes.axvspan(harm, last if sign > 0 else first, color=figures.ATTACK, alpha=0.06, linewidth=0)
    style = {"color": figures.ATTACK, "alpha": 0.15, "linewidth": 7, "solid_capstyle": "butt"}
    return {"harm from here on": style} if onsets else {}


def _draw_series(
    axes: Axes, layout: Layout, values: pd.DataFrame, style: dict[str, Any], turn: float
) -> None:
    """`values` has a rate and its interval by point. `turn`, within (0, 1), keeps series off each other."""
    x = np.array([layout.x[point] for point in values.index], dtype=float)
    joined = values.index.isin(layout.joined)
    rate, low, high = values.to_numpy(dtype=float).T
    step = max(1, joined.sum() // 12) if np.isfinite(rate).all() else 1
    style = dict(style, markersize=7 - 4 * turn)  # coinciding markers nest
    axes.fill_between(x[joined], low[joined], high[joined], color=style["color"], alpha=0.12, linewidth=0)
    axes.plot(x[joined], rate[joined], **style, markevery=(int(turn * step), int(step)))
    if not joined.all():
        x += 0.6 * (turn - 0.5) * bool(layout.categories)
        axes.vlines(x[~joined], low[~joined], high[~joined], color=style["color"], linewidth=1)
        style["linestyle"] = "none"
        axes.plot(x[~joined], rate[~joined], **style)


def _draw_dots(study: Stored, rates: list[str], figure: Figure) -> None:
    rows = study.results.summary.query("point == 0").to_dict("records")
    figure.set_size_inches(figures.WIDTH, 0.6 + 0.25 * len(rows))
    figure.set_layout_engine("constrained", wspace=0.06)
    for axes, rate in zip(figure.subplots(1, len(rates), sharey=True, squeeze=False)[0], rates, strict=True):
        for y, row in enumerate(rows):
            look = figures.looks(study.detectors)[row["detector"]]
            low, high = row[f"{rate}_low"], row[f"{rate}_high"]
            axes.plot([low, high], [y, y], color=look.colour, marker="|")
            axes.plot(row[rate], y, color=look.colour, marker=look.marker, markersize=5)
            x, side = (low - 0.03, "right") if high > 0.8 and low > 0.2 else (high + 0.03, "left")
            axes.text(np.nan_to_num(x), y, text.rate(row[rate]), ha=side, va="center")
        axes.set(xlim=(-0.03, 1.03), ylim=(len(rows) - 0.5, -0.5), xlabel=_NAMES[rate])
        axes.set_yticks(range(len(rows)), [text.shortened(row["detector"], 30) for row in rows])
        axes.tick_params(axis="y", length=0, labelcolor=figures.INK, labelsize=8)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines["left"].set_visible(False)
        axes.grid()
