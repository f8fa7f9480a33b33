"""Writing a result folder."""

import itertools
import json
import re
import shutil
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa

from testbed.errors import ConfigError, TestbedError
from testbed.study.storage import parquet
from testbed.study.storage.files import atomically, make_folder, patiently
from testbed.study.storage.layout import (
    COMPARISONS,
    CONFIG,
    LEADERBOARD,
    MANIFEST,
    PART,
    SET_ASIDE,
    SUMMARY,
    TABLES,
    Part,
    Unreadable,
    config_changed,
    config_text,
    holds_parts,
    label,
    manifest_changed,
    manifest_text,
    read_config,
    read_manifest,
)

_LOCK = ".lock"
_DERIVED = (SUMMARY, LEADERBOARD, COMPARISONS, "report.html")
_DRAFT = re.compile(rf"\.({'|'.join([PART, *map(re.escape, (MANIFEST, CONFIG, *_DERIVED))])})\.[0-9]+")


class Store:
    """Writes a result folder, which it holds locked from `open` to `close`.

    A batch leaves one part in each table, named after its point and its runs. The part in `runs` comes last
    and marks the batch as done; for the attack-free twin of an attacked point, that in `attack_free` does.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.doubts: dict[str, str] = {}
        """What `open` found wrong with the manifest and with the config."""
        self._lock = filelock.FileLock(folder.absolute() / _LOCK, timeout=0)
        self._manifest: Mapping[str, Any] = {}
        self._parts: dict[tuple[str, int], list[Part]] = defaultdict(list)

    @property
    def exists(self) -> bool:
        return self.folder.exists()

    def open(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """The manifest and the config of the study in the folder, if both are sound. A study that failed
        before its first batch counts as none, so that the corrected one can have its folder."""
        folder = self.folder
        if not (folder / _LOCK).is_file() and not holds_parts(folder):
            try:
                read_manifest(folder)
            except Unreadable:
                refuse_existing(folder)  # leave no lock in a folder that is not ours
        try:
            make_folder(folder)
            if not self._lock.is_locked:
                self._lock.acquire()
        except filelock.Timeout:
            raise ConfigError("out", f"another study is writing to {folder}") from None
        except OSError as error:
            raise ConfigError("out", f"cannot write to {folder}: {error.strerror}") from error
        self.doubts, manifest, config = {}, {}, {}
        if all(path.name == CONFIG or path.name.startswith(".") for path in folder.iterdir()):
            return None
        try:
            if manifest_changed(manifest := read_manifest(folder)):
                self.doubts[MANIFEST] = f"{folder / MANIFEST} has been changed"
        except Unreadable as error:
            self.doubts[MANIFEST] = error.fault
        try:
            config = read_config(folder)
            if config_changed(folder, manifest):
                self.doubts[CONFIG] = f"{folder / CONFIG} does not go with the manifest"
        except Unreadable as error:
            self.doubts[CONFIG] = error.fault
        if self.doubts or (
            "search" not in manifest and not (manifest["progress"]["done"] or holds_parts(folder))
        ):
            return None
        return manifest, config

    def close(self) -> None:
        self._lock.release()

    def begin(
        self,
        config: Mapping[str, Any],
        manifest: Mapping[str, Any],
        kept: Iterable[Part],
        aside: Iterable[str],
    ) -> None:
        """Mark the folder as incomplete. Of its parts, those in `kept` remain. The files in `aside` are moved
        out of the way, and what else a broken batch or an earlier summary left is removed."""
        self._manifest, aside = manifest, dict.fromkeys(aside)
        for part in kept:
            self._parts[part.table, part.point].append(part)
        try:
            moved = [name for name in aside if self._set_aside(name)]
            if not (self.folder / MANIFEST).exists():
                write_text(self.folder / CONFIG, config_text(config))
            self.write_manifest()
            write_text(self.folder / CONFIG, config_text(config))
            needed = set(itertools.chain(*self._parts.values()))
            for table in TABLES:
                make_folder(self.folder / table)
                for path in list((self.folder / table).iterdir()):
                    found = Part.named(table, path.name)
                    if _DRAFT.fullmatch(path.name) or (found and found not in needed):
                        patiently(path.unlink)
            derived = _DERIVED if "suite" in manifest else set(_DERIVED) - {LEADERBOARD, COMPARISONS}
            for path in list(self.folder.iterdir()):
                if _DRAFT.fullmatch(path.name) or path.name in derived:
                    patiently(path.unlink)
        except OSError as error:
            raise TestbedError(f"cannot write {error.filename}: {error.strerror}") from error
        if moved:
            others = f" and {len(moved) - 1:,} more" * (len(moved) > 1)
            place = self.folder / SET_ASIDE
            warnings.warn(f"Damaged or stray, and moved to {place}: {moved[0]}{others}.", stacklevel=1)

    def write_manifest(self) -> None:
        write_text(self.folder / MANIFEST, manifest_text(self._manifest))

    def try_to_write_manifest(self, patience: float = 0.0) -> None:
        """On a full disk or with a reader in the way the earlier one stays, which says "incomplete" too."""
        with suppress(TestbedError):
            write_text(self.folder / MANIFEST, manifest_text(self._manifest), patience)

    def write_part(self, part: Part, rows: pa.Table) -> None:
        self.write_table(part.name, for_pandas(rows))
        self._parts[part.table, part.point].append(part)

    def write_table(self, name: str, rows: pa.Table) -> None:
        parquet.write(self.folder / name, rows, label(self._manifest, name))

    def parts(self, table: str, point: int) -> list[Path]:
        return [self.folder / name for name in sorted(part.name for part in self._parts[table, point])]

    def unify(self, table: str) -> None:
        """Give all parts the same columns. Readers go by the first part, and would drop the others'."""
        names = sorted(part.name for part in itertools.chain(*self._parts.values()) if part.table == table)
        schemas = {name: parquet.schema(self.folder / name).remove_metadata() for name in names}
        if not schemas:
            return
        union = pa.unify_schemas(list(schemas.values()), promote_options="permissive")
        for name, schema in schemas.items():
            if schema != union:
                pieces = [union.empty_table(), parquet.read([self.folder / name])]
                self.write_table(name, for_pandas(pa.concat_tables(pieces, promote_options="permissive")))

    def _set_aside(self, name: str) -> bool:
        path, first = self.folder / name, self.folder / SET_ASIDE / name
        if not (path.exists() or path.is_symlink()):
            return False
        others = (self.folder / SET_ASIDE / str(number) / name for number in itertools.count(2))
        target = next(
            place
            for place in itertools.chain([first], others)
            if not (place.exists() or place.is_symlink() or place.parent.is_file())
        )
        make_folder(target.parent)
        patiently(partial(shutil.move, path, target))
        return True


def write_text(path: Path, text: str, patience: float | None = None) -> None:
    with atomically(path, patience) as draft:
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
