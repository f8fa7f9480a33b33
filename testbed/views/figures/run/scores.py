"""Each detector's score against its threshold, with its alarms."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.scale import SymmetricalLogTransform

from testbed.views import text
from testbed.views.figures.run import ranges
from testbed.views.figures.run.chart import Curve, Entry, Level, Moment, Pen, Plot, Shade
from testbed.views.figures.run.curves import HUGE, spans
from testbed.views.figures.run.record import Run
from testbed.views.figures.style import INK, tint

_LINEAR_UP_TO = 8
"""Times the threshold. Beyond that the scale turns logarithmic, so that the threshold stays clear of 0."""
_SHOWN_UP_TO = 1000
"""Times the threshold."""
_THRESHOLD = Pen(INK, 0.6, (4, 2), layer=3.5)


def score_plots(run: Run) -> list[Plot]:
    """The key names the alarms in words alone: a marker there, above the time axis, would look like one."""
    plots = []
    for name, outcome in run.outcomes.items():
        plot = score_plot(run, name, alarm_as_bar=False)
        for time, label in _alarms(run, outcome):
            pen = Pen(plot.colour, marker="v", size=5.5, hollow=not time >= run.attack_start, layer=6)
            plot.moments.append(Moment(label, time, pen))
        said = [moment.label for moment in plot.moments]
        said = [*said, "detector failed"] if outcome["status"] == "failed" else said or ["no alarm"]
        plot.key[:0] = map(Entry, said)
        plots.append(plot)
    return plots


def score_plot(run: Run, name: str, alarm_as_bar: bool) -> Plot:
    colour, threshold = run.looks[name].colour, run.setup["thresholds"][name]
    score = run.column(f"{name}.score")
    if "recording" in run.setup:
        score = np.where(score == -np.inf, np.nan, score)  # no score yet
    plot = Plot(f"{text.shortened(name, 30)} score", 0.55 if alarm_as_bar else 0.45, colour)
    plot.curves.append(Curve("score", run.time, score, Pen(colour, 0.7)))
    if len(alarms := spans(run.time, run.column(f"{name}.alarm") == 1)):
        fill = colour if alarm_as_bar else tint(colour, 0.16)
        plot.shades.append(Shade("in alarm", alarms, fill, (0, 0.1) if alarm_as_bar else (0, 1)))
        plot.key += [Entry("in alarm", fill=fill)] * alarm_as_bar
    limits = _scale(plot, run, threshold, 0.25 if alarm_as_bar else 0.1)
    if np.isfinite(threshold):
        plot.levels.append(Level("", threshold, _THRESHOLD))
        plot.key.append(Entry("threshold" + " (log above)" * bool(plot.linear and threshold > 0), _THRESHOLD))
    return ranges.limit(plot, limits)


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


def _scale(plot: Plot, run: Run, threshold: float, below: float) -> ranges.Range:
    """Limits that hold 0 and the threshold. Where they are logarithmic, the plot gets its scale and ticks."""
    if not 0 < (unit := abs(threshold)) <= HUGE / _SHOWN_UP_TO:
        return ranges.padded(*ranges.calm_range(plot.series(), run.calm, [0.0, threshold]), below, 0.2)
    whole = ranges.hull([plot.curves[0].y, [0.0, threshold]])
    low, high = np.clip(whole, -_SHOWN_UP_TO * unit, _SHOWN_UP_TO * unit).tolist()
    if max(high, -low) <= _LINEAR_UP_TO * unit:
        return ranges.padded(low, high, below, 0.2)
    plot.linear = unit, max(0.8, 0.6 * np.log10(max(high, -low) / unit))
    scale = SymmetricalLogTransform(10, *plot.linear)
    bottom, top = scale.transform(np.array([low, high]))
    ends = np.array(ranges.padded(bottom, top, below, 0.12))
    far = [x for x in (low, high) if abs(x) > _LINEAR_UP_TO * unit]
    powers = [np.sign(x) * 10 ** np.floor(np.log10(abs(x))) for x in far]
    far = [*powers, *(np.floor(x / power) * power for x, power in zip(far, powers, strict=True))]
    plot.ticks = []
    for tick in (threshold, *far, 0.0):
        if all(
            np.ptp(scale.transform(np.array([tick, other]))) > 0.25 * np.ptp(ends) for other in plot.ticks
        ):
            plot.ticks.append(float(tick))
    bottom, top = scale.inverted().transform(ends).tolist()
    return bottom, top
