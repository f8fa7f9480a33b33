"""The truth of a run: the plant's own panels, its limits and commands, and what the attack injected."""

from dataclasses import replace
from typing import Any

import numpy as np

from testbed.views import text
from testbed.views.figures.run import ranges
from testbed.views.figures.run.chart import Curve, Entry, Level, Pen, Plot, Shade
from testbed.views.figures.run.curves import spans
from testbed.views.figures.run.modes import mode_plots
from testbed.views.figures.run.record import Run
from testbed.views.figures.run.safety import Zone, fit_to_limits, zones
from testbed.views.figures.style import ATTACK, FAINT, INK, Look, tint

_KINDS = {
    "true": Pen(INK, 1.1),
    "measured": Pen("#7fa6cf", 0.7, layer=2),
    "reference": Pen("#1b9e77", 1.1, (5, 2), layer=3.4),
    "command": Pen("#a6611a", 1.0, (3, 1.5), layer=2.6),
    "applied": Pen("#e9a3a9", 1.8, layer=2.4),
}
_OTHER, _LEVEL = Pen(FAINT, 1.0, (1, 1.6)), Pen(FAINT, 0.5, (2, 2), layer=1.4)
_FOLLOWS = {"measured": "true", "applied": "command"}
_SOLID = replace(_KINDS["command"], dashes=())
_MOST_PANELS, _MOST_COMMANDS, _MOST_ATTACKS, _MOST_TOGETHER = 8, 4, 3, 4
_SHORT_NAME = 12


def plant_plots(run: Run) -> list[Plot]:
    """Of too many, those with a limit that is broken or a signal that is attacked are kept."""
    unsafe, attacked = list(zones(run)), set(_attacked(run))
    panels: list[dict[str, Any]] = run.setup["panels"]
    timed = {column for panel in panels if panel["x"] == "time" for column in panel["columns"]}
    made = [(_panel(run, panel, unsafe), _signals(panel["columns"])) for panel in panels]
    for name in dict.fromkeys(zone.name for zone in unsafe if f"true.{zone.name}" not in timed):
        made.append((_limited(run, [zone for zone in unsafe if zone.name == name]), [name]))
    made = [(plot, names) for plot, names in made if run.wants(*names)]
    broken = {zone.name for zone in unsafe if zone.entered.any()}
    rank = {id(plot): (broken.isdisjoint(names), attacked.isdisjoint(names)) for plot, names in made}
    kept = run.limited(
        sorted((plot for plot, _ in made), key=lambda p: rank[id(p)]), _MOST_PANELS, "the plant"
    )
    shown = [(plot, names) for plot, names in made if any(plot is other for other in kept)]
    commanded = {curve.name for plot, _ in shown if plot.x_label is None for curve in plot.curves}
    inputs = [u["name"] for u in run.setup["inputs"] if f"command {u['name']}" not in commanded]
    return [
        *(plot for plot, _ in shown),
        *run.limited(_command_plots(run, [u for u in inputs if run.wants(u)]), _MOST_COMMANDS, "commands"),
        *run.limited(attack_plots(run), _MOST_ATTACKS, "the attack"),
        *mode_plots(run),
    ]


def _signals(columns: list[str]) -> list[str]:
    return list(dict.fromkeys(column.partition(".")[2] for column in columns))


def _differs(run: Run, u: str) -> bool:
    """Whether the plant ever got another value than was sent."""
    sent, applied = run.column(f"command.{u}"), run.column(f"applied.{u}")
    return run.has(f"applied.{u}") and not np.array_equal(sent, applied, equal_nan=True)


def _columns(run: Run, wanted: list[str]) -> list[str]:
    """A command comes with what was applied if that differs, and else without."""
    columns = []
    for column in wanted:
        kind, _, signal = column.partition(".")
        if kind == "command":
            columns += [column, *[f"applied.{signal}"] * _differs(run, signal)]
        elif kind != "applied" or f"command.{signal}" not in wanted:
            columns.append(column)
    return [column for column in columns if run.has(column)]


def _apart(k: int, pen: Pen, count: int) -> Pen:
    """For signal k of several: its colour and dashes, and a marker where dashes alone might not do."""
    look = Look.numbered(k)
    return replace(
        pen, colour=look.colour, dashes=look.pattern, marker=look.marker * (count > 2), hollow=True
    )


def _add_columns(plot: Plot, run: Run, columns: list[str], x: str = "time") -> None:
    """The kind of a column sets its look. With several of a kind, colour and dashes tell the signals apart,
    and what goes with a signal's main curve is paler."""
    kinds, order = [column.partition(".")[0] for column in columns], _signals(columns)
    several = len({kind if kind in _KINDS else "" for kind in kinds}) < len(kinds)
    states = {f"true.{state['name']}" for state in run.setup["states"]}
    paler: dict[str, Pen] = {}
    for column, kind in zip(columns, kinds, strict=True):
        signal, y, pen = column.partition(".")[2], run.column(column), _KINDS.get(kind, _OTHER)
        if kind == "command" and set(kinds) == {"command"}:
            pen = _SOLID
        follows = several and f"{_FOLLOWS.get(kind)}.{signal}" in columns
        if follows:
            pen = replace(pen, colour=tint(Look.numbered(order.index(signal)).colour, 0.4))
            paler[kind] = replace(pen, colour=tint(FAINT, 0.4))
        elif several:
            pen = _apart(order.index(signal), pen, len(order))
        shape: Any = "line" if column in states or x != "time" else "steps"
        curve = Curve(column.replace(".", " ", 1), run.time, y, pen, shape)
        if x != "time":
            curve = replace(curve, x=run.column(x))
        if kind == "measured" and (np.isnan(y).any() or len(y) < 100):
            few = (~np.isnan(y)).sum() < 300
            dots = Pen(pen.colour if several else "#5f86ad", 0, (), "o", 3.0 if few else 1.5, False, 2 + few)
            curve = replace(curve, pen=dots, shape="dots")
        plot.curves.append(curve)
        in_title = len(order) == 1 and len(signal) > _SHORT_NAME and signal in plot.title
        plot.key += [] if follows else [Entry(kind if in_title else curve.name, curve.pen)]
    plot.key[:0] = [Entry(f"{kind} (paler)", pen) for kind, pen in paler.items()]


def _panel(run: Run, panel: dict[str, Any], unsafe: list[Zone]) -> Plot:
    columns = _columns(run, panel["columns"])
    plot = Plot(panel["label"], 0.9 if len(run.setup["panels"]) <= 4 else 0.75)
    plot.levels = [Level(name, y, _LEVEL) for name, y in panel["levels"].items() if np.isfinite(y)]
    _add_columns(plot, run, columns, panel["x"])
    if panel["x"] != "time":
        plot.height, plot.x_label = 1.7, panel["x_label"]
        plot.x_limits = ranges.padded(
            *ranges.calm_range([(run.time, run.column(panel["x"]))], run.calm), 0.05
        )
        ranges.fit(plot, run.calm)
        _mark_path(plot, run)
        return plot
    states = {c.removeprefix("true."): run.column(c) for c in columns if c.startswith("true.")}
    own = [zone for zone in unsafe if zone.name in states]
    return fit_to_limits(plot, run, own, states) if own else ranges.fit(plot, run.calm)


def _limited(run: Run, own: list[Zone]) -> Plot:
    """Of a state that no panel shows, or of an expression of several."""
    name, values = own[0].name, own[0].values
    plot = Plot(text.with_unit(name, run.units.get(name, "")), 0.75)
    plot.add(Curve("true", run.time, values, _KINDS["true"], "line"))
    return fit_to_limits(plot, run, own, {name: values})


def _mark_path(plot: Plot, run: Run) -> None:
    """Without a time axis, the attack's start, the first alarms and the harm are places on the first path."""
    marks = [
        (run.attack_start, "attack starts", ATTACK, "*"),
        *(
            (row["first_alarm"], f"{name} alarms", run.looks[name].colour, run.looks[name].marker)
            for name, row in run.outcomes.items()
        ),
        (run.unsafe_at, "harm", INK, "X"),
    ]
    for path in plot.curves[:1]:
        assert path.x is not None
        for time, label, colour, marker in marks:
            if run.begin <= time <= run.end:
                at = np.searchsorted(run.time, [time]).clip(max=len(run.time) - 1)
                pen = Pen(colour, 0, (), marker, 7, hollow=True, layer=6)
                plot.add(Curve(label, run.time[at], path.y[at], pen, "dots", path.x[at]))


def _command_plots(run: Run, inputs: list[str]) -> list[Plot]:
    """A few inputs of one unit share a plot. Those whose applied value differs come first."""
    by_unit: dict[str, list[str]] = {}
    for u in sorted(inputs, key=lambda u: not _differs(run, u)):
        if run.has(f"command.{u}"):
            by_unit.setdefault(run.units[u], []).append(u)
    plots = []
    for unit, names in by_unit.items():
        for group in (names[k : k + _MOST_TOGETHER] for k in range(0, len(names), _MOST_TOGETHER)):
            plot = Plot(text.with_unit(group[0] if len(group) == 1 else "commands", unit), 0.65)
            _add_columns(plot, run, _columns(run, [f"command.{u}" for u in group]))
            if not any(np.ptp(curve.y) for curve in plot.curves):
                plot.height = 0.3
            plots.append((not _differs(run, group[0]), ranges.fit(plot, run.calm)))
    return [plot for _, plot in sorted(plots, key=lambda entry: entry[0])]


def _attacked(run: Run) -> list[str]:
    """An all-null column of another plant in the sweep is no suppressed signal."""
    reachable = {signal["name"] for signal in run.setup["inputs"] + run.setup["sensors"]}
    present = [s for s in run.below("attack") if s in reachable or run.has(f"attack.{s}")]
    return [s for s in present if run.column(f"attack.{s}")[run.time >= run.attack_start].any()]


def attack_plots(run: Run) -> list[Plot]:
    """One plot for each unit."""
    reachable = {signal["name"]: signal["unit"] for signal in run.setup["inputs"] + run.setup["sensors"]}
    by_unit: dict[str, list[str]] = {}
    for signal in filter(run.wants, _attacked(run)):
        by_unit.setdefault(reachable.get(signal, ""), []).append(signal)
    return [_attack(run, unit, signals) for unit, signals in by_unit.items()]


def _attack(run: Run, unit: str, signals: list[str]) -> Plot:
    count = len(signals)
    plot = Plot(text.with_unit("injected", unit), 0.4 if count == 1 else 0.65, ATTACK)
    for k, signal in enumerate(signals):
        y, pen = run.column(f"attack.{signal}"), Pen(ATTACK, 1.1)
        pen = pen if count == 1 else _apart(k, pen, count)
        curve = Curve(f"added to {signal}", run.time, y, pen)
        (plot.add if np.nan_to_num(y).any() else plot.curves.append)(curve)
        if (missing := np.isnan(y) & (run.time >= run.attack_start)).any():
            name, fill = f"{signal} suppressed", tint(pen.colour, 0.2 + 0.2 * (k % 2))
            plot.shades.append(Shade(name, spans(run.time, missing), fill, (k / count, (k + 1) / count)))
            plot.key.append(Entry(name, fill=fill))
    if not any(np.nan_to_num(curve.y).any() for curve in plot.curves):
        plot.ticks = [0.0]
    return ranges.fit(plot, run.calm, also=[0.0])
