"""The result folder. Every file appears whole or not at all."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from testbed.errors import ConfigError, TestbedError

FORMAT_VERSION = 1
MANIFEST, CONFIG, SUMMARY = "manifest.json", "config.yaml", "summary.parquet"
LEADERBOARD, COMPARISONS = "leaderboard.parquet", "comparisons.parquet"
TABLES = ("runs", "attack_free", "traces", "events", "costs")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a hidden file beside `path`, which takes its place once written. Readers skip hidden files."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)


class Store:
    """Writes a new result folder."""

    def __init__(self, folder: Path, config: Mapping[str, Any]) -> None:
        self.folder = folder
        refuse_existing(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for table in TABLES:
                (folder / table).mkdir()  # fails for the second of two studies that start at once
        except OSError as error:
            raise ConfigError("out", f"cannot create {error.filename}: {error.strerror}") from error
        self._write_text(CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        self._write_text(MANIFEST, json.dumps({"format_version": FORMAT_VERSION, **manifest}, indent=1))

    def write_part(self, table: str, point: int, first_run: int, rows: pa.Table) -> None:
        """File names sort by point and run, which fixes the order of rows for any reader."""
        self.write_table(self.folder / table / f"{point:06d}-{first_run:012d}.parquet", rows)

    def write_table(self, path: Path, rows: pa.Table) -> None:
        with atomically(path) as draft:
            pq.write_table(for_pandas(rows), draft)

    def parts(self, table: str, point: int | None = None) -> list[Path]:
        prefix = "[0-9]" if point is None else f"{point:06d}-"
        return sorted((self.folder / table).glob(f"{prefix}*.parquet"))

    def unify(self, table: str) -> None:
        """Give all parts the same columns. Readers go by the first part, and would drop the others'."""
        schemas = {path: pq.read_schema(path).remove_metadata() for path in self.parts(table)}
        union = pa.unify_schemas(list(schemas.values()), promote_options="permissive")
        for path, schema in schemas.items():
            if schema != union:
                padded = pa.concat_tables(
                    [union.empty_table(), pq.read_table(path)], promote_options="permissive"
                )
                self.write_table(path, padded)

    def _write_text(self, name: str, text: str) -> None:
        with atomically(self.folder / name) as draft:
            draft.write_text(text, encoding="utf-8")


def refuse_existing(folder: Path) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ConfigError("out", f"{folder} exists and is not an empty folder. Choose another, or remove it")


def for_pandas(rows: pa.Table) -> pa.Table:
    """Marks outcome flags as nullable booleans; with a null among them, pandas would read them as objects."""
    flags = [name for name in ("false_alarm", "detected", "guarantee_violated") if name in rows.column_names]
    columns = [
        {"name": name, "field_name": name, "pandas_type": "bool", "numpy_type": "boolean", "metadata": None}
        for name in flags
    ]
    hint = {"index_columns": [], "column_indexes": [], "columns": columns}
    return rows.replace_schema_metadata({"pandas": json.dumps(hint)} if flags else None)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise TestbedError(f"{folder} is not a result folder: {reason}")
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise TestbedError(f"{path} is damaged: {error}") from error
    if newer:
        raise TestbedError(
            f"{folder} has format version {manifest['format_version']}, and this release reads versions up "
            f"to {FORMAT_VERSION}. Upgrade hybrid-testbed to open it"
        )
    return manifest
