"""How soon the alarms came, beside how soon the harm did."""

import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.jit import Floats
from testbed.study.summary import detections
from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored

_MOST_STEPS = 1000


def pictures(study: Stored) -> Iterator[Picture]:
    if study.results.summary["attacked_runs"].any():
        caption = (
            "The share of attacked runs detected within a given time. Each curve ends at the detection rate, "
            f"so the gap to 100% is the runs that were never detected.{study.featured_note}"
        )
        yield Picture("delays", caption, partial(_draw, study))


def cumulative(times: pd.Series) -> tuple[Floats, Floats]:
    """The corners of the share of all `times` up to each time, from (0, 0) on. Null means never."""
    x, counts = np.unique(times.dropna().to_numpy(dtype=float), return_counts=True)
    share = np.cumsum(counts) / max(len(times), 1)
    if len(x) > _MOST_STEPS:
        kept = np.unique(np.searchsorted(share, np.linspace(0, share[-1], _MOST_STEPS)))
        x, share = x[kept], share[kept]
    return np.append(0.0, x), np.append(0.0, share)


def _draw(study: Stored, figure: Figure) -> None:
    grid = figures.multiples(figure, len(study.featured))
    harmed = False
    for axes, point in zip(grid, study.featured, strict=True):
        harmed |= _draw_point(axes, study, point)
        if study.points[point]["values"]:
            title = textwrap.fill(text.shortened(study.name(point), 90), 90 // min(len(grid), 3))
            axes.set_title(title, weight="normal")
    entries = [(Line2D([], [], **look.line), name) for name, look in figures.looks(study.detectors).items()]
    figures.top_legend(figure, entries + [(Line2D([], [], **figures.HARM), "harm")] * harmed)


def _times(study: Stored, point: int) -> tuple[dict[str, pd.Series], pd.Series]:
    """For each attacked run, the delay of each detector that has a rate, and that of the harm."""
    results, runs = study.results, study.outcomes(point)
    runs, rates = runs[runs["attack_start"].notna()], results.summary.query(f"point == {point}")
    rated = rates.loc[rates["detection_rate"].notna(), "detector"]
    if "harm_delay" not in runs:  # format 1, whose summary leaves out the unknown outcomes
        judged, known = (
            runs[runs["detected"].notna()],
            runs[runs["unsafe_at"].notna() | (runs["status"] != "diverged")],
        )
        harm = (known["unsafe_at"] - known["attack_start"]).clip(lower=0)[~known["run"].duplicated()]
        return {name: judged.loc[judged["detector"] == name, "delay"] for name in rated}, harm
    delays = {}
    for name in rated:
        own, columns = runs[runs["detector"] == name], ["run", "false_alarm", "first_alarm", "left_model_at"]
        twins = results.read("attack_free", columns, point=study.points[point]["baseline"], detector=name)
        found = detections(own, twins, name in study.setup(point)["relying"])
        delays[name] = own["delay"].where(found.fillna(False))
    harm = runs.drop_duplicates("run")["harm_delay"]
    return delays, harm if rates["harm_rate"].notna().any() else harm[:0]


def _draw_point(axes: Axes, study: Stored, point: int) -> bool:
    """Returns whether there was harm to draw."""
    setup, (delays, harm) = study.setup(point), _times(study, point)
    period = setup["period"] or setup["horizon"] / 1000
    seen = [times.dropna() for times in (*delays.values(), harm) if times.notna().any()]
    end = 1.06 * max(5 * period, *(times.max() for times in seen)) if seen else setup["horizon"]
    logarithmic = bool(end > 100 * period) and any(0 < times.quantile(0.9) < end / 50 for times in seen)
    if logarithmic:
        end *= 1.3
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(period)), linscale=0.5)
        figures.plain_numbers(axes.xaxis)
    scale = axes.xaxis.get_transform()
    for k, (name, times) in enumerate(delays.items()):
        x, share = cumulative(times)
        look = figures.looks(study.detectors)[name]
        axes.step([*x, end], [*share, share[-1]], where="post", color=look.colour, linestyle=look.dashes)
        places = (np.arange(4) + (k + 0.5) / len(delays)) / 4 * scale.transform(np.array([end]))
        marked = scale.inverted().transform(places)
        axes.plot(marked, share[np.searchsorted(x, marked, "right") - 1], **look.dots)
    if harmed := bool(harm.notna().any()):
        x, share = cumulative(harm)
        axes.step([*x, end], [*share, share[-1]], where="post", **figures.HARM)
    axes.set(xlim=(scale.inverted().transform(-0.015 * scale.transform(np.array([end])))[0], end))
    axes.set_xlabel(f"time since attack start (s{', log' * logarithmic})")
    figures.share_axis(axes, "share of attacked runs")
    return harmed
