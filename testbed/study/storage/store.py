"""Writing a result folder."""

import itertools
import json
import os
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
from testbed.study.storage.inventory import Inventory
from testbed.study.storage.layout import (
    CONFIG,
    MANIFEST,
    PART,
    SET_ASIDE,
    Layout,
    Part,
    Unreadable,
    config_text,
    holds_parts,
    read_config,
    read_manifest,
)
from testbed.study.storage.manifest import (
    Manifest,
    checksums,
    config_changed,
    label,
    manifest_changed,
    seal_of,
)

_LOCK = ".lock"

Stored = tuple[Manifest, dict[str, Any] | None]
"""A folder's manifest and config. That of another kind of study is not read."""


class Store:
    """Writes a result folder, which it holds locked from `open` to `close`.

    A batch leaves one part in each table, named after its point and its runs. The part in `runs` comes last
    and marks the batch as done; for the attack-free twin of an attacked point, that in `attack_free` does.
    """

    def __init__(self, folder: Path, kind: str, layout: Layout) -> None:
        self.folder, self._kind, self.layout = folder, kind, layout
        self._doubts: dict[str, str] = {}
        """What `open` found wrong with the manifest and with the config."""
        self._lock = filelock.FileLock(folder.absolute() / _LOCK, timeout=0)
        self.manifest: Manifest
        self._parts: dict[tuple[str, int], list[Part]] = defaultdict(list)

    def peek(self) -> Stored | None:
        """`open`, but a new folder is not made yet. One that cannot be made is refused."""
        if self.folder.exists():
            return self.open()
        parent = next(path for path in self.folder.absolute().parents if path.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise ConfigError(
                "out", f"cannot write to {self.folder}: {parent} is not a folder that can be written"
            )
        return None

    def open(self) -> Stored | None:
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
        self._doubts, manifest, config = {}, None, None
        if all(path.name == CONFIG or path.name.startswith(".") for path in folder.iterdir()):
            return None
        try:
            if manifest_changed(manifest := read_manifest(folder)):
                self._doubts[MANIFEST] = f"{folder / MANIFEST} has been changed"
        except Unreadable as error:
            self._doubts[MANIFEST] = error.fault
        begun = holds_parts(folder) or (
            manifest and (manifest["progress"]["done"] or manifest["progress"]["complete"])
        )
        if manifest and not self._doubts and manifest.get("kind") != self._kind:
            return (manifest, None) if begun else None
        try:
            config, text = read_config(folder, self.layout)
            if manifest and config_changed(text, manifest):
                self._doubts[CONFIG] = f"{folder / CONFIG} does not go with the manifest"
        except Unreadable as error:
            self._doubts[CONFIG] = error.fault
        return (manifest, config) if manifest and begun and not self._doubts else None

    def stock(self, config: Mapping[str, Any], manifest: Manifest, stored: Manifest | None) -> Inventory:
        """What the folder holds of this study, whose `manifest` gets its checksums here. `stored` is the
        folder's own manifest, if that and the config are sound and are this study's. Otherwise the seals must
        show it."""
        folder, manifest["checksums"] = self.folder, checksums(config, config_text(config), manifest)
        if stored is not None:
            manifest["checksums"]["study"] = seal_of(stored)
        found = Inventory(folder, stored or manifest, self.layout, config["traces"])
        if stored is not None or not self._doubts:
            return found
        theirs, same_config = None, False
        with suppress(TestbedError):
            theirs = seal_of(read_manifest(folder))
        with suppress(TestbedError):
            same_config = read_config(folder, self.layout)[0] == config
        if found.surplus:
            most = max(part.runs.stop for part in found.surplus)
            raise ConfigError("runs", f"{folder} holds {most:,} runs, so its repair needs at least as many")
        if not (
            theirs == seal_of(manifest)
            or any(part.name not in found.faults for parts in found.parts.values() for part in parts)
            or (same_config and not holds_parts(folder))
        ):
            raise ConfigError(
                "out",
                f"{' and '.join(self._doubts.values())}. Nothing else in {folder} shows that it holds "
                "this study. Repeat the command that made it, with the same code and files, or choose "
                "another folder",
            )
        found.faults |= self._doubts
        if theirs != seal_of(manifest):
            found.faults.setdefault(MANIFEST, "from another study")
        return found

    def close(self) -> None:
        self._lock.release()

    def begin(
        self,
        config: Mapping[str, Any],
        manifest: Manifest,
        kept: Iterable[Part],
        aside: Iterable[str],
    ) -> None:
        """Mark the folder as incomplete. Of its parts, those in `kept` remain. The files in `aside` are moved
        out of the way, and what else a broken batch or an earlier summary left is removed."""
        self.manifest, aside, layout = manifest, dict.fromkeys(aside), self.layout.of(manifest)
        derived = [*(f"{name}.parquet" for name in layout.finals), "report.html"]
        draft = re.compile(rf"\.({'|'.join([PART, *map(re.escape, (MANIFEST, CONFIG, *derived))])})\.[0-9]+")
        for part in kept:
            self._parts[part.table, part.point].append(part)
        try:
            moved = [name for name in aside if self._set_aside(name)]
            if not (self.folder / MANIFEST).exists():
                write_text(self.folder / CONFIG, config_text(config))
            self.write_manifest()
            write_text(self.folder / CONFIG, config_text(config))
            needed = set(itertools.chain(*self._parts.values()))
            for table in layout.parts:
                make_folder(self.folder / table)
                for path in list((self.folder / table).iterdir()):
                    found = Part.named(table, path.name)
                    if draft.fullmatch(path.name) or (found and found not in needed):
                        patiently(path.unlink)
            for path in list(self.folder.iterdir()):
                if draft.fullmatch(path.name) or path.name in derived:
                    patiently(path.unlink)
        except OSError as error:
            raise TestbedError(f"cannot write {error.filename}: {error.strerror}") from error
        if moved:
            others = f" and {len(moved) - 1:,} more" * (len(moved) > 1)
            place = self.folder / SET_ASIDE
            warnings.warn(f"Damaged or stray, and moved to {place}: {moved[0]}{others}.", stacklevel=1)

    def write_manifest(self) -> None:
        write_text(self.folder / MANIFEST, json.dumps(self.manifest, indent=1))

    def try_to_write_manifest(self, patience: float = 0.0) -> None:
        """On a full disk or with a reader in the way the earlier one stays, which says "incomplete" too."""
        with suppress(TestbedError):
            write_text(self.folder / MANIFEST, json.dumps(self.manifest, indent=1), patience)

    def write_part(self, part: Part, rows: pa.Table) -> None:
        self.write_table(part.name, for_pandas(rows))
        self._parts[part.table, part.point].append(part)

    def write_table(self, name: str, rows: pa.Table) -> None:
        parquet.write(self.folder / name, rows, label(self.manifest, name))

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
