"""A layout that measures each label once. Matplotlib's constrained layout costs several times the drawing."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine

_EDGE, _GAP = 0.04, 0.1
"""Inches around the figure, and between the labels of neighbouring axes."""


class Margins(LayoutEngine):
    """Gives each row of a grid of axes its height in inches, and the labels the room that they need. The
    figure keeps its width, and becomes as high as all that. The figure's legend stands on top."""

    _adjust_compatible, _colorbar_gridspec = False, False

    def __init__(self, heights: Sequence[float]) -> None:
        super().__init__()
        self._heights = np.array(heights, dtype=float)

    def execute(self, fig: Figure) -> None:
        cells = {axes: spec for axes in fig.axes if (spec := axes.get_subplotspec())}
        shares = np.array(next(iter(cells.values())).get_gridspec().get_width_ratios(), dtype=float)
        head = sum(legend.get_window_extent().height / fig.dpi + _GAP for legend in fig.legends)
        left, right = np.full(len(shares), 0.1), np.full(len(shares), 0.05)
        left[0], (above, below) = 0.45, np.zeros((2, len(self._heights)))

        def place() -> None:
            room = fig.get_figwidth() - 2 * _EDGE - _GAP * (len(shares) - 1) - left.sum() - right.sum()
            widths = max(room, 0.3) * shares / shares.sum()
            starts = _EDGE + np.cumsum(left + widths + right + _GAP) - widths - right - _GAP
            ends = _EDGE + head + np.cumsum(above + self._heights + below + _GAP) - below - _GAP
            fig.set_figheight(total := ends[-1] + below[-1] + _EDGE)
            for axes, spec in cells.items():
                rows, columns = spec.rowspan, spec.colspan
                x, y = starts[columns[0]], total - ends[rows[-1]]
                width = starts[columns[-1]] + widths[columns[-1]] - x
                height = ends[rows[-1]] - ends[rows[0]] + self._heights[rows[0]]
                axes.set_position(tuple(np.divide((x, y, width, height), [*fig.get_size_inches()] * 2)))

        place()  # a guess, since the ticks depend on the size
        left[:], right[:] = 0, 0
        for axes, spec in cells.items():
            places = spec.colspan[0], spec.rowspan[-1], spec.colspan[-1], spec.rowspan[0]
            for side, k, inches in zip((left, below, right, above), places, _overhang(axes), strict=True):
                side[k] = max(side[k], inches)
        place()


def _overhang(axes: Axes) -> list[float]:
    """The inches by which labels stand out to the left, below, to the right and above."""
    outer = axes.get_tightbbox(for_layout_only=True) or axes.bbox
    return list(np.subtract(outer.extents, axes.bbox.extents) * [-1, -1, 1, 1] / axes.figure.dpi)


def pin_labels(axes: Axes) -> None:
    """Keep the labels of the axes where they are, in a figure that will not change. Else each drawing
    measures every tick's label twice to place them."""
    for axis in (axes.xaxis, axes.yaxis):
        if not axis.get_visible():
            continue
        if axis.label.get_text() and axis.label.get_transform() is not axes.transAxes:
            axis.get_tightbbox()  # which places it
        place = axis.label.get_transform().transform(axis.label.get_position())
        axis.set_label_coords(*axes.transAxes.inverted().transform(place))
        if not axis.get_offset_text().get_text():
            for tick in axis.get_major_ticks():
                tick.label1.set_in_layout(False)
