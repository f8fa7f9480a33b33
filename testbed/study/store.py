"""The result folder. Every file appears whole or not at all."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from testbed.errors import ConfigError, TestbedError

FORMAT_VERSION = 1
MANIFEST, CONFIG, SUMMARY = "manifest.json", "config.yaml", "summary.parquet"
LEADERBOARD, COMPARISONS = "leaderboard.parquet", "comparisons.parquet"
TABLES = ("runs", "attack_free", "traces", "events", "costs")
_LOCK = ".lock"
_DERIVED = (SUMMARY, LEADERBOARD, COMPARISONS, "report.html")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a hidden file beside `path`, which takes its place once written. Readers skip hidden files."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


class Store:
    """Writes a result folder, which it holds locked from `open` to `close`.

    A batch leaves one part in each table, named after its point and its runs. The part in `runs` comes last
    and marks the batch as done; for the attack-free twin of an attacked point, that in `attack_free` does.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = filelock.FileLock(folder / _LOCK, timeout=0)
        self._attacked: set[int] = set()

    @property
    def exists(self) -> bool:
        return self.folder.exists()

    def open(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """The manifest and the config of the study in the folder, if there is one."""
        folder = self.folder
        if not (folder / MANIFEST).is_file() and not (folder / _LOCK).is_file():
            refuse_existing(folder)
        elif (folder / MANIFEST).is_file():
            read_manifest(folder)  # leave no lock in a folder that is not ours
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not self._lock.is_locked:
                self._lock.acquire()
        except filelock.Timeout:
            raise ConfigError("out", f"another study is writing to {folder}") from None
        except OSError as error:
            raise ConfigError("out", f"cannot write to {folder}: {error.strerror}") from error
        if not (folder / MANIFEST).is_file():
            if any(path.name != CONFIG and not path.name.startswith(".") for path in folder.iterdir()):
                refuse_existing(folder)
            return None
        manifest = read_manifest(folder)
        self._attacked = {point["point"] for point in manifest.get("points", ()) if point["attacked"]}
        return manifest, read_config(folder)

    def close(self) -> None:
        self._lock.release()

    def finished(self) -> dict[tuple[int, bool], list[range]]:
        """The runs that are stored, by point and by whether they are its attack-free twins."""
        found: dict[tuple[int, bool], list[range]] = {}
        for table in ("runs", "attack_free"):
            for path in self.parts(table):
                point, first, stop = map(int, path.stem.split("-"))
                if table == "runs" or point in self._attacked:
                    found.setdefault((point, table == "attack_free"), []).append(range(first, stop))
        return found

    def begin(self, config: Mapping[str, Any], manifest: Mapping[str, Any]) -> None:
        """Mark the folder as incomplete, and clear away what a broken batch or an earlier summary left."""
        if not (self.folder / MANIFEST).exists():
            self._write_config(config)
        self.write_manifest(manifest)
        self._write_config(config)
        done = {path.name for path in self.parts("runs")}
        try:
            for table in TABLES:
                (self.folder / table).mkdir(exist_ok=True)
                for path in self.parts(table):
                    twin = table == "attack_free" and int(path.name.split("-")[0]) in self._attacked
                    if path.name not in done and not twin:
                        path.unlink()
            drafts = (path for place in ("", *TABLES) for path in (self.folder / place).glob(".*.*.[0-9]*"))
            for path in (*drafts, *(self.folder / name for name in _DERIVED)):
                path.unlink(missing_ok=True)
        except OSError as error:
            raise TestbedError(f"cannot write {error.filename}: {error.strerror}") from error

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        self._write_text(MANIFEST, json.dumps({"format_version": FORMAT_VERSION, **manifest}, indent=1))

    def try_to_write_manifest(self, manifest: Mapping[str, Any]) -> None:
        """On a full disk the earlier one stays, which says "incomplete" too."""
        with suppress(TestbedError):
            self.write_manifest(manifest)

    def write_part(self, table: str, point: int, runs: range, rows: pa.Table) -> None:
        """File names sort by point and run, which fixes the order of rows for any reader."""
        self.write_table(
            self.folder / table / f"{point:06d}-{runs.start:010d}-{runs.stop:010d}.parquet", rows
        )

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

    def _write_config(self, config: Mapping[str, Any]) -> None:
        self._write_text(CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

    def _write_text(self, name: str, text: str) -> None:
        with atomically(self.folder / name) as draft:
            draft.write_text(text, encoding="utf-8")


def refuse_existing(folder: Path) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ConfigError("out", f"{folder} exists and is not an empty folder. Choose another, or remove it")


def for_pandas(rows: pa.Table) -> pa.Table:
    """Marks outcome flags as nullable booleans; with a null among them, pandas would read them as objects."""
    flags = [
        name
        for name in ("false_alarm", "detected", "guarantee_violated", "harmed")
        if name in rows.column_names
    ]
    columns = [
        {"name": name, "field_name": name, "pandas_type": "bool", "numpy_type": "boolean", "metadata": None}
        for name in flags
    ]
    hint = {"index_columns": [], "column_indexes": [], "columns": columns}
    return rows.replace_schema_metadata({"pandas": json.dumps(hint)} if flags else None)


def read_config(folder: Path) -> dict[str, Any]:
    try:
        return yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise TestbedError(f"cannot read {folder / CONFIG}: {error}") from error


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
