"""What the picture of a run shows, as data. Sizes are in points, but for a plot's height."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from testbed.jit import Floats
from testbed.views.figures.style import INK

_MOST_ENTRIES = 16


@dataclass(frozen=True)
class Pen:
    """`dashes` are lengths of ink and gap in turn, as multiples of the width. Higher layers cover lower."""

    colour: str = INK
    width: float = 1.0
    dashes: tuple[float, ...] = ()
    marker: str = ""
    size: float = 3.5
    hollow: bool = False
    layer: float = 3.0


@dataclass(frozen=True)
class Entry:
    """One item of a plot's key: a line, a filled box, or words alone."""

    label: str
    pen: Pen | None = None
    fill: str | None = None


@dataclass(frozen=True)
class Curve:
    """`steps` hold each value until the next. A path has `x`, and any other curve is drawn against `time`."""

    name: str
    time: Floats
    y: Floats
    pen: Pen
    shape: Literal["line", "steps", "dots"] = "steps"
    x: Floats | None = None


@dataclass(frozen=True)
class Band:
    """Bounds that hold from each sample to the next. Later bands cover earlier ones, but not their edges."""

    name: str
    time: Floats
    lower: Floats
    upper: Floats
    fill: str
    edge: Pen | None = None


@dataclass(frozen=True)
class Level:
    """A horizontal line. Its label stands beside it where there is room, and else in the key."""

    label: str
    y: float
    pen: Pen


@dataclass(frozen=True)
class Shade:
    """Boxes over the `spans` (n, 2) of time, `between` two values or else two shares of the plot's height."""

    name: str
    spans: Floats
    fill: str
    between: tuple[float, float] = (0.0, 1.0)
    in_values: bool = False


@dataclass(frozen=True)
class Moment:
    """A vertical line, or with a marker only that marker, at the top of the plot."""

    label: str
    time: float
    pen: Pen


@dataclass
class Plot:
    """One plot, `height` inches high. With `x_label` its curves are paths.

    limits     of the y axis, which curves may leave
    linear     for a logarithmic axis, the size up to which it is linear, and how many decades that takes up
    lanes      for an axis of modes, the number and the name of each, at y = 0, 1, ...
    """

    title: str
    height: float
    colour: str = INK
    curves: list[Curve] = field(default_factory=list)
    bands: list[Band] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    shades: list[Shade] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)
    key: list[Entry] = field(default_factory=list)
    limits: tuple[float, float] = (-1.0, 1.0)
    linear: tuple[float, float] | None = None
    ticks: list[float] | None = None
    lanes: list[tuple[str, str]] | None = None
    x_label: str | None = None
    x_limits: tuple[float, float] = (-1.0, 1.0)

    def add(self, curve: Curve) -> None:
        """With its entry in the key."""
        self.curves.append(curve)
        self.key.append(Entry(curve.name, curve.pen))

    def shorten_key(self) -> None:
        if (more := len(self.key) - _MOST_ENTRIES + 1) > 1:
            self.key[-more:] = [Entry(f"and {more} more")]

    def series(self) -> list[tuple[Floats, Floats]]:
        """The times and values of all curves and bounds. A bound that is infinite is no value."""
        bounds = [(band.time, y) for band in self.bands for y in (band.lower, band.upper)]
        finite = [(time, np.where(np.isinf(y), np.nan, y)) for time, y in bounds]
        return [*((curve.time, curve.y) for curve in self.curves), *finite]


@dataclass(frozen=True)
class Chart:
    """Plots from `begin` to `end`, in seconds since the date `origin` if there is one. `moments` and `shades`
    cross all plots, and `key` explains them."""

    title: str
    begin: float
    end: float
    plots: Sequence[Plot]
    moments: Sequence[Moment] = ()
    shades: Sequence[Shade] = ()
    key: Sequence[Entry] = ()
    remarks: Sequence[str] = ()
    origin: str | None = None
