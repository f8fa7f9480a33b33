"""Parquet files at any path, each with a seal that shows whether it is still what its study wrote.

The seal is a checksum of the file and of a label, which says whose file it is. It lies between the data and
the footer, where no reader looks. Arrow never gets a path to interpret: it would take `a:b` for an address,
and `a=b` for a column.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from testbed.errors import TestbedError
from testbed.study.storage.files import atomically

_MARK = b"hybrid-testbed seal "
_SIZE = len(_MARK) + hashlib.sha256().digest_size


def write(path: Path, rows: pa.Table, label: str) -> None:
    pq.write_table(rows, buffer := pa.BufferOutputStream())
    content = memoryview(buffer.getvalue()).cast("B")
    cut = _footer_start(content)
    data, footer = content[:cut], content[cut:]
    with atomically(path) as draft, draft.open("wb") as file:
        file.writelines((data, _seal(label, data, footer), footer))


def intact(path: Path, label: str) -> bool | None:
    """Whether its seal fits. None if it has none, like a file of format 1 or one that was saved again."""
    try:
        content = memoryview(path.read_bytes())
    except OSError:
        return False
    cut = _footer_start(content)
    if cut < _SIZE or content[cut - _SIZE : cut - _SIZE + len(_MARK)] != _MARK:
        return None
    return content[cut - _SIZE : cut] == _seal(label, content[: cut - _SIZE], content[cut:])


def read(
    paths: Iterable[Path],
    columns: list[str] | None = None,
    equal: Mapping[str, object] | None = None,
    coded: list[str] | None = None,
) -> pa.Table:
    """The rows of all these files that have the values in `equal`. Text that is `coded` takes less room."""
    tables, equal = [], equal or {}
    for path in paths:
        try:
            with _opened(path) as file:
                wanted = None if columns is None else list({*columns, *equal})
                stored = pq.ParquetFile(file, read_dictionary=coded)
                if _lacks(stored.metadata, equal):
                    rows = stored.read_row_groups([], wanted)
                else:
                    rows = stored.read(wanted, use_threads=False)
            for column, value in equal.items():
                rows = rows.filter(pc.equal(rows[column], value))
            tables.append(rows if columns is None else rows.select(columns))
        except (OSError, KeyError, ValueError, pa.ArrowException) as error:
            raise TestbedError(f"cannot read {path}: {error}") from error
    return pa.concat_tables(tables, promote_options="permissive")


def schema(path: Path) -> pa.Schema:
    try:
        with _opened(path) as file:
            return pq.ParquetFile(file).schema_arrow
    except (OSError, ValueError, pa.ArrowException) as error:
        raise TestbedError(f"cannot read {path}: {error}") from error


def _lacks(metadata: pq.FileMetaData, equal: Mapping[str, object]) -> bool:
    """Whether the footer shows that no row has one of these texts, as where every status is `ok`."""
    for k, name in enumerate(metadata.schema.names):
        if isinstance(wanted := equal.get(name), str):
            found = (metadata.row_group(g).column(k).statistics for g in range(metadata.num_row_groups))
            if all(s is not None and s.has_min_max and s.min == s.max != wanted for s in found):
                return True
    return False


def _opened(path: Path) -> pa.OSFile:
    return pa.OSFile(os.fsencode(path.absolute()))


def _footer_start(content: memoryview) -> int:
    """A file ends with its footer, the footer's length and four letters."""
    return len(content) - 8 - int.from_bytes(content[-8:-4], "little")


def _seal(label: str, *pieces: memoryview) -> bytes:
    checksum = hashlib.sha256(label.encode())
    for piece in pieces:
        checksum.update(piece)
    return _MARK + checksum.digest()
