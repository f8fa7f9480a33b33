"""A recording's alarms, with the signals behind them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.figures.style import Picture
from testbed.views.kinds.recording import alarmed, diagnoses
from testbed.views.stored import Stored

_MOST_ATTACKS, _SIGNALS = 500, 5


def pictures(study: Stored) -> Iterator[Picture]:
    if study.config["traces"]:
        caption = (
            "Each detector's score, with its alarms as a bar above it; then any injected signal, and those "
            f"that drove most alarms. This is run 0 of {study.name(study.telling_point)}."
        )
        yield Picture("example_run", caption, partial(_draw, study, study.telling_point))


def _telling_signals(setup: dict[str, Any], trace: pd.DataFrame) -> list[str]:
    sensors = [signal["name"] for signal in setup["sensors"]]
    injected = [name for name in sensors if trace[f"attack.{name}"].fillna(0).ne(0).any()]
    blamed = pd.concat([diagnoses(trace, name)[alarmed(trace, name)] for name in setup["thresholds"]])
    ranked = [*injected[:2], *blamed.value_counts().index, *(panel["label"] for panel in setup["panels"])]
    return [name for name in dict.fromkeys(ranked) if name in sensors][:_SIGNALS]


def _draw(study: Stored, point: int, figure: Figure) -> None:
    setup, trace = study.setup(point), study.results.read("traces", point=point, run=0)
    recording, thresholds, signals = setup["recording"], setup["thresholds"], _telling_signals(setup, trace)
    panels, time = len(thresholds) + len(signals), trace["time"].to_numpy()
    figure.set_size_inches(figures.WIDTH, 0.5 + 1.0 * panels)
    figure.set_layout_engine("constrained")
    grid = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    gaps = np.flatnonzero(np.diff(time) > 10 * setup["period"]) + 1

    def at(seconds: Any) -> Any:
        if recording["origin"] is None:
            return seconds
        return np.datetime64(recording["origin"]) + (np.asarray(seconds) * 1e6).astype("timedelta64[us]")

    def line(axes: Any, column: str, colour: str) -> None:
        values = trace.get(column, pd.Series(np.nan, trace.index)).to_numpy(dtype=float)
        values = np.where(values == -np.inf, np.nan, values).clip(-1e30, 1e30)  # -inf: no score yet
        axes.plot(at(np.insert(time, gaps, time[gaps])), np.insert(values, gaps, np.nan), c=colour, lw=0.5)

    for axes, (name, threshold) in zip(grid, thresholds.items(), strict=False):
        colour, on = figures.looks(study.detectors)[name].colour, alarmed(trace, name)
        line(axes, f"{name}.score", colour)
        if 0 < threshold < np.inf and axes.get_ylim()[1] > 8 * threshold:
            axes.set_yscale("symlog", linthresh=threshold)
            axes.set_ylim(bottom=0 if trace[f"{name}.score"].min() >= 0 else None)
            axes.set_yticks([threshold, 10 ** np.floor(np.log10(axes.get_ylim()[1]))])
            figures.plain_numbers(axes.yaxis, digits=3)
        if np.isfinite(threshold):
            axes.axhline(threshold, color=figures.INK, linewidth=0.6, linestyle=(0, (4, 2)))
        where = {"transform": axes.get_xaxis_transform(), "clip_on": False, "in_layout": False}
        axes.plot(at(time[on]), np.full(on.sum(), 1.06), "|", color=colour, markersize=4, **where)
        axes.set_title(f"{text.shortened(name)} score", pad=8)
    for axes, name in zip(grid[len(thresholds) :], signals, strict=True):
        if trace[f"attack.{name}"].fillna(0).ne(0).any():
            line(axes, f"true.{name}", "#b8bec6")
        line(axes, f"measured.{name}", figures.INK)
        axes.set_title(text.shortened(name), weight="normal")
    start = study.outcomes(point).query("run == 0")["attack_start"].iloc[0]
    shaded: dict[str, Any] = {"color": figures.ATTACK, "alpha": 0.15, "linewidth": 0}
    for axes in grid:
        for first, last in (recording["attacks"] or [])[:_MOST_ATTACKS]:
            axes.axvspan(at(first), at(last + setup["period"]), **shaded)
        if pd.notna(start):
            axes.axvline(at(start), color=figures.ATTACK, linewidth=0.9)
        axes.margins(x=0)
    if recording["origin"] is None:
        grid[-1].set_xlabel("time (s)")
    else:
        grid[-1].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    entries: list[Any] = [(Line2D([], [], color=figures.INK, lw=0.6, linestyle=(0, (4, 2))), "threshold")]
    entries += [(Patch(**shaded), "labelled attack")] * bool(recording["attacks"])
    if pd.notna(start):
        entries.append((Line2D([], [], color=figures.ATTACK, lw=0.9), "injection starts (open loop)"))
        entries.append((Line2D([], [], color="#b8bec6"), "as recorded"))
    figures.top_legend(figure, entries)
