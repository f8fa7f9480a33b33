"""A table as data, and its forms: plain text, HTML, LaTeX and a DataFrame."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING

from testbed.errors import ConfigError
from testbed.views import text
from testbed.views.cells import PROSE, Cell, Column, Record, Row, bands, groups, halves
from testbed.views.text import WIDTH, aligned, wrapped

if TYPE_CHECKING:
    import pandas as pd

LATEX_WIDTH = 4.6
"""In inches. That fits LaTeX's `article` in each of its type sizes."""
_WIDTHS = {"column": 3.5, "text": 7.2}
_NOTEBOOK_STYLE = """
div.testbed p { margin: .5em 0; max-width: 75em; overflow-wrap: anywhere; }
div.testbed .scroll { overflow-x: auto; }
div.testbed .scroll table { margin: 0; border-collapse: collapse; table-layout: auto; color: inherit; }
div.testbed .scroll table tbody tr { background: none; }
div.testbed .scroll table :is(th, td) { padding: .3em .8em; max-width: 32em; text-align: left;
  vertical-align: top; border-bottom: 1px solid #8885; font-variant-numeric: tabular-nums; }
div.testbed .scroll table thead th { vertical-align: bottom; border-bottom: 2px solid #888; }
div.testbed .scroll table tbody th { background: #8882; }
div.testbed td :is(span, small):not(.prose) { white-space: nowrap; }
div.testbed small, div.testbed dl { opacity: .8; font-size: .9em; }
div.testbed dl { display: grid; grid-template-columns: auto 1fr; gap: .1em 1em; margin: .5em 0; }
div.testbed dl :is(dt, dd) { float: none; width: auto; margin: 0; padding: 0; }
div.testbed .warning { padding: .4em .8em; border-left: 4px solid #d33; background: #dd333322; }
"""
"""It sets no colour of text and no solid background, so it suits any theme."""


@dataclass(frozen=True, repr=False)
class Table:
    """One table of a result, as `tables` returns it.

    `print` shows it as text of at most 100 columns, a notebook shows it as HTML, `to_latex` writes it
    for a paper, and `to_frame` gives its numbers unrounded.

    Attributes:
        title: What the table shows.
        header: The title of each column.
        rows: The cells, row by row. Read them through `to_frame`.
        notes: Sentences on these results, such as a detector that does not apply.
        legend: The meaning of each column and sign, by its title.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    legend: Mapping[str, str] = field(default_factory=dict)

    def to_frame(self) -> "pd.DataFrame":
        """The table's numbers, unrounded.

        Returns:
            A row for each of the table's, with the titles as columns. A rate is a share from 0 to 1, and a
            time is in seconds. The ends of an interval are in `TITLE low` and `TITLE high`. In a sweep,
            `point` and the swept keys come first.
        """
        import pandas as pd

        records = [
            ({"point": row.point["point"], **row.point["values"]} if row.point else {})
            | {
                title + end: value
                for title, cell in zip(self.header, row.cells, strict=True)
                for end, value in zip(("", " low", " high"), cell.data or [cell.text], strict=False)
            }
            for row in self.rows
        ]
        return pd.DataFrame(records, columns=None if records else self.header)

    def to_latex(
        self, *, caption: str | None = None, label: str | None = None, width: float | str = LATEX_WIDTH
    ) -> str:
        """The table for a paper, rounded as it prints. The document needs the package `booktabs`.

        Args:
            caption: Plain text, which is escaped. With it the table floats and gets a number.
            label: The name for `ref`. Without a caption, the title is then the caption.
            width: The room for it, in inches, or a journal's `column` or `text`. To fit, the type shrinks,
                then each interval moves below its value, and last the columns go on in a second block.

        Returns:
            LaTeX, all in ASCII, with the notes below the table. More rows than a page holds go on in a
            further table.
        """
        from testbed.settings import Positive, validated
        from testbed.views.latex import as_latex

        caption, label = validated("caption", caption, str | None), validated("label", label, str | None)
        if label is not None and not re.fullmatch(r"[\w:.+/ -]+", label, re.ASCII):
            raise ConfigError("label", f"should have only letters, digits and : . + - _ /, not {label!r}")
        inches = _WIDTHS.get(width, 0) if isinstance(width, str) else validated("width", width, Positive)
        if not 2 <= inches <= 100:
            raise ConfigError("width", f"should be 'column', 'text', or from 2 to 100 inches, not {width!r}")
        caption = self.title if caption is None and label else caption
        return as_latex(self.header, self.rows, _footnotes(self), caption, label, 72.27 * inches)

    def __repr__(self) -> str:
        return "\n".join(as_lines(self))

    def _repr_html_(self) -> str:
        return for_a_notebook(titled_html(self))


def tabulate(
    title: str,
    columns: Sequence[Column],
    records: Iterable[Record],
    points: Sequence[Record] = (),
    notes: Sequence[str] = (),
    legend: Mapping[str, str] | None = None,
) -> Table:
    """With the manifest's `points` of a sweep, each heads its records. `legend` follows the columns' own.
    A column that no record has, as in the results of an older release, is left out."""
    records = list(records)
    columns = [c for c in columns if not records or any(c.key in record for record in records)]
    swept = bool(points and points[0]["values"])
    rows = [
        Row([c.cell(record) for c in columns], points[record["point"]] if swept else {}) for record in records
    ]
    meanings = {column.title: column.meaning for column in columns if column.meaning}
    return Table(title, [column.title for column in columns], rows, notes, {**meanings, **(legend or {})})


def abridged(table: Table, most: int, rest: str, per_point: int = 1) -> Table:
    """The first `most` rows, or of a sweep `most` / `per_point` points at even steps. `rest` says where all
    are to be found."""
    points = [rows for _, rows in groups(table.rows) if rows[0].point]
    if len(points) > 1:
        kept = text.spread(points, max(2, most // max(per_point, 1)))
        rows, shown = [row for rows in kept for row in rows], f"{len(kept):,} of {len(points):,} points"
    else:
        rows, shown = list(table.rows[:most]), f"The first {most:,} of {len(table.rows):,} rows"
    if len(rows) == len(table.rows):
        return table
    return replace(table, rows=rows, notes=[*table.notes, f"{shown} are shown. {rest}"])


def as_lines(table: Table) -> list[str]:
    """Nothing is cut. A table that is too wide goes on below, and one of running text is listed by row."""
    side_by_side = bands(table.header, lambda band: _fits(table, band, split=True))
    prose = any(len(cell.text) > PROSE for row in table.rows for cell in row.cells[1:])
    if (prose and len(side_by_side) > 1) or not all(_fits(table, band, split=True) for band in side_by_side):
        parts = [list(_listed(table))]
    else:
        parts = [list(_grid(table, band, with_notes=k == 0)) for k, band in enumerate(side_by_side)]
    explained = [*table.notes, *(f"{name}: {meaning}" for name, meaning in table.legend.items())]
    parts.append([line for sentence in explained for line in wrapped(sentence, indent="  ")])
    return [*wrapped(table.title), *[line for part in parts if part for line in ("", *part)][1:]]


def as_html(table: Table) -> str:
    """Without the title. All strings are plain text."""
    lines = ['<div class="scroll"><table>', "<thead><tr>"]
    lines += [*(f'<th scope="col">{escape(title)}</th>' for title in table.header), "</tr></thead><tbody>"]
    for heading, rows in groups(table.rows):
        if heading:
            lines.append(
                f'<tr><th scope="rowgroup" colspan="{len(table.header)}">{escape(heading)}</th></tr>'
            )
        lines += [f"<tr>{''.join(f'<td>{cell_html(cell)}</td>' for cell in row.cells)}</tr>" for row in rows]
    lines += ["</tbody></table></div>", *(f"<p>{escape(note)}</p>" for note in table.notes)]
    if table.legend:
        terms = (
            f"<dt>{escape(name)}</dt><dd>{escape(meaning)}</dd>" for name, meaning in table.legend.items()
        )
        lines += ['<dl class="small">', *terms, "</dl>"]
    return "\n".join(lines)


def titled_html(table: Table) -> str:
    return f"<p><b>{escape(table.title)}</b></p>{as_html(table)}"


def for_a_notebook(html: str) -> str:
    """With its style. MathJax is kept out, or it would take a name between dollar signs for a formula."""
    return f'<div class="testbed tex2jax_ignore mathjax_ignore"><style>{_NOTEBOOK_STYLE}</style>{html}</div>'


def cell_html(cell: Cell) -> str:
    def tagged(tag: str, words: str) -> str:
        prose = ' class="prose"' * (len(words) > PROSE)
        return f"<{tag}{prose}>{escape(words)}</{tag}>"

    small = [tagged("small", words) for words in (cell.interval, *cell.notes, *cell.details) if words]
    return " <br>".join([tagged("code" if cell.code else "span", cell.text), *small])


def _footnotes(table: Table) -> list[str]:
    """The notes, and the signs that occur. A paper explains the columns in its own words."""
    cells = [cell for row in table.rows for cell in row.cells]
    used = dict.fromkeys(table.header, False) | {
        "Brackets": any(cell.interval for cell in cells),
        "A dash": any(cell.text == text.ABSENT for cell in cells),
    }
    signs = [f"{name}: {meaning}" for name, meaning in table.legend.items() if used.get(name, True)]
    rounded = ["Intervals are rounded to the nearest digit, not outwards."] * used["Brackets"]
    return [*table.notes, *signs, *rounded]


def _columns(table: Table, band: Sequence[int], split: bool) -> list[str]:
    """The header's one line, or with `split` two, and a line for each row."""
    titles = [table.header[k] for k in band]
    header = list(zip(*map(halves, titles), strict=True)) if split else [tuple(titles)]
    return aligned([*header, *([str(row.cells[k]) for k in band] for row in table.rows)])


def _fits(table: Table, band: Sequence[int], split: bool) -> bool:
    return max(map(len, _columns(table, band, split))) <= WIDTH - 2


def _grid(table: Table, band: Sequence[int], with_notes: bool) -> Iterator[str]:
    split = not _fits(table, band, split=False)
    lines = (f"  {line}" for line in _columns(table, band, split))
    yield from (next(lines) for _ in range(1 + split))
    for heading, rows in groups(table.rows):
        yield from wrapped(heading)
        for row, line in zip(rows, lines, strict=False):
            yield line
            if with_notes:
                yield from wrapped(", ".join(note for cell in row.cells for note in cell.notes), " " * 10)


def _listed(table: Table) -> Iterator[str]:
    """A paragraph for each row, in which a sentence needs no title. Commands follow on lines of their own."""
    for heading, rows in groups(table.rows):
        yield from wrapped(heading)
        for row in rows:
            words = [f"{row.cells[0]}:", *row.cells[0].notes]
            for title, cell in zip(table.header[1:], row.cells[1:], strict=True):
                if cell.text and not cell.code:
                    words += [cell.text if cell.text.endswith(".") else f"{title}: {cell}.", *cell.notes]
            yield from wrapped(" ".join(words), "  ", "    ")
            yield from (f"    {cell.text}" for cell in row.cells if cell.code)
