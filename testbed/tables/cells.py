"""From a file's bytes to rows of text cells."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime

from testbed.errors import unknown
from testbed.tables.kinds import kind_of
from testbed.tables.source import Source

MOST_BYTES, MOST_CELLS, MOST_COLUMNS = 500 * 10**6, 50 * 10**6, 100_000

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
_SEPARATORS = ("\t", ";", "|", ",", " ")


def content_of(source: Source) -> bytes:
    path = source.path
    try:
        if not path.is_file():
            raise source.error("is a folder, not a file" if path.is_dir() else "there is no such file")
        if (size := path.stat().st_size) > MOST_BYTES:
            raise source.error(f"has {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:,.0f} MB")
        content = path.read_bytes()
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror}") from None
    for start, what in _FOREIGN.items():
        if content.startswith(start):
            raise source.error(f"is {what}. Save it as CSV, xlsx or Parquet")
    return content


def check_size(source: Source, rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        limits = f"{MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns"
        raise source.error(f"has {rows:,} rows of {columns:,} columns, and the limits are {limits}")


def rows_of(source: Source, content: bytes) -> list[Row]:
    """The rows that are not empty, with their cells trimmed and without empty cells at their ends."""
    rows = []
    for line, cells in (
        _sheet(source, content) if content.startswith(b"PK\x03\x04") else _text(source, content)
    ):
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
    if "\0" in text:
        raise source.error(
            "is not a text file. Tables are read from CSV, TSV, plain columns, xlsx and Parquet"
        )
    return text.removeprefix("\ufeff")


def _text(source: Source, content: bytes) -> Iterator[Row]:
    lines = io.StringIO(decoded(source, content).rstrip("\x1a"), newline=None).readlines()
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


def _sheet(source: Source, content: bytes) -> Iterator[Row]:
    import openpyxl  # slow to import

    try:
        if (
            size := sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        ) > MOST_BYTES:
            raise source.error(
                f"unpacks to {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:,.0f} MB"
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise source.error(f"is a zip archive, but no readable xlsx workbook ({error})") from None
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs write wrong ones
    name = source.format.sheet
    if name is None:
        filled = [
            title
            for title, sheet in sheets.items()
            if _holds_a_table(sheet.iter_rows(max_row=200, values_only=True))
        ]
        if len(filled) > 1:
            raise source.error(f"has the sheets {', '.join(filled)}. Choose one with {source.key('sheet')}")
        name = (filled or list(sheets))[0]
        if len(sheets) > 1:
            source.assume(f"the table is on the sheet {name}", "sheet")
    if name not in sheets:
        raise source.error(f"{source.key('sheet')}: {unknown('sheet', name, sheets)}")
    for line, values in enumerate(sheets[name].iter_rows(values_only=True), 1):
        check_size(source, line, len(values))
        yield line, [_spelled(value) for value in values]


def _holds_a_table(rows: Iterable[tuple[object, ...]]) -> bool:
    return sum(any(kind_of(_spelled(value)) in ("number", "time") for value in row) for row in rows) > 1


def _spelled(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ")
    # An exponent keeps a true number from being mistaken for one with a thousands separator.
    return (
        ""
        if value is None
        else f"{value!r}e0"
        if isinstance(value, float) and "e" not in repr(value)
        else str(value)
    )
