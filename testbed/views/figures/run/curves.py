"""Series of any length, with gaps and infinities, as something that can be drawn."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from testbed.jit import Bools, Floats, Ints

BUCKETS = 1500
"""About one for each pixel across a figure."""
HUGE = 1e100
"""Beyond this, a value is drawn as if infinite. Matplotlib overflows on ranges near the largest float."""


def drawable(values: Floats) -> Floats:
    return np.where(np.abs(values) <= HUGE, values, np.nan)


def thinned(values: Floats) -> Ints:
    """Positions that keep the look of a long series: each bucket's ends, extremes and first gap."""
    if len(values) <= 4 * BUCKETS:
        return np.arange(len(values))
    size = -(-len(values) // BUCKETS)
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    gaps = np.isnan(buckets)
    lowest, highest = np.where(gaps, np.inf, buckets).argmin(1), np.where(gaps, -np.inf, buckets).argmax(1)
    starts = size * np.arange(len(buckets))
    kept = [starts + offset for offset in (0, lowest, highest, gaps.argmax(1), size - 1)]
    return np.unique(np.minimum(kept, len(values) - 1))


def curve(axes: Axes, x: Floats, y: Floats, **style: Any) -> Line2D:
    """A line that breaks at gaps, and shows a value between two gaps as a dot."""
    x, y = drawable(x), drawable(y)
    kept = thinned(y) if np.all(x[1:] >= x[:-1]) else np.union1d(thinned(x), thinned(y))
    x, y = x[kept], y[kept]
    present = np.pad(np.isfinite(x + y), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    if alone.any():
        style = style | {"marker": "o", "markevery": alone, "markersize": 2.4, "markeredgewidth": 0}
    return axes.plot(x, y, **style)[0]


def spans(time: Floats, flags: Bools) -> list[tuple[float, float]]:
    """Start and length of each stretch in which `flags` holds. A sample lasts until the next one, and gaps
    too short to see are closed."""
    if not flags.any():
        return []
    edges = np.append(time, 2 * time[-1] - time[max(len(time) - 2, 0)])
    changes = edges[np.flatnonzero(np.diff(flags, prepend=False, append=False))]
    starts, ends = changes[::2], changes[1::2]
    pixel = (edges[-1] - edges[0]) / BUCKETS
    apart = starts[1:] - ends[:-1] > pixel / 2
    starts, ends = starts[np.append(True, apart)], ends[np.append(apart, True)]
    return list(zip(starts, np.maximum(ends - starts, pixel), strict=True))


def shade(axes: Axes, time: Floats, flags: Bools, band: tuple[float, float] = (0, 1), **style: Any) -> None:
    """Shade the stretches in which `flags` holds. `band` is bottom and height as shares of the axes."""
    axes.broken_barh(spans(time, flags), band, transform=axes.get_xaxis_transform(), linewidth=0, **style)


def padded(low: float, high: float, share: float = 0.08) -> tuple[float, float]:
    """Axis limits around a range, which may be a single value."""
    margin = max(share * (high - low), 1e-9 * abs(high)) if high > low else 0.1 * abs(high) or 1.0
    return low - margin, high + margin
