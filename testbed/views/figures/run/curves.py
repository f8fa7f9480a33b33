"""Series of any length, with gaps and infinities, as something that can be drawn."""

import numpy as np

from testbed.jit import Bools, Floats, Ints

BUCKETS = 1200
"""About one for each pixel across a figure."""
HUGE = 1e100
"""Beyond this, a value is drawn as if infinite. Matplotlib overflows on ranges near the largest float."""


def drawable(values: Floats) -> Floats:
    return np.where(np.abs(values) <= HUGE, values, np.nan)


def thinned(values: Floats, buckets: int = BUCKETS) -> Ints:
    """Positions that keep the look of a long series. Of each bucket they are the ends, the extremes with the
    samples that end them, both sides of the largest jump, and the first gap."""
    if len(values) <= 6 * buckets:
        return np.arange(len(values))
    size = -(-len(values) // buckets)
    rows = np.pad(values.clip(-HUGE, HUGE), (0, -len(values) % size), mode="edge").reshape(-1, size)
    gaps = np.isnan(rows)
    lowest, highest = np.where(gaps, np.inf, rows).argmin(1), np.where(gaps, -np.inf, rows).argmax(1)
    jump = np.nan_to_num(np.abs(np.diff(rows))).argmax(1)
    offsets = (0, lowest, lowest + 1, highest, highest + 1, jump, jump + 1, gaps.argmax(1), size - 1)
    return np.unique(np.minimum([size * np.arange(len(rows)) + k for k in offsets], len(values) - 1))


def spans(time: Floats, flags: Bools) -> Floats:
    """Start and end (n, 2) of each stretch in which `flags` holds. A sample lasts until the next one."""
    if not flags.any():
        return np.empty((0, 2))
    edges = np.append(time, 2 * time[-1] - time[max(len(time) - 2, 0)])
    return edges[np.flatnonzero(np.diff(flags, prepend=False, append=False))].reshape(-1, 2)


def visible(stretches: Floats, least: float) -> Floats:
    """With gaps closed and stretches widened that are too short to see."""
    if not len(stretches):
        return stretches
    starts, ends = stretches.T
    apart = starts[1:] - np.maximum.accumulate(ends)[:-1] > least / 2
    starts, ends = starts[np.append(True, apart)], np.maximum.accumulate(ends)[np.append(apart, True)]
    return np.column_stack([starts, np.maximum(ends, starts + least)])
