"""What a result folder holds, the checksums that tie it together, and reading its manifest and config."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import yaml

from testbed.config import UNSTORED
from testbed.errors import TestbedError
from testbed.study.storage.files import patiently

FORMAT_VERSION = 2
MANIFEST, CONFIG, SUMMARY = "manifest.json", "config.yaml", "summary.parquet"
LEADERBOARD, COMPARISONS = "leaderboard.parquet", "comparisons.parquet"
TABLES = ("runs", "attack_free", "traces", "events", "costs")
SET_ASIDE = "set_aside"
_SEARCH_TABLES = {
    "smallest": ("summary", "rates"),
    "worst": ("summary", "progress", "scripts", "runs", "attack_free", "traces", "events"),
}
PART = r"([0-9]{6})-([0-9]{10})-([0-9]{10})\.parquet"
_REPAIR = "To repair a study, repeat its command with the same out"


class Unreadable(TestbedError):
    """The manifest or the config is missing or damaged."""

    def __init__(self, fault: str, advice: str) -> None:
        super().__init__(fault, advice)
        self.fault = fault

    def __str__(self) -> str:
        return ". ".join(filter(None, self.args))


class Part(NamedTuple):
    """A batch's file in one table. Names sort by point and run, which fixes the order of the rows."""

    table: str
    point: int
    runs: range

    @property
    def name(self) -> str:
        return f"{self.table}/{self.point:06d}-{self.runs.start:010d}-{self.runs.stop:010d}.parquet"

    @classmethod
    def named(cls, table: str, file: str) -> Self | None:
        if match := re.fullmatch(PART, file):
            point, first, stop = map(int, match.groups())
            return cls(table, point, range(first, stop)) if first < stop else None
        return None


def holds_parts(folder: Path) -> bool:
    return any(Part.named(table, path.name) for table in TABLES for path in folder.glob(f"{table}/*"))


def final_tables(manifest: Mapping[str, Any]) -> list[str]:
    """The tables of one file each that the folder should hold."""
    if "search" in manifest:
        return [f"{name}.parquet" for name in _SEARCH_TABLES[manifest["search"]["kind"]]]
    if not (manifest["progress"] and manifest["progress"]["summarised"]):
        return []
    return [SUMMARY, LEADERBOARD, COMPARISONS] if "suite" in manifest else [SUMMARY]


def checksums(config: Mapping[str, Any], manifest: Mapping[str, Any]) -> dict[str, str | None]:
    """That of the `study` covers all that decides a run's rows, and goes into the seal of each table. So the
    tables show whose they are even if the manifest is lost."""
    settings = json.dumps({key: value for key, value in config.items() if key != "runs"}, default=str)
    settings = re.sub(rf'"{UNSTORED}": "(?:[^"\\]|\\.)*"', "", settings)  # it may hold an address
    thresholds = [setup["thresholds"] for setup in manifest["setups"].values()]
    search = [manifest["search"], config["runs"]] if "search" in manifest else None
    inputs = sorted(manifest.get("inputs", {}).items())
    return {
        "study": _checksum([settings, inputs, thresholds, search, manifest["versions"]["hybrid-testbed"]]),
        "config": _checksum(config_text(config)),
        "manifest": _of_manifest(manifest),
    }


def seal_of(manifest: Mapping[str, Any]) -> str | None:
    """None for a study of format 1."""
    return manifest.get("checksums", {}).get("study")


def label(manifest: Mapping[str, Any], name: str) -> str:
    """What the seal of this file covers beside its content. A summary is that of so many runs."""
    extent = "" if "/" in name else sum(point["runs"] for point in manifest["points"])
    return f"{seal_of(manifest)} {name} {extent}"


def manifest_changed(manifest: Mapping[str, Any]) -> bool:
    return "checksums" in manifest and manifest["checksums"]["manifest"] != _of_manifest(manifest)


def config_changed(folder: Path, manifest: Mapping[str, Any]) -> bool:
    text = (folder / CONFIG).read_text(encoding="utf-8")
    return "checksums" in manifest and manifest["checksums"]["config"] != _checksum(text)


def remedy(manifest: Mapping[str, Any]) -> str:
    if "search" in manifest or seal_of(manifest) is None:
        kind = "search" if "search" in manifest else "study"
        return f"Restore the folder from a copy, or run the {kind} again into a new one."
    return f"{_REPAIR}."


def config_text(config: Mapping[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def manifest_text(manifest: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **manifest}, indent=1)


def read_config(folder: Path) -> dict[str, Any]:
    text = _text(path := folder / CONFIG)
    with suppress(ValueError, KeyError, TypeError, yaml.YAMLError):
        config = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        _require(config, detectors=dict, runs=int, seed=int, traces=int)
        _require(config, **({"suite": dict} if "suite" in config else {"plant": dict, "sweep": dict}))
        return config
    raise Unreadable(f"{path} is damaged", _REPAIR)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file() and not holds_parts(folder):
        reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise Unreadable(f"{folder} is not a result folder: {reason}", "")
    text = _text(path)
    try:
        manifest = json.loads(text)
        if manifest["format_version"] <= FORMAT_VERSION:
            _check_shape(manifest)
            return manifest
    except (ValueError, KeyError, TypeError) as error:
        raise Unreadable(f"{path} is damaged", _REPAIR) from error
    raise TestbedError(
        f"{folder} has format version {manifest['format_version']}, and this release reads versions up "
        f"to {FORMAT_VERSION}. Upgrade hybrid-testbed to open it"
    )


def _text(path: Path) -> str:
    try:
        text = patiently(partial(path.read_text, encoding="utf-8"), 1.0)
    except (FileNotFoundError, IsADirectoryError):
        raise Unreadable(f"{path} is missing", _REPAIR) from None
    except ValueError:
        raise Unreadable(f"{path} is damaged", _REPAIR) from None
    except OSError as error:
        raise TestbedError(f"cannot read {path}: {error.strerror}") from error
    if not text:
        raise Unreadable(f"{path} is empty", _REPAIR)
    return text


def _check_shape(manifest: Any) -> None:
    _require(manifest, created=str, versions=dict, seed=int, points=list, setups=dict, guarantees=list)
    _require(manifest["versions"], **{"hybrid-testbed": str})
    if "checksums" in manifest:
        _require(manifest["checksums"], study=str | None, config=str, manifest=str)
    if "search" not in manifest:
        _require(manifest, inputs=dict, failures=list)
        _require(manifest["progress"], complete=bool, summarised=bool, done=int, total=int)
        for failure in manifest["failures"]:
            _require(failure, point=int, attack_free=bool, error=str)
    final_tables(manifest)
    for number, point in enumerate(manifest["points"] or [{}]):
        _require(point, values=dict, runs=int, attacked=bool)
        _require(manifest["setups"][str(point["baseline"])], plant=str, thresholds=dict)
        if point["point"] != number:
            raise ValueError(number)


def _require(tree: Any, **kinds: Any) -> None:
    for key, kind in kinds.items():
        if not isinstance(tree[key], kind):
            raise TypeError(key)


def _of_manifest(manifest: Mapping[str, Any]) -> str:
    """Of what the tables and the report depend on."""
    return _checksum([manifest.get(key) for key in ("points", "setups", "guarantees", "suite", "search")])


def _checksum(tree: Any) -> str:
    return hashlib.sha256(json.dumps(tree).encode()).hexdigest()[:32]
