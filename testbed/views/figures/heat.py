"""A heat map whose cells also show their numbers, where those fit."""

from collections.abc import Callable
from itertools import product

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, Normalize

from testbed.jit import Floats
from testbed.views.figures.style import INK

ROW = 0.19
"""The inches that a row needs for its numbers."""
_SHADES = ListedColormap(colormaps["Blues"](np.linspace(0.08, 0.95, 128)))


def shade(axes: Axes, values: Floats, norm: Normalize) -> QuadMesh:
    """`values` (rows, columns) has its cells at whole numbers. One that is NaN stays white."""
    rows, columns = values.shape
    edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
    gap = 0.8 if max(rows, columns) <= 30 else 0
    axes.tick_params(length=0, labelcolor=INK)
    axes.spines[:].set_visible(False)
    return axes.pcolormesh(
        *edges, np.ma.masked_invalid(values), cmap=_SHADES, norm=norm, edgecolors="white", linewidth=gap
    )


def label(
    axes: Axes, values: Floats, norm: Normalize, write: Callable[[int, int], str], width: float
) -> bool:
    """Writes each cell's number, by row and column, if all fit into `width` inches. Returns whether so."""
    rows, columns = values.shape
    words = {cell: write(*cell) for cell in product(range(rows), range(columns))}
    if 0.063 * max(map(len, words.values())) + 0.04 > width / columns:
        return False
    for (row, column), number in words.items():
        dark = not np.isnan(values[row, column]) and norm(values[row, column]) > 0.55
        colour = "white" if dark else INK
        axes.text(
            column, row, number, size=7, color=colour, ha="center", va="center_baseline", in_layout=False
        )
    return True


def whole_percent(share: float) -> str:
    """Only 0 reads as 0, and only 1 as 100."""
    rounded = round(100 * share)
    return "<1" if rounded == 0 < share else ">99" if rounded == 100 and share < 1 else str(rounded)
