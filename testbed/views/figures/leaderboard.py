"""A benchmark at a glance: each detector's detection rate on each plant."""

import math
import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.benchmark.leaderboard import BASELINE, NOT_APPLICABLE, TOO_LOUD
from testbed.views import text
from testbed.views.figures import heat
from testbed.views.figures import style as figures
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored


def pictures(study: Stored) -> Iterator[Picture]:
    caption = (
        "The detection rate on each plant, in percent. An empty cell means that the detector does not apply, "
        "and an overall rate needs every plant. The tables have the intervals."
    )
    if study.read("leaderboard")["standing"].eq(TOO_LOUD).any():
        caption += " A * marks too many false alarms for a rank."
    yield Picture("leaderboard", caption, partial(_draw, study))


def delays(study: Stored) -> Picture:
    return Picture("delays", "", partial(_draw_delays, study))


def _draw_delays(study: Stored, figure: Figure) -> None:
    """A plot for each plant, with a row for each case. The detectors' marks are spread across the row."""
    suite, looks = study.results.manifest["suite"], figures.looks(study.detectors)
    summary = study.results.summary.query("detection_rate > 0")
    cases = {
        plant: {point: case["case"] for point, case in enumerate(suite["cases"]) if case["plant"] == plant}
        for plant in suite["plants"]
    }
    row = min(0.13 + 0.02 * len(looks), 0.22)
    columns, counts = min(2 - figures.narrow(figure), len(cases)), [len(own) for own in cases.values()]
    heights = [row * max(counts[k : k + columns]) for k in range(0, len(counts), columns)]
    grid = figures.grid(figure, heights, columns).ravel()
    for unused in grid[len(cases) :]:
        unused.remove()
    for axes, (plant, own) in zip(grid, cases.items(), strict=False):
        shown = summary[summary["point"].isin(own)]
        for k, (name, look) in enumerate(looks.items()):
            rows = shown[shown["detector"] == name]
            y = np.searchsorted(list(own), rows["point"]) + 0.7 * ((k + 0.5) / len(looks) - 0.5)
            axes.plot(rows["delay_median"], y, **look.dots)
        period = study.setup(next(iter(own)))["period"]
        unit, end = 10.0 ** math.ceil(math.log10(period)), max([5 * period, *shown["delay_median"]])
        if logarithmic := end > 50 * unit:
            axes.set_xscale("symlog", linthresh=unit, linscale=0.5)
            figures.plain_numbers(axes.xaxis)
        axes.set_xlim((-0.15 * unit, 1.4 * end) if logarithmic else (-0.03 * end, 1.04 * end))
        axes.set(title=text.shortened(plant, 24), ylim=(len(own) - 0.5, -0.5))
        axes.set_xlabel(f"median delay if detected (s{', log' * logarithmic})")
        axes.set_yticks(range(len(own)), [text.shortened(case, 20) for case in own.values()])
        axes.hlines(np.arange(1, len(own)) - 0.5, *axes.get_xlim(), color="#dde2e8", linewidth=0.5)
    seen = set(summary["detector"])
    figures.top_legend(figure, [(Line2D([], [], **looks[name].dots), name) for name in looks if name in seen])


def _draw(study: Stored, figure: Figure) -> None:
    board, plants = study.read("leaderboard"), list(study.results.manifest["suite"]["plants"])
    overall = board[(board["level"] == "overall") & (board["standing"] != NOT_APPLICABLE)]
    parts = [overall[overall["plants"] == len(plants)]] * (len(plants) > 1)
    parts += [board[(board["level"] == "plant") & (board["plant"] == plant)] for plant in plants]
    parts = [part.set_index("detector").reindex(overall["detector"]) for part in parts]
    rates = np.column_stack([part["detection_rate"].to_numpy(float) for part in parts])

    def written(row: int, column: int) -> str:
        loud = "*" * bool(parts[column]["standing"].isin([TOO_LOUD]).iloc[row])
        return "" if math.isnan(rates[row, column]) else heat.whole_percent(rates[row, column]) + loud

    narrow = figures.narrow(figure)
    ((axes,),) = figures.grid(figure, [heat.ROW * max(len(overall), 1)])
    names = [
        text.shortened(row["detector"], 20 if narrow else 30) + " (baseline)" * (row["standing"] == BASELINE)
        for row in overall.to_dict("records")
    ]
    width = figures.panel_width(axes) + 0.5 - 0.06 * max(map(len, names), default=0)
    if names:
        heat.shade(axes, rates, Normalize(0, 1))
        heat.label(axes, rates, Normalize(0, 1), written, math.inf)
    titles = ["overall"] * (len(plants) > 1) + [text.shortened(plant, 24) for plant in plants]
    room = int(16 * width / len(titles))
    if max(len(word) for title in titles for word in title.split("_")) < room:
        wrapped = [textwrap.fill(title.replace("_", "_ "), room).replace("_ ", "_") for title in titles]
        axes.set_xticks(range(len(titles)), wrapped)
    else:
        axes.set_xticks(range(len(titles)), titles, rotation=90)
    if len(plants) > 1:
        axes.axvline(0.5, color="white", linewidth=5)
        axes.get_xticklabels()[0].set_fontweight("bold")
    axes.hlines(np.arange(len(names)), -0.5, len(titles) - 0.5, color="#dde2e8", linewidth=0.5, zorder=0)
    axes.tick_params(labeltop=True, labelbottom=False)
    axes.set_yticks(range(len(names)), names)
    axes.set(
        xlim=(-0.5, len(titles) - 0.5), ylim=(max(len(names), 1) - 0.5, -0.5), xlabel="detection rate (%)"
    )
