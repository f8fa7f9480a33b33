"""The true mode, with its events or with the modes that a detector held possible."""

from dataclasses import replace

import numpy as np

from testbed.jit import Bools
from testbed.views.figures.run.chart import Curve, Entry, Pen, Plot, Shade
from testbed.views.figures.run.curves import spans
from testbed.views.figures.run.record import Run
from testbed.views.figures.style import FAINT, INK, MARKERS, tint
from testbed.views.text import spread

_MOST_NAMES = 12


def mode_plots(run: Run) -> list[Plot]:
    """It has a lane for each mode that the run visits. A plant with one mode and no event has no plot."""
    if not run.wants("mode") or (len(run.setup["modes"]) == 1 and not len(run.events)):
        return []
    visited = {*run.column("mode"), *run.events["mode"]}
    numbers = [number for number in _numbers(run) if number in visited]
    plot = lanes(run, "true mode", numbers)
    plot.curves.append(true_mode(run, numbers))
    named = run.events["event"].nunique() <= len(MARKERS)
    groups = run.events.groupby(["event", "observable"] if named else ["observable"], sort=False)
    unobservable = sum(not key[-1] for key, _ in groups)
    for k, ((*name, observable), events) in enumerate(groups):
        size = 4 if len(run.events) < 60 else 2.5
        pen = Pen(INK, 0, (), MARKERS[k % len(MARKERS)], size, hollow=not observable, layer=5)
        label = (name[0] if named else "event") + ("" if observable else " (unobservable)")
        lane = np.searchsorted(numbers, events["mode"]).astype(float)
        plot.curves.append(Curve(label, events["time"].to_numpy(dtype=float), lane, pen, "dots"))
        label = label.removesuffix(" (unobservable)") if unobservable > 1 else label
        plot.key.append(Entry(label, replace(pen, width=0.8)))  # on a line, or it would look like an event
    plot.key += [Entry("(hollow: unobservable)")] * (unobservable > 1)
    plot.key += [Entry(f"{number}: {name}") for number, name in (plot.lanes or [])[:_MOST_NAMES] if name]
    return [plot]


def possible_mode_plots(run: Run) -> list[Plot]:
    """Detectors that agree throughout share a plot."""
    alike: dict[bytes, tuple[Bools, list[str]]] = {}
    numbers = _numbers(run)
    for name in run.outcomes:
        if run.has(f"{name}.modes") and len(numbers) > 1 and run.wants("mode"):
            listed = run.trace[f"{name}.modes"].reset_index(drop=True).explode().dropna()
            possible = np.zeros((len(numbers), len(run.time)), dtype=bool)
            possible[np.searchsorted(numbers, listed.to_numpy(dtype=int)), listed.index] = True
            alike.setdefault(possible.tobytes(), (possible, []))[1].append(name)
    plots = []
    for possible, names in alike.values():
        plot = lanes(run, f"modes: {', '.join(names)}", numbers)
        plot.colour = run.looks[names[0]].colour if len(names) == 1 else FAINT
        plot.add(true_mode(run, numbers))
        plot.key.append(Entry("possible", fill=(fill := tint(plot.colour, 0.35))))
        for k, (number, flags) in enumerate(zip(numbers, possible, strict=True)):
            plot.shades.append(
                Shade(f"{number} possible", spans(run.time, flags), fill, (k - 0.4, k + 0.4), True)
            )
        plots.append(plot)
    return plots


def _numbers(run: Run) -> list[int]:
    return sorted(mode["number"] for mode in run.setup["modes"])


def lanes(run: Run, title: str, numbers: list[int]) -> Plot:
    names = {mode["number"]: mode["name"] or "" for mode in run.setup["modes"]}
    return Plot(
        title,
        min(0.1 + 0.13 * len(numbers), 1.5),
        limits=(-0.7, len(numbers) - 0.3),
        ticks=[float(k) for k in spread(range(len(numbers)), 8 if len(numbers) > 11 else 11)],
        lanes=[(str(number), names[number]) for number in numbers],
    )


def true_mode(run: Run, numbers: list[int]) -> Curve:
    """Events give the switches their times between samples."""
    time = np.concatenate([run.events["time"].to_numpy(dtype=float), run.time])
    mode = np.concatenate([run.events["mode"].to_numpy(dtype=float), run.column("mode")])
    order = np.argsort(time, kind="stable")
    return Curve("true", time[order], np.searchsorted(numbers, mode[order]).astype(float), Pen(INK, 1.1))
