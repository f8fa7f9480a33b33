"""A table as LaTeX that needs only booktabs. It is laid out from an estimate of each text's width."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from testbed.views import text
from testbed.views.cells import PROSE, Cell, Row, bands, groups, halves
from testbed.views.latex.escaping import escaped

_GAP = 10.0
"""Between two columns, in points."""
_MOST_FLOATS = 10
_EMS = {
    letter: width
    for letters, width in {
        "ijl.,:;'![]|": 0.28,
        " -f": 0.34,
        "rst()I_": 0.4,
        "cez": 0.45,
        "0123456789ago/*": 0.5,
        "bdhknpquvxy": 0.56,
        "m%#": 0.84,
        "MW": 1.03,
    }.items()
    for letter in letters
}


@dataclass(frozen=True)
class _Style:
    """
    em       in points, in a document of 10 points
    most     the lines of one tabular, which cannot go over a page
    split    whether a title takes two lines
    stacked  whether an interval stands below its value
    """

    size: str
    em: float
    most: int
    split: bool = False
    stacked: bool = False

    def titles(self, title: str) -> list[str]:
        return halves(title) if self.split else [title]

    def lines(self, cell: Cell) -> list[str]:
        value = "\u2013" if cell.text == text.ABSENT else cell.text
        return (
            [value, cell.interval] if self.stacked and cell.interval else [f"{value} {cell.interval}".strip()]
        )


_STYLES = [
    *(_Style(*size, split) for size in (("", 10.0, 36), (r"\small", 9.25, 39)) for split in (False, True)),
    *(_Style(r"\footnotesize", 8.5, 44, *more) for more in ((), (True,), (True, True))),
]
"""The first that fits is taken."""


@dataclass(frozen=True)
class _Grid:
    """`lines` are each row's, with its notes, and a heading goes with its rows. Each has its height."""

    columns: int
    header: list[str]
    lines: list[tuple[str, list[tuple[str, int]]]]
    width: float


def as_latex(
    header: Sequence[str],
    rows: Sequence[Row],
    notes: Sequence[str],
    caption: str | None,
    label: str | None,
    width: float,
) -> str:
    """`width` is in points. If no style fits it, the columns go on below. A table of running
    text is listed by row. What is too long for a page goes on in another table."""
    style, parts = _laid_out(header, rows, width)
    tabulars = [tabular for grid in parts for tabular in _tabulars(grid, style)]
    if notes:
        sentences = " ".join(_paragraph(note) for note in notes)
        height = sum(_lines(note, _STYLES[-1].em, width) for note in notes)
        tabulars.append((rf"\parbox{{{width:.0f}pt}}{{\footnotesize\raggedright {sentences}}}", height))
    pages: list[list[str]] = [[]]
    used = 0
    for k, (tabular, height) in enumerate(tabulars):
        if used and used + height > style.most + 8 * (bool(notes) and k == len(tabulars) - 1):
            pages.append([])
            used = 0
        pages[-1].append(tabular)
        used += height + 1
    lines = []
    for k, page in enumerate(pages):
        body = [rf"{style.size}\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}", "\n\\par\\smallskip\n".join(page)]
        if caption is None:
            lines += [r"\begin{center}", *body, r"\end{center}"]
            continue
        if k:
            lines += [r"\clearpage"] * (k % _MOST_FLOATS == 0)
            head = [r"Table~\thetable{}, continued\par"]
        else:
            head = [rf"\caption{{{escaped(caption)}}}", *[rf"\label{{{label}}}"] * bool(label)]
        lines += [r"\begin{table}[htbp]", r"\centering", *head, r"\smallskip", *body, r"\end{table}"]
    return "\n".join([*lines, ""])


def _laid_out(header: Sequence[str], rows: Sequence[Row], width: float) -> tuple[_Style, list[_Grid]]:
    def fits(band: Sequence[int], style: _Style = _STYLES[-1]) -> bool:
        return _width(header, rows, band, style) <= width

    whole = range(len(header))
    for style in _STYLES:
        if fits(whole, style):
            return style, [_grid(header, rows, whole, style, with_notes=True)]
    parts = bands(header, fits)
    if any(len(cell.text) > PROSE for row in rows for cell in row.cells[1:]) or not all(map(fits, parts)):
        return style, [_listed(header, rows, style.em, width)]
    # Share the columns evenly, so that the last does not stand alone.
    while len(parts) > 1 and len(parts[-1]) < min(len(parts[-2]), 4) and len(parts[-2]) > 3:
        if not fits(wider := [parts[-1][0], parts[-2][-1], *parts[-1][1:]]):
            break
        parts[-2:] = parts[-2][:-1], wider
    return style, [_grid(header, rows, band, style, with_notes=k == 0) for k, band in enumerate(parts)]


def _grid(
    header: Sequence[str], rows: Sequence[Row], band: Sequence[int], style: _Style, with_notes: bool
) -> _Grid:
    width = _width(header, rows, band, style)

    def lines(row: Row) -> tuple[str, int]:
        cells = [style.lines(row.cells[k]) for k in band]
        line, height = _row([_stack(cell) for cell in cells]), max(map(len, cells))
        if not (with_notes and (notes := ", ".join(note for cell in row.cells for note in cell.notes))):
            return line, height
        remark, more = _spanning(f"({notes})", len(band), style.em, width - style.em, "quad")
        return f"{line}\n{remark}", height + more

    titles = zip(*(style.titles(header[k]) for k in band), strict=True)
    return _Grid(
        len(band),
        [_row([escaped(title) for title in line]) for line in titles if any(line)],
        [(heading, [lines(row) for row in group]) for heading, group in groups(rows)],
        width,
    )


def _listed(header: Sequence[str], rows: Sequence[Row], em: float, width: float) -> _Grid:
    """A line for each cell, with its title beside it."""
    left = min(max(_ems(title) for title in header) * em, width / 3)
    right = width - left - _GAP

    def lines(row: Row) -> tuple[str, int]:
        texts = (" ".join([str(cell), *cell.notes]).strip() for cell in row.cells)
        pairs = [(title, words) for title, words in zip(header, texts, strict=True) if words]
        written = [_row([_box(title, left), _box(words, right)]) for title, words in pairs]
        height = sum(max(_lines(title, em, left), _lines(words, em, right)) for title, words in pairs)
        return "\n".join([r"\addlinespace"] * (row is not rows[0]) + written), height + 1

    listed = [(heading, [lines(row) for row in group]) for heading, group in groups(rows)]
    return _Grid(2, [], listed, width)


def _tabulars(grid: _Grid, style: _Style) -> Iterator[tuple[str, int]]:
    """Each with its height in lines. One breaks between two headings if it can, and else repeats it."""
    top = [rf"\begin{{tabular}}{{@{{}}{'l' * grid.columns}@{{}}}}", r"\toprule", *grid.header]
    top += [r"\midrule"] * bool(grid.header)
    bodies: list[list[str]] = [[]]
    heights = [len(grid.header) + 1]
    for heading, lines in grid.lines:
        title, above = _spanning(heading, grid.columns, style.em, grid.width, "emph") if heading else ("", 0)
        above += bool(heading)
        whole = above + sum(height for _, height in lines)
        for k, (line, height) in enumerate(lines):
            needed = whole if k == 0 and whole < style.most / 2 else height + above * (k == 0)
            if bodies[-1] and heights[-1] + needed > style.most:
                bodies.append([])
                heights.append(len(grid.header) + 1)
            if heading and (k == 0 or not bodies[-1]):
                bodies[-1] += [*[r"\addlinespace"] * bool(bodies[-1]), title]
                heights[-1] += above
            bodies[-1].append(line)
            heights[-1] += height
    for body, height in zip(bodies, heights, strict=True):
        yield "\n".join([*top, *body, r"\bottomrule", r"\end{tabular}"]), height


def _row(cells: Sequence[str]) -> str:
    """A line break or a rule would take a leading bracket or star for its own argument."""
    line = " & ".join(cells)
    return "{}" * line.startswith(("[", "*", "(")) + line + r" \\"


def _stack(lines: Sequence[str]) -> str:
    boxes = "".join(rf"\hbox{{\strut {escaped(line)}}}" for line in lines)
    return rf"\vtop{{{boxes}}}" if len(lines) > 1 else escaped(lines[0])


def _spanning(words: str, columns: int, em: float, width: float, command: str) -> tuple[str, int]:
    """A line across the table, and its height."""
    width = max(width, 140)
    written = escaped(words) if _ems(words) * em <= width else _box(words, width)
    return rf"\multicolumn{{{columns}}}{{@{{}}l@{{}}}}{{\{command}{{{written}}}}} \\", _lines(
        words, em, width
    )


def _box(words: str, width: float) -> str:
    return rf"\parbox[t]{{{math.floor(width)}pt}}{{\raggedright\strut {_paragraph(words)}\strut}}"


def _paragraph(words: str) -> str:
    """A long name or path may break after a dot, a slash or an underscore, and else anywhere."""
    return " ".join(
        r"\allowbreak{}".join(
            map(escaped, re.findall(r"[^./_]{1,12}[./_]?|[./_]", word) if len(word) > 20 else [word])
        )
        for word in words.split()
    ).replace(")(U+", r")\allowbreak{}(U+")


def _width(header: Sequence[str], rows: Sequence[Row], band: Sequence[int], style: _Style) -> float:
    def column(k: int) -> float:
        lines = {*style.titles(header[k]), *(line for row in rows for line in style.lines(row.cells[k]))}
        return max(map(_ems, lines))

    return style.em * sum(map(column, band)) + _GAP * (len(band) - 1)


def _lines(words: str, em: float, width: float) -> int:
    return math.ceil(_ems(words) * em / width * (1.1 if _ems(words) * em > width else 1))


@lru_cache(4096)
def _ems(words: str) -> float:
    """In Computer Modern, which is wider than Times."""
    codes = escaped(words).count("(U+") if not words.isascii() else 0
    signs = len(re.findall(r"-\d", words)) * 0.45 + len(re.findall(r"\de[+-]\d", words)) * 0.3
    return sum(_EMS.get(letter, 0.78) for letter in words) + 4.5 * codes + signs
