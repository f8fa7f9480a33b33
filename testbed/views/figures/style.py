"""The look that all figures share, and their way to PNG and PDF.

A picture gets an empty figure whose width is set. It takes its axes from `grid` or `multiples`, and its
legend from `top_legend`. The margins and the figure's height then follow from the labels. No text is under
7 points, and whatever colour tells apart, dashes, markers or hatching do too.
"""

import gc
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from testbed.views.figures import lettering, png
from testbed.views.figures.margins import Margins, pin_labels
from testbed.views.text import shortened

COLUMN, WIDTH = 3.5, 7.2
"""Inches: one column of a two-column paper, and its text width."""
INK, FAINT, ATTACK = "#1c2430", "#66707d", "#b2182b"
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9"),  # Okabe and Ito
    *("#332288", "#999933", "#882255", "#44aa99", "#aa4499", "#117733"),  # Tol
)
MARKERS = "osD^vPX<>ph"
_DASHES = ("-", (0, (5, 2)), (0, (1.2, 1.4)), (0, (6, 1.5, 1.2, 1.5)), (0, (2.5, 2.5)))
HARM: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 1.5, 1, 1.5, 1, 1.5)), "linewidth": 1.0}

Entries = Sequence[tuple[Artist, str]]
"""What a legend shows."""

_RC: dict[Any, Any] = {
    "figure.dpi": 200,
    "font.size": 8,
    "text.parse_math": False,
    "text.hinting": "no_hinting",
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": FAINT,
    "axes.linewidth": 0.6,
    "axes.titlesize": 8,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e7eaee",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.borderpad": 0,
    "legend.columnspacing": 1.3,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    **{
        f"{axis}tick.{key}": setting
        for axis in "xy"
        for key, setting in {"color": FAINT, "labelsize": 7.5, "major.size": 2.5, "major.width": 0.6}.items()
    },
}
_CALLERS: list[Any] = ["savefig.dpi", "savefig.format", "savefig.transparent", "svg.fonttype"]
_NO_STYLE = ("backend", "interactive", "toolbar", "timezone", "date.epoch", "webagg", "savefig.directory")


@dataclass(frozen=True)
class Look:
    """How one detector is drawn in every figure."""

    colour: str
    dashes: Any
    marker: str

    @classmethod
    def numbered(cls, k: int) -> "Look":
        return cls(COLOURS[k % len(COLOURS)], _DASHES[k % len(_DASHES)], MARKERS[k % len(MARKERS)])

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "marker": self.marker, "fillstyle": "none"}

    @property
    def pattern(self) -> tuple[float, ...]:
        return () if self.dashes == "-" else self.dashes[1]

    @property
    def dots(self) -> dict[str, Any]:
        return self.line | {"linestyle": "none"}


@dataclass(frozen=True)
class Picture:
    """A figure that is not drawn yet. `draw` fills an empty figure, and `command` replays the run in it.
    `name` becomes a file name, so it is never a user's word. The picture of a run has `zoom`, which gives
    the data for `run/zoom.js`."""

    name: str
    caption: str
    draw: Callable[[Figure], None]
    command: str = ""
    zoom: Callable[[], dict[str, Any]] | None = None


class Chosen(list[str]):
    """Some of a study's detectors."""

    def __init__(self, names: Sequence[str], among: Sequence[str]) -> None:
        super().__init__(names)
        self.among = among


class _Shown(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        """The file is the same under any settings, but for those that choose its format and resolution.
        `PdfPages` writes its fonts when it is closed, so there the caller's type of font must hold."""
        kept: list[Any] = [*_CALLERS, *["pdf.fonttype"] * hasattr(fname, "attach_note")]
        with _styled({key: matplotlib.rcParams[key] for key in kept}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot is in use."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=150)
        return buffer.getvalue()


def looks(detectors: Sequence[str]) -> dict[str, Look]:
    """Detectors that are `Chosen` look as they do among all."""
    every = detectors.among if isinstance(detectors, Chosen) else detectors
    return {name: Look.numbered(every.index(name)) for name in detectors}


def tint(colour: str, strength: float) -> str:
    """Mixed with white, and so opaque: where two overlap, no third colour appears."""
    red, green, blue = (1 - strength * (1 - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))


def _lightness(colour: str) -> float:
    red, green, blue = to_rgb(colour)
    return 0.3 * red + 0.59 * green + 0.11 * blue


def lightened(colour: str, lightness: float) -> str:
    """The tint that is this light in grey, from 0 to 1, or the colour itself if that is lighter."""
    return tint(colour, min(1.0, (1 - lightness) / (1 - _lightness(colour))))


def for_text(colour: str) -> str:
    """A light colour, darkened enough to be read on white."""
    red, green, blue = to_rgb(colour)
    factor = min(1.0, 0.45 / (_lightness(colour) + 1e-9))
    return to_hex((factor * red, factor * green, factor * blue))


@cache
def _settings() -> dict[Any, Any]:
    defaults: Any = matplotlib.rcParamsDefault
    usual = {key: defaults[key] for key in defaults if not key.startswith(_NO_STYLE)}
    return usual | dict(matplotlib.RcParams(_RC | {"font.family": lettering.families()}))


@contextmanager
def _styled(kept: dict[Any, Any] | None = None) -> Iterator[None]:
    """The caller's Matplotlib settings neither apply nor change. `rc_context` would validate them all each
    time, and the garbage collector would search the whole process again and again as artists are made."""
    settings, collecting = matplotlib.rcParams, gc.isenabled()
    before = {key: settings._get(key) for key in _settings()}
    try:
        gc.disable()
        for key, setting in (_settings() | (kept or {})).items():
            settings._set(key, setting)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # the page still shows such a name
            yield
    finally:
        for key, setting in before.items():
            settings._set(key, setting)
        if collecting:
            gc.enable()


def drawn(draw: Callable[[Figure], None], width: float = WIDTH) -> Figure:
    with _styled():
        FigureCanvasAgg(figure := _Shown(figsize=(width, 3)))
        draw(figure)
        if layout := figure.get_layout_engine():  # once, and not again for each format
            layout.execute(figure)
            figure.set_layout_engine(None)
    return figure


def render(
    name: str, draw: Callable[[Figure], None], width: float = WIDTH, with_pdf: bool = True
) -> dict[str, bytes]:
    """The figure's files by name."""
    pdf = io.BytesIO()
    with _styled(), lettering.fonts_found_once():
        figure = drawn(draw, width)
        for axes in figure.axes:
            pin_labels(axes)
        canvas: Any = figure.canvas
        canvas.draw()
        image = png.encoded(canvas.buffer_rgba(), figure.dpi)
        if with_pdf:
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {f"{name}.png": image} | ({f"{name}.pdf": pdf.getvalue()} if with_pdf else {})


def narrow(figure: Figure) -> bool:
    """Whether it is nearer to one column than to the text width."""
    return figure.get_figwidth() < (COLUMN + WIDTH) / 2


def grid(figure: Figure, heights: Sequence[float], columns: int = 1, **options: Any) -> Any:
    """Axes (rows, columns), each row's `heights` inches high without its labels. `options` are those of
    `Figure.subplots`, such as `sharey` and `width_ratios`."""
    figure.set_layout_engine(Margins(heights))
    return figure.subplots(len(heights), columns, squeeze=False, **options)


def multiples(figure: Figure, panels: int, most_columns: int = 3, spare: float = 0.0) -> list[Axes]:
    """A grid of `panels` axes with one y scale. `spare` is extra height for each row, in inches. A narrow
    figure has half the columns."""
    columns = min(panels, 2 if panels == 4 else most_columns, most_columns // (1 + narrow(figure)) or 1)
    height = (1.35 if panels > 1 else 1.9 if narrow(figure) else 2.3) + spare
    made = list(grid(figure, [height] * math.ceil(panels / columns), columns, sharey=True).flat)
    for unused in made[panels:]:
        unused.remove()
    return made[:panels]


def panel_width(axes: Axes) -> float:
    """About how many inches wide axes from `grid` or `multiples` will be."""
    spec, figure = axes.get_subplotspec(), axes.figure
    return (figure.bbox.width / figure.dpi - 0.5) / (spec.get_gridspec().ncols if spec else 1) - 0.15


def legend(owner: Axes | Figure, entries: Entries, room: float, **options: Any) -> Legend:
    """A legend in as few rows as fit into `room` inches."""
    labels = [shortened(label) for _, label in entries]
    widths = [0.34 + 0.03 * options.get("handlelength", 2) + 0.06 * len(label) for label in labels]
    columns = len(labels) if sum(widths) <= room else max(1, int(room / max(widths)))
    made = owner.legend([handle for handle, _ in entries], ["-"] * len(labels), ncols=columns, **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)  # given to `legend`, a label with a leading underscore may be dropped
    return made


def top_legend(figure: Figure, entries: Entries) -> None:
    """The legend above all axes. The figure grows to hold it."""
    own = isinstance(figure.get_layout_engine(), Margins)
    place = "upper center" if own else "outside upper center"
    made = legend(figure, entries, figure.get_figwidth() - 0.1, loc=place, handlelength=3, borderaxespad=0.3)
    if not own:
        figure.set_figheight(figure.get_figheight() + made.get_window_extent().height / figure.dpi)


def share_axis(axes: Axes, label: str) -> None:
    """A y axis from 0 to 100%."""
    axes.set_ylim(-0.04, 1.04)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y")
    if (spec := axes.get_subplotspec()) is None or spec.is_first_col():
        axes.set_ylabel(label)


def plain_numbers(axis: Axis, digits: int = 6) -> None:
    """Logarithmic axes need this: their own labels are mathtext, which is switched off."""
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.{digits}g}".replace("-", "\N{MINUS SIGN}")))
    axis.set_minor_locator(NullLocator())
