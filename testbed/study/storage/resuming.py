"""Making a folder ready for a study: a new one, an unfinished one, or a damaged one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from testbed.errors import ConfigError, TestbedError
from testbed.study.storage.inventory import Inventory
from testbed.study.storage.layout import (
    MANIFEST,
    TABLES,
    checksums,
    holds_parts,
    read_config,
    read_manifest,
    seal_of,
)
from testbed.study.storage.store import Store


def stock_of(
    store: Store, config: Mapping[str, Any], manifest: dict[str, Any], stored: Mapping[str, Any] | None
) -> Inventory:
    """What the folder holds of this study, whose `manifest` gets its checksums here. `stored` is the folder's
    own manifest, if that and the config are sound and are this study's. Otherwise the seals must show it."""
    folder, manifest["checksums"] = store.folder, checksums(config, manifest)
    if stored is not None:
        manifest["checksums"]["study"] = seal_of(stored)
        return Inventory(folder, stored, config["traces"])
    found = Inventory(folder, manifest, config["traces"])
    if not store.doubts:
        return found
    theirs, same_config = None, False
    with suppress(TestbedError):
        theirs = seal_of(read_manifest(folder))
    with suppress(TestbedError):
        same_config = read_config(folder) == config
    if found.surplus:
        most = max(part.runs.stop for part in found.surplus)
        raise ConfigError("runs", f"{folder} holds {most:,} runs, so its repair needs at least as many")
    if not (
        theirs == seal_of(manifest)
        or any(part.name not in found.faults for table in TABLES for part in found.parts[table])
        or (same_config and not holds_parts(folder))
    ):
        raise ConfigError(
            "out",
            f"{' and '.join(store.doubts.values())}. Nothing else in {folder} shows that it holds this "
            "study. Repeat the command that made it, with the same code and files, or choose another folder",
        )
    found.faults |= store.doubts
    if theirs != seal_of(manifest):
        found.faults.setdefault(MANIFEST, "from another study")
    return found
