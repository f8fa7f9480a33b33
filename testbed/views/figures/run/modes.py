"""The true mode, with its events or with the modes that a detector held possible."""

from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.jit import Bools
from testbed.views import text
from testbed.views.figures.run.curves import BUCKETS, curve, spans
from testbed.views.figures.run.stack import PLOT_WIDTH, Row, Run
from testbed.views.figures.style import FAINT, INK, MARKERS, Entries
from testbed.views.text import spread

_MOST_NAMES = 12


def mode_row(run: Run) -> Row:
    return Row("true mode", _height(run), partial(_draw_events, run))


def possible_mode_rows(run: Run) -> list[Row]:
    """Detectors that agree throughout share a plot."""
    alike: dict[bytes, tuple[Bools, list[str]]] = {}
    numbers = _numbers(run)
    for name in run.outcomes:
        if run.has(f"{name}.modes") and len(numbers) > 1:
            listed = run.trace[f"{name}.modes"].reset_index(drop=True).explode().dropna()
            possible = np.zeros((len(numbers), len(run.time)), dtype=bool)
            possible[np.searchsorted(numbers, listed.to_numpy(dtype=int)), listed.index] = True
            alike.setdefault(possible.tobytes(), (possible, []))[1].append(name)
    return [
        Row(
            f"modes: {', '.join(names)}", _height(run), partial(_draw_possible, run, possible, colour), colour
        )
        for possible, names in alike.values()
        for colour in [run.looks[names[0]].colour if len(names) == 1 else FAINT]
    ]


def _numbers(run: Run) -> list[int]:
    return sorted(mode["number"] for mode in run.setup["modes"])


def _height(run: Run) -> float:
    return min(0.12 + 0.13 * len(run.setup["modes"]), 1.5)


def _draw_truth(run: Run, axes: Axes) -> Line2D:
    """One lane for each mode. Events give the switches their times between samples."""
    numbers = _numbers(run)
    time = np.concatenate([run.events["time"].to_numpy(dtype=float), run.time])
    mode = np.concatenate([run.events["mode"].to_numpy(dtype=float), run.column("mode")])
    order = np.argsort(time, kind="stable")
    lanes = np.searchsorted(numbers, mode[order]).astype(float)
    ticks = spread(range(len(numbers)), _MOST_NAMES)
    axes.set_yticks(ticks, [str(numbers[lane]) for lane in ticks])
    axes.set_ylim(-0.6, len(numbers) - 0.4)
    return curve(axes, time[order], lanes, color=INK, linewidth=1.1, drawstyle="steps-post")


def _draw_possible(run: Run, possible: Bools, colour: str, axes: Axes) -> Entries:
    for lane, flags in enumerate(possible):
        axes.broken_barh(spans(run.time, flags), (lane - 0.4, 0.8), color=colour, alpha=0.35, linewidth=0)
    return [(_draw_truth(run, axes), "true"), (Patch(color=colour, alpha=0.35, linewidth=0), "possible")]


def _draw_events(run: Run, axes: Axes) -> Entries:
    _draw_truth(run, axes)
    entries: list[tuple[Artist, str]] = []
    named = run.events["event"].nunique() <= len(MARKERS)
    groups = run.events.groupby(["event", "observable"] if named else ["observable"], sort=False)
    for k, ((*name, observable), events) in enumerate(groups):
        events = events.iloc[spread(range(len(events)), BUCKETS)]
        (dots,) = axes.plot(
            events["time"],
            np.searchsorted(_numbers(run), events["mode"]),
            linestyle="none",
            marker=MARKERS[k % len(MARKERS)],
            markersize=4 if len(run.events) < 60 else 2.5,
            markeredgewidth=0.7,
            color=INK,
            markerfacecolor=INK if observable else "white",
        )
        entries.append((dots, (name[0] if named else "event") + ("" if observable else " (unobservable)")))
    return [*entries, *_name_lanes(run, axes)]


def _name_lanes(run: Run, axes: Axes) -> Entries:
    """Write each mode's name into the longest free stretch of its lane. If any does not fit, all go to the
    legend."""
    names = {mode["number"]: text.shortened(mode["name"]) for mode in run.setup["modes"] if mode["name"]}
    numbers, mode = _numbers(run), run.column("mode")
    switches = np.unique([0.0, *run.events["time"], *run.time[1:][np.diff(mode) != 0], run.end])
    places = {}
    for number, name in names.items():
        needed = (0.058 * len(name) + 0.2) / PLOT_WIDTH * run.end
        starts, ends = switches[:-1], switches[1:]
        inside = mode[np.searchsorted(run.time, (starts + ends) / 2).clip(max=len(mode) - 1)] == number
        fits = np.flatnonzero(ends - starts > needed)
        if len(numbers) <= 10 and (own := [k for k in fits if inside[k]]):
            places[number] = (starts[own[0]] + ends[own[0]]) / 2
        elif len(numbers) <= 10 and (before := [k for k in fits if inside[k + 1 : k + 2].any()]):
            places[number] = ends[before[0]] - needed / 2
    if len(places) < len(names):
        visited = [number for number in names if number in mode or len(names) <= _MOST_NAMES]
        return [(Patch(visible=False), f"{number}: {names[number]}") for number in visited[:_MOST_NAMES]]
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
    for number, time in places.items():
        axes.text(
            time, numbers.index(number), names[number], ha="center", va="center", size=7, bbox=box, zorder=5
        )
    return []
