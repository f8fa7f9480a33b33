"""Each detector's score against its threshold, with its alarms."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures.run.curves import HUGE, curve, drawable, padded, shade
from testbed.views.figures.run.stack import Row, Run
from testbed.views.figures.style import INK, Entries, plain_numbers

_LINEAR_UP_TO = 8
"""Times the threshold. Beyond that the scale turns logarithmic, so that the threshold stays clear of 0."""


def score_rows(run: Run) -> list[Row]:
    return [
        Row(f"{text.shortened(name, 30)} score", 0.42, partial(_draw, run, name), run.looks[name].colour)
        for name in run.outcomes
    ]


def _draw(run: Run, name: str, axes: Axes) -> Entries:
    look, threshold = run.looks[name], run.setup["thresholds"][name]
    score = run.column(f"{name}.score")
    logarithmic = _scale(axes, score, threshold)
    limits = axes.get_ylim()
    shade(axes, run.time, run.column(f"{name}.alarm") == 1, color=look.colour, alpha=0.14)
    curve(axes, run.time, score, color=look.colour, linewidth=0.7)
    entries: list[tuple[Artist, str]] = []
    for time, label in _alarms(run, run.outcomes[name]):
        style: dict[str, Any] = {"color": look.colour, "marker": "v", "markersize": 5.5, "linestyle": "none"}
        style |= {"markerfacecolor": "white"} if time < run.attack_start else {}
        axes.plot(time, 0.94, transform=axes.get_xaxis_transform(), clip_on=False, zorder=6, **style)
        entries.append((Line2D([], [], **style), label))
    if run.outcomes[name]["status"] == "failed":
        entries.append((Patch(visible=False), "detector failed"))
    elif not entries:
        entries.append((Patch(visible=False), "no alarm"))
    for flags, bottom, sign in ((score > HUGE, 0.92, ""), (score < -HUGE, 0, "-")):
        if flags.any():
            shade(axes, run.time, flags, (bottom, 0.08), color=look.colour)
            label = f"{sign}∞" if np.isinf(score[flags]).all() else f"beyond {sign}{HUGE:g}"
            entries.append((Line2D([], [], color=look.colour, linewidth=3), label))
    if np.isfinite(threshold):
        line = axes.axhline(threshold, color=INK, linewidth=0.6, linestyle=(0, (4, 2)))
        entries.append((line, "threshold" + (" (log scale above)" if logarithmic and threshold > 0 else "")))
    axes.set_ylim(limits)
    return entries


def _alarms(run: Run, outcome: dict[str, Any]) -> list[tuple[float, str]]:
    """The first false alarm and the detection. The stored diagnosis belongs to the last of them."""
    alarms = []
    if pd.notna(first := outcome["first_alarm"]) and not first >= run.attack_start:
        alarms.append((first, f"false alarm at {text.seconds(first)}"))
    if pd.notna(outcome["delay"]):
        time = run.attack_start + outcome["delay"]
        alarms.append((time, f"alarm at {text.seconds(time)}"))
    if alarms and pd.notna(outcome["diagnosis"]):
        alarms[-1] = (alarms[-1][0], f"{alarms[-1][1]}: {outcome['diagnosis']}")
    return alarms


def _scale(axes: Axes, score: Floats, threshold: float) -> bool:
    """Set limits that hold 0, the threshold and every finite score. Returns whether they are logarithmic."""
    values = drawable(np.append(score, [0.0, threshold]))
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    unit = abs(threshold)
    if not (0 < unit <= HUGE and max(high, -low) > _LINEAR_UP_TO * unit):
        axes.set_ylim(padded(low, high, 0.12))
        return False
    linear = max(1.0, 0.6 * np.log10(max(high, -low) / unit))
    axes.set_yscale("symlog", linthresh=unit, linscale=linear)
    plain_numbers(axes.yaxis, digits=3)
    scale = axes.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, high]))
    ends = padded(bottom, top, 0.12)
    axes.set_ylim(*scale.inverted().transform(np.array(ends)))
    far = [
        np.sign(x) * 10 ** np.floor(np.log10(abs(x))) for x in (low, high) if abs(x) > _LINEAR_UP_TO * unit
    ]
    ticks: list[float] = []
    for tick in (threshold, *far, 0.0):
        if all(np.ptp(scale.transform(np.array([tick, other]))) > 0.2 * np.ptp(ends) for other in ticks):
            ticks.append(tick)
    axes.set_yticks(ticks)
    return True
