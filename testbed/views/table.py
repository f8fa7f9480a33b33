"""A table as data, and its forms: plain text, HTML and a DataFrame."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from itertools import groupby
from typing import TYPE_CHECKING

from testbed.views import text
from testbed.views.cells import Cell, Column, Record, Row
from testbed.views.text import WIDTH, aligned, wrapped

if TYPE_CHECKING:
    import pandas as pd

_PROSE = 40
"""A cell of more characters is running text."""


@dataclass(frozen=True, repr=False)
class Table:
    """One table of a result, as `tables` returns it.

    `print` shows it as text of at most 100 columns, a notebook shows it as HTML, and `to_frame` gives its
    numbers unrounded.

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

    def __repr__(self) -> str:
        return "\n".join(as_lines(self))

    def _repr_html_(self) -> str:
        return f"<p><b>{escape(self.title)}</b></p>{as_html(self)}"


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
    groups = [rows for _, rows in _groups(table)]
    if len(groups) > 1:
        kept = text.spread(groups, max(2, most // max(per_point, 1)))
        rows, shown = [row for rows in kept for row in rows], f"{len(kept):,} of {len(groups):,} points"
    else:
        rows, shown = list(table.rows[:most]), f"The first {most:,} of {len(table.rows):,} rows"
    if len(rows) == len(table.rows):
        return table
    return replace(table, rows=rows, notes=[*table.notes, f"{shown} are shown. {rest}"])


def as_lines(table: Table) -> list[str]:
    """Nothing is cut. A table that is too wide goes on below, and one of running text is listed by row."""
    bands = _bands(table)
    prose = any(len(cell.text) > _PROSE for row in table.rows for cell in row.cells[1:])
    if (prose and len(bands) > 1) or not all(_fits(table, band, split=True) for band in bands):
        parts = [list(_listed(table))]
    else:
        parts = [list(_grid(table, band, with_notes=k == 0)) for k, band in enumerate(bands)]
    explained = [*table.notes, *(f"{name}: {meaning}" for name, meaning in table.legend.items())]
    parts.append([line for sentence in explained for line in wrapped(sentence, indent="  ")])
    return [*wrapped(table.title), *[line for part in parts if part for line in ("", *part)][1:]]


def as_html(table: Table) -> str:
    """Without the title. All strings are plain text."""
    lines = ['<div class="scroll"><table>', "<thead><tr>"]
    lines += [*(f'<th scope="col">{escape(title)}</th>' for title in table.header), "</tr></thead><tbody>"]
    for heading, rows in _groups(table):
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


def cell_html(cell: Cell) -> str:
    def tagged(tag: str, words: str) -> str:
        prose = ' class="prose"' * (len(words) > _PROSE)
        return f"<{tag}{prose}>{escape(words)}</{tag}>"

    small = [tagged("small", words) for words in (cell.interval, *cell.notes, *cell.details) if words]
    return " <br>".join([tagged("code" if cell.code else "span", cell.text), *small])


def _groups(table: Table) -> Iterator[tuple[str, list[Row]]]:
    for point, rows in groupby(table.rows, lambda row: row.point):
        yield text.point_name(point) if point else "", list(rows)


def _columns(table: Table, band: Sequence[int], split: bool) -> list[str]:
    """The header's one line, or with `split` two, and a line for each row."""
    titles = [table.header[k] for k in band]
    halves = [["", *re.split(r"(?:(?<=_)| )(?=[^_ ]+$)", title)][-2:] for title in titles]
    header = list(zip(*halves, strict=True)) if split else [tuple(titles)]
    return aligned([*header, *([str(row.cells[k]) for k in band] for row in table.rows)])


def _fits(table: Table, band: Sequence[int], split: bool) -> bool:
    return max(map(len, _columns(table, band, split))) <= WIDTH - 2


def _bands(table: Table) -> list[list[int]]:
    """The columns that fit side by side. Each further band repeats the one that names the rows."""
    name = table.header.index("Detector") if "Detector" in table.header else 0
    bands = [list(range(name + 1))]
    for k in range(name + 1, len(table.header)):
        if k > name + 1 and not _fits(table, [*bands[-1], k], split=True):
            bands.append([name])
        bands[-1].append(k)
    return bands


def _grid(table: Table, band: Sequence[int], with_notes: bool) -> Iterator[str]:
    split = not _fits(table, band, split=False)
    lines = (f"  {line}" for line in _columns(table, band, split))
    yield from (next(lines) for _ in range(1 + split))
    for heading, rows in _groups(table):
        yield from wrapped(heading)
        for row, line in zip(rows, lines, strict=False):
            yield line
            if with_notes:
                yield from wrapped(", ".join(note for cell in row.cells for note in cell.notes), " " * 10)


def _listed(table: Table) -> Iterator[str]:
    """A paragraph for each row, in which a sentence needs no title. Commands follow on lines of their own."""
    for heading, rows in _groups(table):
        yield from wrapped(heading)
        for row in rows:
            words = [f"{row.cells[0]}:", *row.cells[0].notes]
            for title, cell in zip(table.header[1:], row.cells[1:], strict=True):
                if cell.text and not cell.code:
                    words += [cell.text if cell.text.endswith(".") else f"{title}: {cell}.", *cell.notes]
            yield from wrapped(" ".join(words), "  ", "    ")
            yield from (f"    {cell.text}" for cell in row.cells if cell.code)
