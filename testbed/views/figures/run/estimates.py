"""What detectors estimated, against the truth: possible modes, bounds and point estimates."""

import numpy as np

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures.run import ranges
from testbed.views.figures.run.chart import Band, Curve, Entry, Pen, Plot
from testbed.views.figures.run.curves import drawable
from testbed.views.figures.run.modes import possible_mode_plots
from testbed.views.figures.run.record import Run
from testbed.views.figures.style import INK, lightened

_PARTS = ("lower", "upper", "estimate")
_MOST_MODE_PLOTS, _MOST_SIGNALS = 4, 6


def has_estimates(run: Run) -> bool:
    modes = len(run.setup["modes"]) > 1 and any(run.has(f"{name}.modes") for name in run.outcomes)
    return modes or bool(_signals(run))


def _signals(run: Run) -> list[str]:
    prefixes = [f"{name}.{part}" for name in run.outcomes for part in _PARTS]
    return list(
        dict.fromkeys(x for prefix in prefixes for x in run.below(prefix) if run.has(f"{prefix}.{x}"))
    )


def estimate_plots(run: Run) -> list[Plot]:
    """Where there are too many signals to plot, some states and some injections are kept."""
    signals = list(filter(run.wants, _signals(run)))
    states = [x for x in signals if run.has(f"true.{x}")]
    others = [x for x in signals if x not in states]
    first = max(_MOST_SIGNALS - len(others), 2 * _MOST_SIGNALS // 3)
    plots = [_plot(run, x) for x in (*states[:first], *others, *states[first:])]
    modes = run.limited(possible_mode_plots(run), _MOST_MODE_PLOTS, "possible modes")
    return [*modes, *run.limited(plots, _MOST_SIGNALS, "estimates")]


def _plot(run: Run, signal: str) -> Plot:
    """Where every estimate would hide behind the true line, the plot shows the differences from it. The
    truth is held like the bounds, which say nothing of the time between samples."""
    columns = {name: [run.column(f"{name}.{part}.{signal}") for part in _PARTS] for name in run.outcomes}
    kind = "true" if run.has(f"true.{signal}") else "attack"
    truth = run.column(f"{kind}.{signal}")
    title, label = text.with_unit(signal, run.units.get(signal, "")), "true" if kind == "true" else "injected"
    errors = {name: [series - drawable(truth) for series in parts] for name, parts in columns.items()}
    limits = _limits(run, truth, columns)
    if np.isfinite(truth).all() and np.ptp(around := _limits(run, 0 * truth, errors)) < 0.15 * np.ptp(limits):
        title, truth, columns, limits = f"{title}, minus its {label} value", 0 * truth, errors, around
    plot = Plot(title, 0.85)
    if not np.isnan(truth).all():
        plot.add(Curve(label, run.time, truth, Pen(INK, 0.9, layer=3.2)))
    _add_bands(
        plot, run, {name: parts[:2] for name, parts in columns.items() if not np.isnan(parts[:2]).all()}
    )
    for name, (*_, estimate) in columns.items():
        if not np.isnan(estimate).all():
            look = run.looks[name]
            plot.add(Curve(f"{name} estimate", run.time, estimate, Pen(look.colour, 0.8, look.pattern)))
    return ranges.limit(plot, limits)


def _add_bands(plot: Plot, run: Run, bounds: dict[str, list[Floats]]) -> None:
    """Opaque, the widest at the back and the palest. One that others hide gets an outline. A bound that is
    never given is infinite, and a null or empty set leaves a gap. Detectors that agree share a band."""
    sets: dict[str, Floats] = {}
    sharing: dict[str, list[str]] = {}
    for name, (lower, upper) in bounds.items():
        lower = np.full_like(lower, -np.inf) if np.isnan(lower).all() else lower
        upper = np.full_like(upper, np.inf) if np.isnan(upper).all() else upper
        ends = np.where(lower <= upper, [lower, upper], np.nan)
        first = next((other for other in sets if np.array_equal(sets[other], ends, equal_nan=True)), name)
        sets[first] = ends
        sharing.setdefault(first, []).append(name)
    widths = {
        name: np.median(np.nan_to_num(np.diff(drawable(ends), axis=0), nan=np.inf))
        for name, ends in sets.items()
    }
    order = sorted(sets, key=lambda name: -widths[name])
    for k, name in enumerate(order):
        look, (lower, upper) = run.looks[name], sets[name]
        fill = lightened(look.colour, 0.86 - k * min(0.2, 0.5 / len(sets)))
        covered = [(sets[n][0] <= lower) & (upper <= sets[n][1]) for n in order[k + 1 :]]
        hidden = bool(covered) and np.any(covered, axis=0).mean() > 0.1
        edge = Pen(look.colour, 0.45, layer=2) if hidden else None
        label = f"{', '.join(sharing[name])} bounds"
        plot.bands.append(Band(label, run.time, lower, upper, fill, edge))
        plot.key.append(Entry(label, edge, fill))


def _limits(run: Run, truth: Floats, columns: dict[str, list[Floats]]) -> ranges.Range:
    """The truth and most of each estimate, so that a wide first guess does not flatten the rest."""
    estimates = [series for parts in columns.values() for series in parts]
    calm = [series[np.isfinite(drawable(series)) & (run.time <= run.calm)] for series in estimates]
    usual = [end for values in calm if len(values) for end in np.quantile(values, [0.03, 0.97])]
    core = ranges.calm_range([(run.time, truth)], run.calm, usual)
    return ranges.padded(*ranges.near(core, ranges.hull([core, *estimates]), 0.6))
