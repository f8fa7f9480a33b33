"""A run's record, and the frame of its chart."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from testbed.errors import ConfigError, unknown
from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.figures.run.chart import Chart, Entry, Moment, Pen, Plot
from testbed.views.figures.run.ranges import runs_away_after
from testbed.views.stored import Stored

T = TypeVar("T")
Window = tuple[float, float]
"""From one time to a later one, in seconds."""


class Run:
    """One run's rows of `runs`, `traces` and `events`. `remarks` say what its chart leaves out.

    Given `window` or `signals`, the chart shows only those.
    """

    def __init__(
        self,
        study: Stored,
        point: int,
        number: int,
        rows: pd.DataFrame,
        trace: pd.DataFrame,
        events: pd.DataFrame,
        *,
        window: Window | None = None,
        signals: Sequence[str] | None = None,
    ) -> None:
        self.setup, self.looks = study.setup(point), figures.looks(study.detectors)
        self.title = f"{self.setup['plant']}, run {number}"
        if study.points[point]["values"]:
            self.title += f" of {study.name(point)}"
        self.outcomes: dict[str, dict[str, Any]] = {
            row["detector"]: row for row in rows.to_dict("records") if row["detector"] in self.looks
        }
        self.attack_start, self.unsafe_at = (
            float(rows[key].iloc[0]) for key in ("attack_start", "unsafe_at")
        )
        self._first_unsafe = self.unsafe_at
        if "harm_delay" in rows and np.isfinite(self.attack_start):  # what came earlier is not its harm
            self.unsafe_at = self.attack_start + float(rows["harm_delay"].iloc[0])
        self.deadline = np.nan
        self.diverged = bool((rows["status"] == "diverged").any())
        self.trace, self.events = _within(trace, events, window) if window else (trace, events)
        self.time = self.column("time")
        self.begin, self.end = window or (0.0, float(self.time.max(initial=0)) or self.setup["horizon"])
        every = (
            signal for kind in ("inputs", "disturbances", "sensors", "states") for signal in self.setup[kind]
        )
        self.units: dict[str, str] = {signal["name"]: signal["unit"] for signal in every}
        self.remarks: list[str] = []
        self._signals = signals
        known = [*self.units, *self.below("true"), "mode"]
        for name in (name for name in signals or () if name not in known):
            raise ConfigError("signals", unknown("signal", name, dict.fromkeys(known)))

    def wants(self, *signals: str) -> bool:
        """Whether any is among those that were asked for."""
        return self._signals is None or any(name in self._signals for name in signals)

    def has(self, column: str) -> bool:
        return column in self.trace and bool(self.trace[column].notna().any())

    def column(self, name: str) -> Floats:
        """NaN where it is null or absent."""
        if name not in self.trace:
            return np.full(len(self.trace), np.nan)
        return self.trace[name].to_numpy(dtype=float, na_value=np.nan)

    def below(self, prefix: str) -> list[str]:
        """Each X for which the trace has a column `prefix.X`."""
        return [name[len(prefix) + 1 :] for name in self.trace if name.startswith(f"{prefix}.")]

    @cached_property
    def calm(self) -> float:
        """The time up to which the values set the axes: infinite, unless a state runs away."""
        states = [self.column(f"true.{state['name']}") for state in self.setup["states"]]
        start = min((runs_away_after(self.time, x, self.diverged) for x in states), default=np.inf)
        return float(np.fmax(start, self._first_unsafe))

    def limited(self, plots: list[T], most: int, noun: str) -> list[T]:
        """Signals that were asked for are all shown."""
        if self._signals is not None:
            return plots
        if len(plots) > most:
            self.remarks.append(f"Not shown: {len(plots) - most} more of the {len(plots)} plots of {noun}.")
        return plots[:most]

    def chart(self, plots: Sequence[Plot]) -> Chart:
        """Paths come first, so that all plots against time stand together."""
        if not plots:
            raise ConfigError("signals", "there is no plot of any of these")
        lines = [
            ("attack starts", self.attack_start, Pen(figures.ATTACK, layer=4)),
            ("harm", self.unsafe_at, Pen(dashes=figures.HARM["linestyle"][1], layer=4)),
            ("deadline", self.deadline, Pen(dashes=(3, 2), layer=4)),
        ]
        moments = [
            Moment(f"{name} at {text.seconds(t)}", t, pen) for name, t, pen in lines if not np.isnan(t)
        ]
        margin = 0.008 * (self.end - self.begin)
        return Chart(
            self.title + " (diverged)" * self.diverged,
            self.begin - margin,
            self.end + margin,
            sorted(plots, key=lambda plot: plot.x_label is None),
            moments,
            key=[Entry(moment.label, moment.pen) for moment in moments],
            remarks=self.remarks,
        )


def _within(trace: pd.DataFrame, events: pd.DataFrame, window: Window) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With a sample beyond each end, so that the curves reach the frame."""
    time = trace["time"].to_numpy()
    if window[0] > time[-1] or window[1] < time[0]:
        lasts = f"the run lasts from {text.seconds(time[0])} to {text.seconds(time[-1])}"
        raise ConfigError("time", f"holds no sample: {lasts}")
    first, last = np.searchsorted(time, window[0], "right"), np.searchsorted(time, window[1])
    kept = trace.iloc[max(first - 1, 0) : last + 1]
    return kept, events[events["time"].between(*kept["time"].iloc[[0, -1]])]
