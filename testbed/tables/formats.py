"""The file formats that tables are read from. A new format is one function here and one entry in `FORMATS`.

A reader turns a file's bytes into cells, and nothing more. Headers, numbers, times and labels are then found
in the same way for every format, whether the file holds a recording, labels, alarms or rain.
"""

import io
import zipfile
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from testbed.errors import unknown
from testbed.tables.cells import Row, check_size, decoded, split
from testbed.tables.kinds import kind_of
from testbed.tables.source import Source

MOST_BYTES = 500 * 10**6

Cells: TypeAlias = Iterable[Row] | pd.DataFrame
"""Numbered rows of text, among which the header is yet to be found; or columns that have names and types."""


class FileFormat(NamedTuple):
    """A file is told by the bytes that it `starts` with, never by its suffix. `read` calls `check_size`
    before it builds anything large, and raises `source.error` for a damaged file."""

    name: str
    starts: bytes
    read: Callable[[Source, bytes], Cells]


def cells_of(source: Source) -> Cells:
    """A file in none of the `FORMATS` is read as text."""
    content = _content(source)
    for known in FORMATS:
        if content.removeprefix(BOM_UTF8).startswith(known.starts):
            return known.read(source, content)
    *others, last = (known.name for known in FORMATS)
    for start, what in _UNREAD.items():
        if content.startswith(start):
            raise source.error(f"is {what}. Save it as CSV, {', '.join(others)} or {last}")
    if "\0" in (text := decoded(source, content)):
        readable = f"CSV, TSV, plain columns, {', '.join(others)} and {last}"
        raise source.error(f"is not a text file. Tables are read from {readable}")
    return split(source, text)


def _content(source: Source) -> bytes:
    path = source.path
    try:
        if not path.is_file():
            raise source.error("is a folder, not a file" if path.is_dir() else "there is no such file")
        if (size := path.stat().st_size) > MOST_BYTES:
            raise source.error(f"has {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:,.0f} MB")
        return path.read_bytes()
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror}") from None


def _parquet(source: Source, content: bytes) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(io.BytesIO(content))
        check_size(source, file.metadata.num_rows, file.metadata.num_columns)
        return file.read().to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise source.error(f"is a damaged Parquet file: {error}") from None


def _xlsx(source: Source, content: bytes) -> Iterator[Row]:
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


FORMATS = [
    FileFormat("xlsx", b"PK\x03\x04", _xlsx),
    FileFormat("Parquet", b"PAR1", _parquet),
]
_UNREAD = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"\x1f\x8b": "compressed", b"%PDF": "a PDF"}
