"""A self-contained HTML page of sections, with its figures saved beside it. All strings are plain text."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from experiments.report.ranks import ranks
from testbed.errors import TestbedError
from testbed.study.storage.store import atomically
from testbed.views.cells import Cell
from testbed.views.figures import style as figures
from testbed.views.figures.style import Picture
from testbed.views.table import Table, as_html, cell_html

PAGE, FIGURES = "report.html", "figures"
_SCRIPTS = [("experiments.report", "sort.js"), ("testbed.views.figures.run", "zoom.js")]
_OWN_FIGURES = ".written"
"""Lists the files that the last report put into the figures folder."""


@dataclass(frozen=True)
class Terms:
    """Names, each with its value or meaning."""

    entries: Sequence[tuple[str, Cell]]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Folded:
    label: str
    blocks: Sequence["Block"]


Block = str | Table | Terms | Code | Picture | Folded
"""A string is a paragraph."""


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """In the order in which it is read. The `answer` is sentences, and `figure` shows it."""

    title: str
    subtitle: str
    warnings: Sequence[Block] = ()
    answer: Sequence[str] = ()
    figure: Picture | None = None
    setup: Folded | None = None
    sections: Sequence[Section] = ()


class _Image(NamedTuple):
    source: str
    shape: float
    """Its width over its height."""


def write_page(folder: Path, page: Page) -> Path:
    """Write the page and its figures, in place of earlier ones. No file changes until all are drawn."""
    files: dict[str, bytes] = {}

    def image(picture: Picture, narrow: bool = False) -> _Image:
        """A narrow one is for a phone's screen alone, and gets no files."""
        made = figures.render(
            picture.name, picture.draw, figures.COLUMN if narrow else figures.WIDTH, not narrow
        )
        files.update({} if narrow else made)
        png = made[f"{picture.name}.png"]
        width, height = struct.unpack(">II", png[16:24])
        return _Image("data:image/png;base64," + base64.b64encode(png).decode(), round(width / height, 3))

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("experiments.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"image": image, "kind": lambda block: type(block).__name__}
    templates.filters |= {"table": as_html, "cell": cell_html, "ranks": ranks}
    scripts = [(resources.files(package) / name).read_text("utf-8") for package, name in _SCRIPTS]
    html = templates.get_template("page.html").render(page=page, scripts=scripts)
    _replace_figures(folder / FIGURES, files)
    write_files(folder, {PAGE: html.encode(errors="replace")})
    return folder / PAGE


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise TestbedError(f"cannot create {folder}: {error.strerror}") from error
    for name, content in files.items():
        with atomically(folder / name) as draft:
            draft.write_bytes(content)


def _replace_figures(folder: Path, files: Mapping[str, bytes]) -> None:
    listing = folder / _OWN_FIGURES
    try:
        earlier = listing.read_text(encoding="utf-8", errors="replace").split() if listing.is_file() else []
        write_files(folder, files)
        for path in folder.iterdir():
            if path.name in earlier and path.name not in files:
                path.unlink()
    except OSError as error:
        raise TestbedError(f"cannot replace the figures in {folder}: {error.strerror}") from error
    write_files(folder, {_OWN_FIGURES: "\n".join(files).encode()})
