"""The range of a plot's axes, and what the key says of curves that leave it."""

from collections.abc import Iterable, Sequence

import numpy as np

from testbed.jit import Floats
from testbed.views import text
from testbed.views.figures.run.chart import Entry, Pen, Plot
from testbed.views.figures.run.curves import drawable

Range = tuple[float, float]

BEYOND = Pen(width=2.2)
"""The bar along a plot's edge, for as long as a curve is beyond it."""
_DECADES = 3
"""Of steady growth, from which a state runs away."""
_DWARFS = 50
"""Times the range of the calm part of a run, from which the rest is cut off."""


def hull(series: Iterable[Floats | Sequence[float]]) -> Range:
    """Of the values that can be drawn. NaN if there is none."""
    values = drawable(np.concatenate([[np.nan], *series]))
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))


def padded(low: float, high: float, below: float = 0.08, above: float | None = None) -> Range:
    """Axis limits around a range, which may be empty, or a single value but for rounding."""
    if not high - low > 1e-10 * abs(high):
        middle = float(np.nan_to_num(high))
        return middle - (margin := 0.1 * abs(middle) or 1.0), middle + margin
    return low - below * (high - low), high + (below if above is None else above) * (high - low)


def near(core: Range, whole: Range, reach: float = 1.0) -> Range:
    """`core`, and on each side the rest of `whole` if that is within `reach` times the width of `core`. Else
    only enough to see a curve leave."""
    (low, high), width = core, core[1] - core[0]
    if not width > 0:
        return hull([core, whole])
    return (
        min(low, whole[0]) if low - whole[0] <= reach * width else low - 0.3 * width,
        max(high, whole[1]) if whole[1] - high <= reach * width else high + 0.3 * width,
    )


def runs_away_after(time: Floats, x: Floats, diverged: bool = False) -> float:
    """When a signal begins to grow exponentially, or infinity if it does not.

    It goes back from the end, a tenth of the signal's range at a time. Each such decade takes about equally
    long while the growth lasts. On a ramp the earlier ones take ever less time, and on a step none.
    """
    extent = np.fmax.accumulate(drawable(x)) - np.fmin.accumulate(drawable(x))
    if not (extent > 0).any():
        return np.inf
    level, least = extent[-1] / 2, extent[extent > 0][0]
    samples, taken = [int((extent >= level).argmax())], list[int]()
    slack = 12 if diverged else 2.5  # a run that escapes in finite time grows ever faster
    while (level := level / 10) >= least:
        earlier = int((extent >= level).argmax())
        took = samples[-1] - earlier
        usual = sum(taken) / len(taken) if taken else took
        if not usual / slack - 1 <= took <= usual * slack + 1:
            break
        taken.append(took)
        samples.append(earlier)
    total = sum(taken)
    steady = len(taken) >= _DECADES and total > 1 and 5 * sum(taken[len(taken) // 2 :]) >= total
    return float(time[samples[-1]]) if steady or diverged else np.inf


def calm_range(series: Sequence[tuple[Floats, Floats]], calm: float, also: Sequence[float] = ()) -> Range:
    """All values and `also`, unless those after the time `calm` dwarf the others."""
    whole = hull([also, *(y for _, y in series)])
    if calm == np.inf:
        return whole
    moved = [time[np.isfinite(y) & (y != hull([y[time <= calm]])[0])][:1] for time, y in series]
    until = np.fmax(calm, hull(moved)[0])  # a curve that is still flat gives no scale
    core = hull([also, *(y[time <= until] for time, y in series)])
    return near(core, whole, _DWARFS)


def fit(plot: Plot, calm: float, also: Sequence[float] = ()) -> Plot:
    """Give the plot the limits of `calm_range`."""
    also = [*also, *(level.y for level in plot.levels)]
    return limit(plot, padded(*calm_range(plot.series(), calm, also), 0.1))


def limit(plot: Plot, limits: Range) -> Plot:
    """Set the limits, and say in the key when and how far the curves leave them."""
    plot.limits = limits
    plot.shorten_key()
    low, high = limits
    beyond = [(time[out], y[out]) for time, y in plot.series() if (out := (y < low) | (y > high)).any()]
    if beyond:
        first, values = min(time[0] for time, _ in beyond), np.concatenate([y for _, y in beyond])
        ends = [values.min()] * bool(values.min() < low) + [values.max()] * bool(values.max() > high)
        reach = " and ".join(f"{end:.3g}".replace("inf", "∞") for end in ends)
        plot.key.append(Entry(f"off the axes from {text.seconds(first)}, to {reach}", BEYOND))
    return plot
