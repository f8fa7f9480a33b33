"""The probability of detection: against false alarms, and against time."""

import numpy as np
from matplotlib.figure import Figure

from testbed.views.figures import style
from testbed.views.figures.curves import marks
from testbed.views.stored import Stored


def draw_roc(study: Stored, figure: Figure) -> None:
    keys, labels = ("false_alarm_rate", "detection_rate"), ("false-alarm rate per run", "detection rate")
    points = study.featured
    if study.kind == "recording":
        keys, labels = (
            ("false_alarm_share", "detected_share"),
            ("normal rows with an alarm", "attacked rows with an alarm"),
        )
        points = sorted({study.points[point]["baseline"] for point in points})
    for axes, rows in marks.panels(study, figure, "roc", points):
        for look, columns, turn in marks.by_detector(study, rows):
            x, y = (marks.ends(columns, key) for key in keys)
            x[1:, ~columns["operating_point"]] = np.nan  # these bars would hide the curve
            inside = np.where((x[0] > 0) & (x[0] < 1), x[0] + y[0], np.nan)
            marks.curve(axes, look, x, y, columns["operating_point"], inside, turn)
        axes.set(xlabel=labels[0], xlim=(-0.04, 1.04))
        axes.set_xticks([0, 0.5, 1], ["0%", "50%", "100%"])
        style.share_axis(axes, labels[1])
        axes.set_yticks([0, 0.5, 1])
    marks.legend(study, figure)


def draw_times(study: Stored, figure: Figure) -> None:
    """The axes end soon after the last alarm."""
    panels = list(marks.panels(study, figure, "detection_time", study.featured))
    times = np.concatenate([rows["time"].dropna() for _, rows in panels])
    rates = np.concatenate([rows["detection_rate"].dropna() for _, rows in panels])
    rising = np.where(times > 0, np.diff(rates, prepend=0), rates) > 0  # each curve begins at the time 0
    period = max(setup["period"] for setup in study.setups)
    last = 1.15 * times[rising].max() if rising.any() else np.inf
    end = max(min(last, times.max(initial=0)), 5 * period)
    for axes, rows in panels:
        for look, columns, turn in marks.by_detector(study, rows):
            time, rate = columns["time"], marks.ends(columns, "detection_rate")
            axes.step(time, rate[0], where="post", color=look.colour, linestyle=look.dashes)
            at = (np.arange(4) + turn) / 4 * end
            marked = rate[:, (time.searchsorted(at, "right") - 1).clip(0)]
            marks.bars(axes, look, np.array([at, at, at]), marked)
            axes.plot(at, marked[0], **look.dots)
        axes.set(xlabel="time since the attack's start (s)", xlim=(-0.02 * end, 1.02 * end))
        style.share_axis(axes, "probability of detection")
        axes.set_yticks([0, 0.5, 1])
        axes.locator_params(axis="x", nbins=5)
    marks.legend(study, figure, filled=False)
