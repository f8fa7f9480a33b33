"""The truth of a run: the plant's own panels, what the attack injected, and the mode."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from testbed.views import text
from testbed.views.figures.run.curves import curve, shade
from testbed.views.figures.run.modes import mode_row
from testbed.views.figures.run.stack import Row, Run, limited
from testbed.views.figures.style import ATTACK, COLOURS, FAINT, INK, Entries, Look

_KINDS: dict[str, dict[str, Any]] = {
    "true": {"color": INK, "linewidth": 1.1, "zorder": 3},
    "measured": {"color": "#7fa6cf", "linewidth": 0.8, "zorder": 2},
    "reference": {"color": "#1b9e77", "linewidth": 1.1, "linestyle": (0, (5, 2)), "zorder": 3.4},
    "command": {"color": "#a6611a", "linewidth": 1.0, "linestyle": (0, (3, 1.5)), "zorder": 2.5},
}
_OTHER: dict[str, Any] = {"color": FAINT, "linewidth": 1.0, "linestyle": ":"}
_MOST_PANELS, _MOST_ATTACK_PANELS, _MOST_NAMES = 8, 3, 24


def plant_rows(run: Run) -> list[Row]:
    panels = [
        Row(
            panel["label"],
            (0.9 if len(run.setup["panels"]) <= 4 else 0.75) if panel["x"] == "time" else 2.0,
            partial(_draw_panel, run, panel),
            x_label=None if panel["x"] == "time" else panel["x_label"],
        )
        for panel in run.setup["panels"]
    ]
    modes = [mode_row(run)] if len(run.setup["modes"]) > 1 or len(run.events) else []
    injections = limited(attack_rows(run), _MOST_ATTACK_PANELS, "the attack")
    return [*limited(panels, _MOST_PANELS, "the plant"), *injections, *modes]


def _draw_panel(run: Run, panel: dict[str, Any], axes: Axes) -> Entries:
    """The kind of a column sets its look. With several of a kind, colour tells the signals apart."""
    columns = [column for column in panel["columns"] if run.has(column)]
    kinds, _, signals = (
        zip(*(column.partition(".") for column in columns), strict=True) if columns else [()] * 3
    )
    order = list(dict.fromkeys(signals))
    several = len({kind if kind in _KINDS else "" for kind in kinds}) < len(kinds)
    x, entries = run.column(panel["x"]), list[tuple[Artist, str]]()
    for column, kind, signal in zip(columns, kinds, signals, strict=True):
        y, style = run.column(column), dict(_KINDS.get(kind, _OTHER))
        if several:
            style |= {"color": COLOURS[order.index(signal) % len(COLOURS)]}
            style |= {"alpha": 0.45} if kind == "measured" else {}
        present = np.isfinite(y)
        if kind == "measured" and (not present.all() or len(y) < 100):
            size = 3.0 if present.sum() < 300 else 1.5
            style |= {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0}
            style |= {} if several else {"color": "#5f86ad", "zorder": 3.2 if present.sum() < 300 else 2}
            line = curve(axes, x[present], y[present], **style)
        else:
            line = curve(axes, x, y, **style)
        if not (several and len(columns) > 6 and kind == "measured" and f"true.{signal}" in columns):
            entries.append((line, column.replace(".", " ", 1)))
    if len(entries) < len(columns):
        entries = [
            *entries[: _MOST_NAMES - 1],
            (Patch(color=FAINT, alpha=0.3, linewidth=0), "paler: measured"),
        ]
    _draw_levels(axes, panel["levels"])
    if panel["x"] != "time":
        entries += _mark_path(run, axes, panel["x"], columns[:1])
    return _capped(entries)


def _draw_levels(axes: Axes, levels: dict[str, float]) -> None:
    """A name that would touch the one below it moves to the right."""
    axes.margins(y=0.08)
    finite = sorted((level, name) for name, level in levels.items() if np.isfinite(level))
    near = 0.09 * np.ptp([*axes.get_ylim(), *(level for level, _ in finite)])
    x, below, width = 0.0, -np.inf, 0.0
    for level, name in finite:
        x = (x + width) % 0.75 if level - below < near else 0.04
        below, width = level, 0.02 + 0.009 * len(text.shortened(name))
        axes.axhline(level, color=FAINT, linewidth=0.5, linestyle=(0, (2, 2)), zorder=1)
        axes.annotate(
            text.shortened(name),
            (x, level),
            xycoords=axes.get_yaxis_transform(),
            va="center",
            size=7,
            color=FAINT,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.9},
            zorder=1.6,
        )


def _mark_path(run: Run, axes: Axes, x: str, columns: list[str]) -> Entries:
    """Without a time axis, the attack's start, the first alarms and the harm are places on the first path."""
    marks: list[tuple[float, str, Look]] = [
        (run.attack_start, "attack starts", Look(ATTACK, "", "*")),
        *((row["first_alarm"], f"{name} alarms", run.looks[name]) for name, row in run.outcomes.items()),
        (run.unsafe_at, "harm", Look(INK, "", "x")),
    ]
    entries = []
    for time, label, look in marks:
        if columns and not np.isnan(time):
            k = min(int(np.searchsorted(run.time, time)), len(run.time) - 1)
            style: dict[str, Any] = dict(look.dots, markersize=7, markeredgewidth=1.3, zorder=6)
            place = slice(k, k + 1)
            entries.append(
                (axes.plot(run.column(x)[place], run.column(columns[0])[place], **style)[0], label)
            )
    return entries


def attack_rows(run: Run) -> list[Row]:
    """One plot for each unit. An all-null column of another plant in the sweep is no suppressed signal."""
    reachable = {signal["name"]: signal["unit"] for signal in run.setup["inputs"] + run.setup["sensors"]}
    by_unit: dict[str, list[str]] = {}
    for signal in run.below("attack"):
        column = f"attack.{signal}"
        if (signal in reachable or run.has(column)) and run.column(column)[
            run.time >= run.attack_start
        ].any():
            by_unit.setdefault(reachable.get(signal, ""), []).append(signal)
    return [
        Row(
            text.with_unit("injected", unit),
            0.38 if len(signals) == 1 else 0.7,
            partial(_draw_attack, run, signals),
            ATTACK,
        )
        for unit, signals in by_unit.items()
    ]


def _draw_attack(run: Run, signals: list[str], axes: Axes) -> Entries:
    entries: list[tuple[Artist, str]] = []
    for k, signal in enumerate(signals):
        y = run.column(f"attack.{signal}")
        colour = ATTACK if len(signals) == 1 else COLOURS[k % len(COLOURS)]
        style: dict[str, Any] = {"color": colour, "linewidth": 1.1, "linestyle": Look.numbered(k).dashes}
        line = curve(axes, run.time, y, drawstyle="steps-post", **style)
        missing, attacked = np.isnan(y), run.time >= run.attack_start
        if np.nan_to_num(y).any():
            entries.append((line, f"added to {signal}"))
        if missing[attacked].any():
            shade(
                axes,
                run.time,
                missing & attacked,
                (k / len(signals), 1 / len(signals)),
                color=colour,
                alpha=0.2,
            )
            entries.append((Patch(color=colour, alpha=0.2, linewidth=0), f"{signal} suppressed"))
    axes.update_datalim([(0.0, 0.0)])  # or a constant offset would show its rounding error
    axes.margins(y=0.1)
    if not any(np.nan_to_num(run.column(f"attack.{signal}")).any() for signal in signals):
        axes.set_yticks([0])
    return _capped(entries)


def _capped(entries: Entries) -> Entries:
    if len(entries) <= _MOST_NAMES:
        return entries
    return [*entries[: _MOST_NAMES - 1], (Patch(visible=False), f"and {len(entries) - _MOST_NAMES + 1} more")]
