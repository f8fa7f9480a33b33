"""How soon the alarms came, beside how soon the harm did."""

import math
from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from testbed.views import text
from testbed.views.dimensions import dimensions
from testbed.views.figures import style as figures
from testbed.views.figures import swept
from testbed.views.figures.rates import by_detector
from testbed.views.figures.style import ATTACK, INK, Picture
from testbed.views.figures.sweep import Layout
from testbed.views.figures.swept import Measure
from testbed.views.stored import Stored

_QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}
_MOST_RUNS = 0.9
"""If fewer runs are detected, the delay is marked as that of only some."""


def pictures(study: Stored) -> Iterator[Picture]:
    if not (study.results.summary["detection_rate"] > 0).any():
        return
    if axes := dimensions(study):
        rates = by_detector(study, "detection_rate")
        panels = {
            name: own.where(rates[name]["detection_rate"].notna(), axis=0).assign(
                hollow=rates[name]["detection_rate"] < _MOST_RUNS
            )
            for name, own in by_detector(study, "delay_median", "delay_q025", "delay_q975").items()
        }
        measure = Measure(
            "median delay (s)",
            panels,
            "middle 95% of the runs",
            harm_delays(study).groupby("point")["harm_delay"].median(),
            "time to harm",
            f"under {text.rate(_MOST_RUNS)} detected",
            share=False,
        )
        caption = "The median time from the attack's start to the alarm, in detected runs only"
        yield swept.picture(study, "delays", caption, measure, Layout(study, axes, study.points))
        return
    caption = (
        "The time from the attack's start to the alarm, in detected runs only, and to any harm. A box holds "
        "the middle half of those runs, and a line the middle 95%. Their median and number stand beside it."
    )
    yield Picture("delays", caption, partial(_draw_boxes, study, 0))


def of_point(study: Stored, point: int) -> Picture:
    return Picture("delays", "", partial(_draw_boxes, study, point))


def harm_delays(study: Stored) -> pd.DataFrame:
    """`point` and `harm_delay` of each harmed run, at the points that have a harm rate."""
    results = study.results
    if results.manifest["format_version"] > 1:
        runs = results.read("runs", ["point", "run", "harm_delay"], harmed=True)
    else:
        runs = results.read("runs", ["point", "run", "unsafe_at", "attack_start"])
        runs["harm_delay"] = (runs["unsafe_at"] - runs["attack_start"]).clip(lower=0)
    runs = runs.drop_duplicates(["point", "run"])
    rated = results.summary.loc[results.summary["harm_rate"].notna(), "point"]
    return runs.loc[runs["point"].isin(rated), ["point", "harm_delay"]].dropna()


def _draw_boxes(study: Stored, point: int, figure: Figure) -> None:
    summary, looks = study.results.summary.query(f"point == {point}"), figures.looks(study.detectors)
    boxes = [
        (
            name,
            looks[name].colour,
            [row[f"delay_{q}"] for q in _QUANTILES],
            row["detection_rate"] * row["attacked_runs"],
        )
        for name, row in summary.set_index("detector").iterrows()
    ]
    if len(harm := harm_delays(study).query(f"point == {point}")["harm_delay"]):
        boxes.append(("(harm)", ATTACK, list(harm.quantile(list(_QUANTILES.values()))), len(harm)))
    ((axes,),) = figures.grid(figure, [0.1 + 0.21 * len(boxes)])
    narrow, period, drawn = figures.narrow(figure), study.setup(point)["period"], []
    for y, (_, colour, times, runs) in enumerate(boxes):
        words = text.ABSENT if math.isnan(runs) else "none"
        if runs > 0:
            axes.plot(times[::4], [y, y], color=colour, marker="|", linewidth=1)
            axes.plot(times[1::2], [y, y], color=colour, linewidth=7, solid_capstyle="butt")
            axes.plot(times[2], y, "o", color=INK, markerfacecolor="white")
            count = f"({round(runs):,})" if narrow else f"({text.count(round(runs), 'run')})"
            words = f"{text.seconds(study.sampled(point, times[2]))} {count}"
            drawn.append(times)
        axes.text(1.01, y, words, transform=axes.get_yaxis_transform(), va="center_baseline")
    end = max([5 * period, *(times[-1] for times in drawn)]) or 1.0
    if logarithmic := end > 100 * period and any(0 < times[-1] < end / 50 for times in drawn):
        unit = 10 ** math.ceil(math.log10(period))
        axes.set_xscale("symlog", linthresh=unit, linscale=0.5)
        figures.plain_numbers(axes.xaxis)
    axes.set_xlim((-0.15 * unit, 1.4 * end) if logarithmic else (-0.03 * end, 1.04 * end))
    axes.set(ylim=(len(boxes) - 0.5, -0.5), xlabel=f"time since attack start (s{', log' * logarithmic})")
    axes.set_yticks(range(len(boxes)), [text.shortened(box[0], 18 if narrow else 30) for box in boxes])
    axes.tick_params(axis="y", length=0, labelcolor=INK, labelsize=8)
    axes.spines["left"].set_visible(False)
    axes.grid()
