"""A run's record, and the frame that stacks its plots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.figures.style import WIDTH, Entries
from testbed.views.stored import Stored

_LEFT, _RIGHT, _X_AXIS = 0.58, 0.15, 0.38
"""Inches."""
PLOT_WIDTH = WIDTH - _LEFT - _RIGHT


class Run:
    """One run's rows of `runs`, `traces` and `events`."""

    def __init__(
        self,
        study: Stored,
        point: int,
        number: int,
        rows: pd.DataFrame,
        trace: pd.DataFrame,
        events: pd.DataFrame,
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
        if "harm_delay" in rows and np.isfinite(self.attack_start):  # what came earlier is not its harm
            self.unsafe_at = self.attack_start + float(rows["harm_delay"].iloc[0])
        self.begin, self.deadline = 0.0, np.nan
        self.diverged = bool((rows["status"] == "diverged").any())
        self.trace, self.events = trace, events
        self.time = self.column("time")
        self.end = float(self.time.max(initial=0)) or self.setup["horizon"]
        signals = (
            signal for kind in ("inputs", "disturbances", "sensors", "states") for signal in self.setup[kind]
        )
        self.units: dict[str, str] = {signal["name"]: signal["unit"] for signal in signals}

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


@dataclass(frozen=True)
class Row:
    """One plot, `height` inches high. `draw` returns its legend. Without `x_label` it is drawn against time.
    A row without `draw` is a remark."""

    title: str
    height: float = 0.0
    draw: Callable[[Axes], Entries] | None = None
    colour: str = figures.INK
    x_label: str | None = None


def limited(rows: list[Row], most: int, noun: str) -> list[Row]:
    if len(rows) <= most:
        return rows
    return [*rows[:most], Row(f"Not shown: {len(rows) - most} more of the {len(rows)} plots of {noun}.")]


def draw_run(run: Run, rows: Sequence[Row], figure: Figure) -> None:
    """Each plot has its title and legend above it. The figure is as high as they need."""
    rows = sorted(rows, key=lambda row: (row.draw is None, row.x_label is None))
    last_plot = max(k for k, row in enumerate(rows) if row.draw)
    moments = _moments(run)
    title = text.shortened(run.title, 80) + (" (diverged)" if run.diverged else "")
    key = [(Line2D([], [], **style), label) for _, label, style in moments]
    placed: list[tuple[Axes, float, float]] = []
    depth = 0.0
    for k, row in enumerate([Row(title), *rows], -1):
        axes = figure.add_axes((0, 0, 1, 1))
        if row.draw is None:
            axes.set_axis_off()
            entries: Entries = key if k < 0 else []
            style: dict[str, Any] = {"size": 10} if k < 0 else {"weight": "normal", "color": figures.FAINT}
        else:
            axes.yaxis.set_major_locator(MaxNLocator(max(2, round(4 * row.height)), steps=[1, 2, 4, 5, 10]))
            figures.plain_numbers(axes.yaxis)
            entries, style = row.draw(axes), {"color": figures.for_text(row.colour)}
            if row.x_label is None:
                for time, _, line in moments:
                    axes.axvline(time, **line, zorder=4)
                margin = 0.008 * (run.end - run.begin)
                axes.set_xlim(run.begin - margin, run.end + margin)
                axes.tick_params(labelbottom=k == last_plot)
                axes.grid(axis="x")
        depth += _head(axes, row.title, entries, style) + row.height
        placed.append((axes, depth, row.height))
        if row.x_label is not None or k == last_plot:
            axes.set_xlabel(row.x_label or "time (s)")
            depth += _X_AXIS
    total = depth + 0.04
    figure.set_size_inches(WIDTH, total)
    for axes, bottom, height in placed:
        axes.set_position((_LEFT / WIDTH, 1 - bottom / total, PLOT_WIDTH / WIDTH, max(height, 1e-3) / total))


def _moments(run: Run) -> list[tuple[float, str, dict[str, Any]]]:
    moments: list[tuple[float, str, dict[str, Any]]] = [
        (run.attack_start, "attack starts", {"color": figures.ATTACK, "linewidth": 1.0}),
        (run.unsafe_at, "harm", figures.HARM),
        (run.deadline, "deadline", {"color": figures.INK, "linewidth": 1.0, "linestyle": (0, (3, 2))}),
    ]
    return [(t, f"{name} at {text.seconds(t)}", style) for t, name, style in moments if not np.isnan(t)]


def _head(axes: Axes, title: str, entries: Entries, style: dict[str, Any]) -> float:
    """Title on the left and legend on the right, or below a long title. Returns their height in inches."""
    dpi = axes.figure.dpi
    title = text.shortened(title, 90)
    width = axes.set_title(title, **style).get_window_extent().width / dpi
    if not entries:
        return 0.25
    beside = width < 0.55 * PLOT_WIDTH
    room = PLOT_WIDTH - beside * (width + 0.2)
    made = figures.legend(axes, entries, room, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0.3)
    height = made.get_window_extent().height / dpi
    if beside:
        return max(0.25, height + 0.13)
    axes.set_title(title, **style, pad=72 * height + 7)
    return height + 0.29
