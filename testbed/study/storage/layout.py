"""The files of a result folder, and reading its manifest and its config."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Final, NamedTuple, Self

import yaml

from testbed.errors import TestbedError
from testbed.study.storage.files import patiently
from testbed.study.storage.manifest import FORMAT_VERSION, Manifest, checked

MANIFEST, CONFIG, SET_ASIDE = "manifest.json", "config.yaml", "set_aside"
TABLES = ("runs", "attack_free", "traces", "events", "costs")
RECORDS: Final = "records"
FREE_RECORDS: Final = "attack_free_records"
STEALTHY_HARM: Final = "stealthy_harm"
"""The tables behind the standard curves. The manifest's `curves` says how much of them a folder has."""
PIECES = "parts"
"""The folder for tables that are filled point by point, and then joined."""
PAIRS, PAIR_TABLES = "pairs", ("pair", "traces", "events")
"""The folder for the pairs of runs behind the detection limits, and the tables that each has there."""
PART = r"([0-9]{6})-([0-9]{10})-([0-9]{10})\.parquet"
REPAIR = "To repair a study, repeat its command with the same out"


@dataclass(frozen=True)
class Layout:
    """The tables of one kind of study.

    parts     folders with a file for each batch. The file in the first marks the batch as done
    finals    single files NAME.parquet, which are written once the runs are done
    sections  keys of the config that hold mappings
    """

    parts: tuple[str, ...] = (*TABLES, RECORDS, FREE_RECORDS)
    finals: tuple[str, ...] = ("summary",)
    sections: tuple[str, ...] = ("plant", "sweep")

    def of(self, manifest: Manifest) -> Self:
        """The tables that this folder has."""
        curves = manifest.get("curves")
        parts = tuple(table for table in self.parts if curves or table not in (RECORDS, FREE_RECORDS))
        more = (STEALTHY_HARM,) if curves and curves[STEALTHY_HARM] else ()
        return replace(self, parts=parts, finals=(*self.finals, *more))

    def has_twins(self, number: int, baseline: int, attacked: bool) -> bool:
        """Whether the runs of this point are simulated a second time, without the attack."""
        return attacked and baseline == number and "attack_free" in self.parts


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


def pair_file(number: int, table: str) -> str:
    return f"{PAIRS}/{number:06d}-{table}.parquet"


def holds_parts(folder: Path) -> bool:
    places = (*TABLES, f"{PIECES}/*")
    return any(Part.named(place, path.name) for place in places for path in folder.glob(f"{place}/*"))


def config_text(config: Mapping[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def read_config(folder: Path, layout: Layout) -> tuple[dict[str, Any], str]:
    """With its text."""
    text = _text(path := folder / CONFIG)
    kinds = dict.fromkeys(("runs", "seed", "traces"), int) | dict.fromkeys(
        ("detectors", *layout.sections), dict
    )
    with suppress(ValueError, KeyError, TypeError, yaml.YAMLError):
        config = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        if all(isinstance(config[key], kind) for key, kind in kinds.items()):
            return config, text
    raise Unreadable(f"{path} is damaged", REPAIR)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file() and not holds_parts(folder):
        reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise Unreadable(f"{folder} is not a result folder: {reason}", "")
    text = _text(path)
    try:
        manifest = json.loads(text)
        if manifest["format_version"] <= FORMAT_VERSION:
            return checked(manifest)
    except (ValueError, KeyError, TypeError) as error:
        raise Unreadable(f"{path} is damaged", REPAIR) from error
    raise TestbedError(
        f"{folder} has format version {manifest['format_version']}, and this release reads versions up "
        f"to {FORMAT_VERSION}. Upgrade hybrid-testbed to open it"
    )


def _text(path: Path) -> str:
    try:
        text = patiently(partial(path.read_text, encoding="utf-8"), 1.0)
    except (FileNotFoundError, IsADirectoryError):
        raise Unreadable(f"{path} is missing", REPAIR) from None
    except ValueError:
        raise Unreadable(f"{path} is damaged", REPAIR) from None
    except OSError as error:
        raise TestbedError(f"cannot read {path}: {error.strerror}") from error
    if not text:
        raise Unreadable(f"{path} is empty", REPAIR)
    return text
