"""A recording's alarms, with the signals behind them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from testbed.views.figures.run import ranges
from testbed.views.figures.run.chart import Chart, Curve, Entry, Pen, Plot, Shade
from testbed.views.figures.run.record import Run
from testbed.views.figures.run.scores import score_plot
from testbed.views.figures.style import ATTACK, INK, tint
from testbed.views.kinds.recording import alarmed, diagnoses

_SIGNALS, _LABELLED = 5, tint(ATTACK, 0.17)
_GAP = 10
"""Periods without a row, across which no value is held."""


def chart(run: Run) -> Chart:
    recording, period = run.setup["recording"], run.setup["period"]
    before = run.time[:-1][np.diff(run.time) > _GAP * period]
    if len(before):
        blank = pd.DataFrame({"time": before + period})
        run.trace = pd.concat([run.trace, blank], ignore_index=True).sort_values("time", kind="stable")
        run.time = run.column("time")
    sensors = [signal["name"] for signal in run.setup["sensors"]]
    injected = [name for name in sensors if np.nan_to_num(run.column(f"attack.{name}")).any()]
    blamed = [diagnoses(run.trace, name)[alarmed(run.trace, name)] for name in run.outcomes]
    ranked = [*injected[:2], *(pd.concat(blamed).value_counts().index if blamed else ())]
    ranked += [panel["label"] for panel in run.setup["panels"]] + sensors
    plots = [score_plot(run, name, alarm_as_bar=True) for name in run.outcomes]
    wanted = [name for name in dict.fromkeys(ranked) if name in sensors and run.wants(name)]
    for name in run.limited(wanted, _SIGNALS, "signals"):
        plot = Plot(name, 0.65)
        if name in injected:
            plot.add(Curve("as recorded", run.time, run.column(f"true.{name}"), Pen("#b8bec6", 0.6, layer=2)))
        measured = Curve("measured", run.time, run.column(f"measured.{name}"), Pen(INK, 0.5))
        (plot.add if name in injected else plot.curves.append)(measured)
        plots.append(ranges.fit(plot, np.inf))
    whole = run.chart(plots)
    moments = [
        replace(m, label="injection starts (open loop)") for m in whole.moments if m.pen.colour == ATTACK
    ]
    attacks = np.array(sorted(recording["attacks"] or []), dtype=float).reshape(-1, 2) + np.array([0, period])
    key = [Entry("labelled attack", fill=_LABELLED)] * bool(len(attacks))
    return replace(
        whole,
        moments=moments,
        shades=[Shade("labelled attack", attacks, _LABELLED)],
        key=key + [Entry(moment.label, moment.pen) for moment in moments],
        origin=recording["origin"],
    )
