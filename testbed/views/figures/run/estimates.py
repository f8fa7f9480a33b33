"""What detectors estimated, against the truth: possible modes, bounds and point estimates."""

from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures.run.curves import BUCKETS, curve, drawable, padded
from testbed.views.figures.run.modes import possible_mode_rows
from testbed.views.figures.run.stack import Row, Run, limited
from testbed.views.figures.style import INK, Entries

_PARTS = ("lower", "upper", "estimate")
_MOST_MODE_PLOTS, _MOST_SIGNALS = 4, 6


def estimate_rows(run: Run) -> list[Row]:
    """Where there are too many signals to plot, some states and some injections are kept."""
    prefixes = [f"{name}.{part}" for name in run.outcomes for part in _PARTS]
    signals = dict.fromkeys(x for prefix in prefixes for x in run.below(prefix) if run.has(f"{prefix}.{x}"))
    states = [x for x in signals if run.has(f"true.{x}")]
    others = [x for x in signals if x not in states]
    first = max(_MOST_SIGNALS - len(others), 2 * _MOST_SIGNALS // 3)
    rows = [_row(run, x) for x in (*states[:first], *others, *states[first:])]
    modes = limited(possible_mode_rows(run), _MOST_MODE_PLOTS, "possible modes")
    return [*modes, *limited(rows, _MOST_SIGNALS, "estimates")]


def _row(run: Run, signal: str) -> Row:
    """Where every estimate would hide behind the true line, the plot shows the differences from it."""
    columns = {name: [run.column(f"{name}.{part}.{signal}") for part in _PARTS] for name in run.outcomes}
    kind = "true" if run.has(f"true.{signal}") else "attack"
    truth = run.column(f"{kind}.{signal}")
    title, label = text.with_unit(signal, run.units.get(signal, "")), "true" if kind == "true" else "injected"
    errors = {name: [series - drawable(truth) for series in parts] for name, parts in columns.items()}
    if np.isfinite(truth).all() and np.ptp(_limits(0 * truth, errors)) < 0.1 * np.ptp(
        _limits(truth, columns)
    ):
        title, truth, columns = f"{title}, minus its {label} value", 0 * truth, errors
    return Row(title, 0.9, partial(_draw, run, truth, label, columns))


def _draw(run: Run, truth: Floats, label: str, columns: dict[str, list[Floats]], axes: Axes) -> Entries:
    limits = _limits(truth, columns)
    entries: list[tuple[Artist, str]] = []
    if not np.isnan(truth).all():
        line = curve(axes, run.time, truth, color=INK, linewidth=0.9, zorder=3)
        entries.append((line, label))
    for name, (lower, upper, estimate) in columns.items():
        look = run.looks[name]
        if not np.isnan([lower, upper]).all():
            entries.append((_band(axes, run.time, lower, upper, limits, look.colour), f"{name} bounds"))
        if not np.isnan(estimate).all():
            line = curve(axes, run.time, estimate, color=look.colour, linestyle=look.dashes, linewidth=0.9)
            entries.append((line, f"{name} estimate"))
    axes.set_ylim(limits)
    return entries


def _limits(truth: Floats, columns: dict[str, list[Floats]]) -> tuple[float, float]:
    """All of the truth and most of each estimate, so that a wide first guess does not flatten the rest."""
    ends: list[float] = []
    for series, cut in (
        (truth, 0.0),
        *((estimate, 0.03) for parts in columns.values() for estimate in parts),
    ):
        if len(finite := series[np.isfinite(drawable(series))]):
            ends.extend(np.quantile(finite, [cut, 1 - cut]))
    return padded(min(ends, default=0.0), max(ends, default=0.0), 0.12)


def _band(
    axes: Axes, time: Floats, lower: Floats, upper: Floats, limits: tuple[float, float], colour: str
) -> Artist:
    """An infinite bound, or one that is never given, runs off the plot. A null or empty set leaves a gap."""
    outside = padded(*limits)
    lower = np.full_like(lower, -np.inf) if np.isnan(lower).all() else lower
    upper = np.full_like(upper, np.inf) if np.isnan(upper).all() else upper
    lower, upper = (np.where(lower <= upper, np.clip(bound, *outside), np.nan) for bound in (lower, upper))
    starts = np.arange(0, len(time), max(1, len(time) // (2 * BUCKETS)))
    time, lower, upper = time[starts], np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
    present = np.pad(np.isfinite(lower), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    axes.vlines(time[alone], lower[alone], upper[alone], color=colour, alpha=0.5, linewidth=0.8)
    return axes.fill_between(time, lower, upper, color=colour, alpha=0.25, linewidth=0.4)
