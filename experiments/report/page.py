"""A self-contained HTML page of sections, with its figures saved beside it. All strings are plain text."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from testbed.errors import TestbedError
from testbed.study.storage.store import atomically
from testbed.views.cells import Cell
from testbed.views.figures import style as figures
from testbed.views.figures.style import Picture
from testbed.views.table import Table, as_html, cell_html

PAGE, FIGURES = "report.html", "figures"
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
    warning: bool = False


def write_page(folder: Path, title: str, subtitle: str, sections: Iterable[Section]) -> Path:
    """Write the page and its figures, in place of earlier ones. No file changes until all are drawn."""
    files: dict[str, bytes] = {}

    def embedded(picture: Picture) -> str:
        files.update(figures.render(picture.name, picture.draw))
        return "data:image/png;base64," + base64.b64encode(files[f"{picture.name}.png"]).decode()

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("experiments.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"embedded": embedded, "kind": lambda block: type(block).__name__}
    templates.filters |= {"table": as_html, "cell": cell_html}
    html = templates.get_template("page.html").render(title=title, subtitle=subtitle, sections=list(sections))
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
