"""A chart as the data that `zoom.js` draws in a report's page."""

import base64
import math
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from testbed.jit import Floats, Ints
from testbed.views.figures.run.chart import Band, Chart, Curve, Plot
from testbed.views.figures.run.curves import thinned
from testbed.views.figures.style import for_text

_MOST_VALUES = 300_000
"""Of one chart. Each adds up to 11 bytes to the page."""
_AROUND = 150
"""Samples on each side of a marked moment that are kept when others are not."""


def zoom_data(chart: Chart) -> dict[str, Any]:
    """The chart's fields for JSON. An array stands once, under `arrays`, as the exact bytes of its numbers.

    A long run keeps the samples that hold its spikes and steps, and all those near its attack, harm and first
    alarms. It is then `thinned`.
    """
    lengths = [len(y) for plot in chart.plots for _, y in plot.series()]
    if long := sum(lengths) > _MOST_VALUES:
        marked = [m.time for own in (chart.moments, *(plot.moments for plot in chart.plots)) for m in own]
        buckets = max(100, _MOST_VALUES // (12 * len(lengths)))
        chart = replace(chart, plots=[_thinned(plot, marked, buckets) for plot in chart.plots])
    chart = replace(chart, plots=[replace(plot, colour=for_text(plot.colour)) for plot in chart.plots])
    arrays: dict[tuple[str, bytes], int] = {}

    def plain(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            return {"array": arrays.setdefault(_packed(node), len(arrays))}
        if is_dataclass(node):
            return {field.name: plain(getattr(node, field.name)) for field in fields(node)}
        if isinstance(node, list | tuple):
            return [plain(item) for item in node]
        if isinstance(node, float):  # JSON has no infinity
            return math.copysign(1e308, node) if math.isinf(node) else float(node)
        return node.item() if isinstance(node, np.generic) else node

    data = plain(chart)
    return data | {
        "thinned": long,
        "arrays": [[kind, base64.b64encode(raw).decode()] for kind, raw in arrays],
    }


def _packed(values: Floats) -> tuple[str, bytes]:
    """In the smallest type that loses nothing."""
    with np.errstate(all="ignore"):
        for kind, code in (("Int8", "i1"), ("Float32", "<f4")):
            if np.array_equal(small := values.astype(code), values, equal_nan=True):
                return kind, small.tobytes()
    return "Float64", values.astype("<f8").tobytes()


def _thinned(plot: Plot, marked: list[float], buckets: int) -> Plot:
    def kept(time: Floats, *series: Floats | None) -> Ints:
        near = np.searchsorted(time, marked)[:, None] + np.arange(-_AROUND, _AROUND + 1)
        telling = [thinned(y, buckets) for y in series if y is not None]
        return np.unique(np.concatenate([near[(near >= 0) & (near < len(time))], *telling]))

    def curve(own: Curve) -> Curve:
        k = kept(own.time, own.y, own.x)
        return replace(own, time=own.time[k], y=own.y[k], x=None if own.x is None else own.x[k])

    def band(own: Band) -> Band:
        k = kept(own.time, own.lower, own.upper)
        return replace(own, time=own.time[k], lower=own.lower[k], upper=own.upper[k])

    return replace(plot, curves=[*map(curve, plot.curves)], bands=[*map(band, plot.bands)])
