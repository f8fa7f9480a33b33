"""Delay and stealthy harm, each against the mean time between false alarms."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from testbed.errors import ConfigError
from testbed.study.storage.layout import STEALTHY_HARM
from testbed.views import text
from testbed.views.figures import style
from testbed.views.figures.curves import marks
from testbed.views.stored import Stored

_MOST_STATES = 6


def draw_tradeoff(study: Stored, figure: Figure) -> None:
    for axes, rows in marks.panels(study, figure, "tradeoff", study.featured):
        _against_run_length(study, axes, rows, "mean_delay")
        if (spec := axes.get_subplotspec()) is None or spec.is_first_col():
            axes.set_ylabel("mean delay (s)")
    marks.legend(study, figure)


def draw_harm(study: Stored, point: int, figure: Figure) -> None:
    """Of many states, those whose shift stands out most from its interval."""
    rows = study.results.kind.curve(study.results, STEALTHY_HARM, [point], None)
    if not len(rows := rows[rows["detector"].isin(study.detectors)]):
        raise ConfigError("detectors", "stealthy_harm is only for residual, chi2 and cusum")
    labels = {
        key: text.with_unit(f"shift of {text.shortened(state['name'], 20)}", state["unit"])
        for state in study.setup(point)["states"]
        if (key := f"shift.{state['name']}") in rows and rows[key].notna().any()
    }
    clearest = sorted(labels, key=lambda key: -_clarity(rows, key))[:_MOST_STATES]
    keys = [key for key in labels if key in clearest]
    keys += ["harm_rate"] * ("harm_rate" in rows and bool(rows["harm_rate"].notna().any()))
    columns = 1 if style.narrow(figure) or len(keys) < 2 else 2 if len(keys) in (2, 4) else 3
    grid = list(style.grid(figure, [1.4] * math.ceil(max(len(keys), 1) / columns), columns).flat)
    if not keys:
        grid[0].set_axis_off()
        grid[0].text(0.5, 0.5, "\n".join(text.wrapped(str(rows["note"].iloc[-1]))), ha="center", wrap=True)
    for axes, key in zip(grid, keys, strict=False):
        _against_run_length(study, axes, rows, key)
        if key == "harm_rate":
            style.share_axis(axes, "")
        axes.set_ylabel(labels.get(key, "runs that become unsafe"))
    for axes in grid[max(len(keys), 1) :]:
        axes.remove()
    marks.legend(study, figure, rows["detector"].tolist())


def _clarity(rows: pd.DataFrame, key: str) -> float:
    return float(np.nan_to_num((rows[key] / (rows[f"{key}_high"] - rows[key])).abs().max()))


def _against_run_length(study: Stored, axes: Axes, rows: pd.DataFrame, key: str) -> None:
    """The axis spans the values, and not the intervals, of which the widest are a hundred times longer."""
    times = rows["mean_run_length"].fillna(rows["mean_run_length_low"])
    times = times[times > 0]
    axes.set_xscale("log")
    axes.set_xlim((times.min() / 1.5, times.max() * 3) if len(times) else (1, 10))
    for look, columns, turn in marks.by_detector(study, rows):
        x, y = marks.ends(columns, "mean_run_length"), marks.ends(columns, key)
        with np.errstate(divide="ignore"):
            places = np.log(np.fmax(x[0], x[1]))
        marks.curve(axes, look, x, y, columns["operating_point"], places, turn)
    axes.update_datalim([(1, 0)], updatex=False)  # a delay or a shift is read against 0
    axes.autoscale_view(scalex=False)
    axes.xaxis.set_major_locator(LogLocator(numticks=max(int(1.6 * style.panel_width(axes)), 3)))
    style.plain_numbers(axes.xaxis)
    axes.locator_params(axis="y", nbins=4)
    axes.grid(axis="y")
    short = style.panel_width(axes) < 2.3
    axes.set_xlabel(f"{'' if short else 'mean '}time between false alarms (s)")
