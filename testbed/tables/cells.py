"""From a text file's bytes to rows of cells, and the limits on a table's size."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from testbed.tables.kinds import kind_of
from testbed.tables.source import Source

MOST_CELLS, MOST_COLUMNS = 50 * 10**6, 100_000

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")


def check_size(source: Source, rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        limits = f"{MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns"
        raise source.error(f"has {rows:,} rows of {columns:,} columns, and the limits are {limits}")


def trimmed(source: Source, raw: Iterable[Row]) -> list[Row]:
    """The rows that are not empty, with their cells trimmed and without empty cells at their ends."""
    rows = []
    for line, cells in raw:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((line, cells))
    if not rows:
        raise source.error("is empty")
    return rows


def decoded(source: Source, content: bytes) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and content[:2000].count(0) > len(content[:2000]) / 4:
        marked = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
    encoding = source.format.encoding or marked or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise source.error(f"{source.key('encoding')} names no encoding: '{encoding}'") from None
    except UnicodeError:
        if source.format.encoding or marked:
            raise source.error(f"is not valid {encoding}. Set {source.key('encoding')}") from None
        source.assume(
            "it is not UTF-8, so it is read as Windows-1252; that can only affect names", "encoding"
        )
        text = content.decode("cp1252", errors="replace")
    return text.removeprefix("\ufeff")


def split(source: Source, text: str) -> Iterator[Row]:
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    given = source.format.separator
    separator = {"tab": "\t", "whitespace": " "}.get(given or "", given)
    for k, line in enumerate(lines[:1] + lines[-3:]):
        if declared := re.fullmatch(r'"?sep=(.)"?', line.rstrip("\n")):
            separator = separator or declared[1]
        if declared or line.startswith("```"):
            lines[0 if k == 0 else len(lines) - len(lines[-3:]) + k - 1] = "\n"
    filled = [line for line in lines if line.strip()]
    sample = filled[len(filled) // 2 :: max(len(filled) // 100, 1)][:50]
    widest = max((max(map(line.count, _SEPARATORS[:-1])) + 1 for line in sample), default=0)
    check_size(source, len(filled), widest)
    separator = separator or max(_SEPARATORS, key=lambda candidate: _fitness(sample, candidate))
    check_size(source, len(filled), len(sample[0].split()) if sample and separator == " " else 0)
    reader = _reader(lines, separator)
    first = 1
    try:
        for cells in reader:
            if reader.line_num > first + 20:
                raise source.error("a quotation mark is not closed", first)
            yield first, cells
            first = reader.line_num + 1
    except csv.Error as error:
        raise source.error(
            f"a quotation mark is not closed, or a cell is too long ({error})", first
        ) from None


def _reader(lines: list[str], separator: str) -> "csv.Reader":  # type: ignore[name-defined]
    plain = (line.replace("\t", " ").strip(" ") for line in lines) if separator == " " else lines
    return csv.reader(plain, delimiter=separator, skipinitialspace=True)


def _fitness(lines: list[str], separator: str) -> tuple[bool, float]:
    """Whether the lines split into several cells, and the share of cells that are then values. Splitting
    at a decimal comma or inside a time also gives values, so the order of `_SEPARATORS` breaks ties."""
    try:
        rows = [[cell.strip() for cell in row[:200]] for row in _reader(lines, separator)]
    except csv.Error:
        return False, 0.0
    width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    if separator in "\t;|":
        several = sum(len(row) > 1 for row in rows) > 0.8 * len(rows)
        return several and any(kind_of(cell) in ("number", "time") for row in rows for cell in row), float(
            several
        )
    cells = [kind_of(cell) for row in rows for cell in row if cell]
    values = sum(kind != "text" for kind in cells) / max(len(cells), 1)
    if separator == " " and any(re.search(r",(\s|$)|,.*,", cell) for row in rows for cell in row):
        return False, 0.0
    return width > 1, values * agreeing / max(len(rows), 1)
