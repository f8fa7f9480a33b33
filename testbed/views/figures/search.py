"""The figures of a search."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.views import limits, text
from testbed.views.figures import style as figures
from testbed.views.figures.run.example import picture, run_chart
from testbed.views.figures.run.record import Run
from testbed.views.figures.style import ATTACK, FAINT, INK, Look, Picture
from testbed.views.kinds import rare
from testbed.views.stored import Stored

_BOUND: dict[str, Any] = {"color": ATTACK, "linestyle": (0, (5, 2)), "linewidth": 1.0}
_LIMIT: dict[str, Any] = {"color": FAINT, "linewidth": 0.9, "zorder": 1.5}
_FOUND: dict[str, Any] = _LIMIT | {"linestyle": "-."}
_INTERVAL: dict[str, Any] = {"color": INK, "linewidth": 1.6, "marker": "|", "markersize": 6}
_LEVEL: dict[str, Any] = {"color": FAINT, "linestyle": (0, (1.2, 1.4)), "linewidth": 0.9}


def pictures(study: Stored) -> Iterator[Picture]:
    search, options = study.results, study.results.manifest["search"]
    if options["kind"] == "rare":
        caption = f"{rare.curve_caption(study)}, with its 95% interval, as far as the repeats agree."
        yield Picture("probability", caption, partial(_draw_probability, study))
        return
    if options["kind"] == "smallest":
        caption = "The rate at each magnitude that was tried, with its 95% interval."
        yield Picture("detection_rate", caption, partial(_draw_rates, study))
        return
    yield Picture(
        "bracket", "The worst miss found so far, as the search went on.", partial(_draw_bracket, study)
    )
    for row in search.summary.to_dict("records"):
        point = row["point"]
        run = Run(
            study, point, 0, *(search.read(table, point=point) for table in ("runs", "traces", "events"))
        )
        caption = f"The worst run for {row['detector']}: the plant, the attack and the detector's score."
        if row["outcome"] != "found":
            caption += " No miss was found; this run came nearest."
        elif options["goal"] == "magnitude":
            caption += f" It raises no alarm from the attack's start until {text.seconds(row['deadline'])}."
        yield picture(f"worst_run_{point}", caption, partial(run_chart, run))


def _panels(study: Stored, figure: Figure) -> Iterator[tuple[Axes, dict[str, Any], Look]]:
    rows = study.results.summary.to_dict("records")
    for axes, row in zip(figures.multiples(figure, len(rows), spare=0.2), rows, strict=True):
        axes.set_title(text.shortened(row["detector"]))
        yield axes, row, figures.looks(study.detectors)[row["detector"]]


def _draw_rates(study: Stored, figure: Figure) -> None:
    search, options = study.results, study.results.manifest["search"]
    key, probability = options["span"]["key"], options["probability"]
    for axes, row, look in _panels(study, figure):
        rates = search.read("rates", detector=row["detector"])
        x, low, high = rates[key], rates["detection_rate_low"], rates["detection_rate_high"]
        axes.fill_between(x, low, high, color=look.colour, alpha=0.2, linewidth=0)
        axes.plot(x, rates["detection_rate"], color=look.colour, marker=".", markersize=3)
        axes.axhline(probability, **_LEVEL)
        if not pd.isna(row["guarantee"]):
            axes.axvline(row["guarantee"], **_BOUND)
        ends = np.array([row["smallest_low"], row["smallest_high"]])
        if row["outcome"] == "found":
            axes.plot(np.clip(ends, x.min(), x.max()), [probability] * 2, **_INTERVAL)
            axes.plot(row["smallest"], probability, "o", color=INK, markerfacecolor="white")
            if np.isfinite(ends).all() and pd.isna(row["falls_at"]):  # the flat rest says nothing more
                reach = min(np.nanmax(np.abs([*(2 * ends), 1.1 * row["guarantee"]])), x.abs().max())
                if not abs(row["guarantee"]) > reach:
                    axes.set_xlim(*sorted([x.iloc[0], np.copysign(reach, x.iloc[-1])]))
        figures.share_axis(axes, "detection rate")
        axes.set_xlabel(text.with_unit(key, options["unit"]))
    entries: list[tuple[Any, str]] = [
        (Line2D([], [], **_LEVEL), text.rate(probability)),
        (Line2D([], [], color=INK, marker="o", fillstyle="none", linestyle="none"), "smallest detected"),
        (Line2D([], [], **_INTERVAL), "its 95% interval"),
    ]
    if search.summary["guarantee"].notna().any():
        entries.append((Line2D([], [], **_BOUND), "guarantee"))
    figures.top_legend(figure, entries)


def _draw_probability(study: Stored, figure: Figure) -> None:
    search, options = study.results, study.results.manifest["search"]
    key = "shortfall" if options["event"] == "harm" else "threshold"
    for axes, row, look in _panels(study, figure):
        curve = search.read("curve", detector=row["detector"])
        x, goal = curve[key], 0.0 if key == "shortfall" else row["threshold"]
        axes.set_yscale("log")
        axes.fill_between(
            x, curve["probability_low"], curve["probability_high"], color=look.colour, alpha=0.25, linewidth=0
        )
        axes.plot(x, curve["probability"], color=look.colour, marker="." if len(x) < 20 else "", markersize=3)
        if not pd.isna(goal):
            axes.axvline(goal, **_LEVEL)
        if row["outcome"] == "found":
            axes.vlines(goal, row["probability_low"], row["probability_high"], color=INK, linewidth=1.2)
            axes.plot(goal, row["probability"], "o", color=INK, fillstyle="none")
        else:
            axes.set_title(row["outcome"], loc="right", color=FAINT)
            axes.plot(goal, row["probability_high"], "v", color=INK, fillstyle="none")
        axes.set_xlabel("shortfall from harm before an alarm" if key == "shortfall" else key)
        axes.grid(axis="y")
        if (spec := axes.get_subplotspec()) is None or spec.is_first_col():
            axes.set_ylabel("probability")
    summary = search.summary
    least = np.nanmin([0.1, *search.read("curve")["probability_low"], *summary["probability_high"]])
    for axes in figure.axes:
        axes.set_ylim(least / 3, 1.5)
        figures.plain_numbers(axes.yaxis)
    marks: dict[str, Any] = {"color": INK, "fillstyle": "none", "linestyle": "none"}
    entries: list[tuple[Any, str]] = [
        (Patch(color=INK, alpha=0.2, linewidth=0), "95% interval"),
        (Line2D([], [], **_LEVEL), "the event" if key == "shortfall" else "threshold"),
        (Line2D([], [], marker="o", **marks), "estimate"),
    ]
    if (summary["probability"].isna() & summary["probability_high"].notna()).any():
        entries.append((Line2D([], [], marker="v", **marks), "upper bound"))
    figures.top_legend(figure, entries)


def _draw_bracket(study: Stored, figure: Figure) -> None:
    search, options = study.results, study.results.manifest["search"]
    harm = options["goal"] == "harm"
    label = "depth in the unsafe set" if harm else text.with_unit(options["span"]["key"], options["unit"])
    marked: dict[str, dict[str, Any]] = {}
    for axes, row, look in _panels(study, figure):
        progress = search.read("progress", point=row["point"])
        axes.plot(progress["runs"], progress["worst"], color=look.colour, drawstyle="steps-post")
        axes.plot(
            progress["runs"].iloc[-1], progress["worst"].iloc[-1], "o", color=look.colour, clip_on=False
        )
        axes.axhline(0, **_LEVEL)
        if not harm and not pd.isna(row["bound"]):
            axes.axhline(row["bound"], **_BOUND)
            if abs(row["magnitude"]) <= abs(row["bound"]):
                axes.axhspan(row["magnitude"], row["bound"], color=INK, alpha=0.1, linewidth=0)
        if np.isfinite(row.get("detection_limit", np.nan)):
            style = _LIMIT if row["detection_limit_exact"] else _FOUND
            axes.axhline(row["detection_limit"], **style)
            marked[f"detection limit ({limits.kind(row['detection_limit_exact'])})"] = style
        if row["broken"]:
            axes.set_title("BROKEN", loc="right", color=ATTACK)
        axes.set_xlim(left=0)
        axes.set_xlabel("runs tried")
        axes.grid(axis="y")
        if (spec := axes.get_subplotspec()) is None or spec.is_first_col():
            axes.set_ylabel(label)
    entries: list[tuple[Any, str]] = [(Line2D([], [], color=INK), "most harm" if harm else "largest miss")]
    if not harm and search.summary["bound"].notna().any():
        entries.append((Line2D([], [], **_BOUND), "guarantee" if options["claim"] is None else "claim"))
        entries.append((Patch(color=INK, alpha=0.1, linewidth=0), "neither missed nor guaranteed"))
    entries += [(Line2D([], [], **style), name) for name, style in marked.items()]
    figures.top_legend(figure, entries)
