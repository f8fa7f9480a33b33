"""Stored results, opened."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from testbed.errors import TestbedError
from testbed.study.definition.study import Study
from testbed.study.replay import Replay, replayed
from testbed.study.storage import parquet
from testbed.study.storage.files import local
from testbed.study.storage.inventory import Inventory
from testbed.study.storage.layout import (
    COMPARISONS,
    CONFIG,
    LEADERBOARD,
    MANIFEST,
    SUMMARY,
    TABLES,
    read_config,
    read_manifest,
)


class Results:
    """The tables of a result folder, each read when first used."""

    _holds_search: ClassVar[bool] = False

    def __init__(self, folder: str | PathLike[str], study: Study | None = None) -> None:
        """With the `study` at hand, a replay works even for objects that its config cannot hold."""
        self._study = study
        self.folder = local(folder)
        self.manifest: dict[str, Any] = read_manifest(self.folder)
        if "search" in self.manifest and not self._holds_search:
            raise TestbedError(
                f"{self.folder} holds a search, not a study. pandas.read_parquet opens its tables, "
                "and `testbed report` and `testbed replay` take the folder"
            )

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @property
    def complete(self) -> bool:
        """Whether every run is stored, and no file is missing, damaged or stray. If not, running the same
        study into the folder goes on with it, and repairs it."""
        return bool(self.manifest["progress"]["complete"]) and not self._damage

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self.folder, self.manifest)

    @cached_property
    def _damage(self) -> list[str]:
        """What is wrong with the folder's files and what to do, in sentences. Empty if all is well."""
        return self._inventory.damage()

    @property
    def _complaint(self) -> str:
        return " ".join([f"{self.folder} is incomplete or damaged.", *self._damage])

    def _checked(self) -> Self:
        if self._damage:
            warnings.warn(self._complaint, stacklevel=3)
        return self

    @property
    def _described_wrongly(self) -> bool:
        return bool({CONFIG, MANIFEST} & set(self._inventory.faults))

    @contextmanager
    def _blaming_damage(self) -> Iterator[None]:
        """A config that has been edited may still work. If it does not, the edit is the thing to name."""
        try:
            yield
        except Exception as error:
            if self._described_wrongly:
                raise TestbedError(self._complaint) from error
            raise

    @cached_property
    def config(self) -> dict[str, Any]:
        return read_config(self.folder)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self._final(SUMMARY)

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        return self._final(LEADERBOARD)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return self._final(COMPARISONS)

    @cached_property
    def runs(self) -> pd.DataFrame:
        return self.read("runs")

    @cached_property
    def attack_free(self) -> pd.DataFrame:
        return self.read("attack_free")

    @cached_property
    def traces(self) -> pd.DataFrame:
        return self.read("traces")

    @cached_property
    def events(self) -> pd.DataFrame:
        return self.read("events")

    def read(self, table: str, columns: list[str] | None = None, **equal: object) -> pd.DataFrame:
        """Part of a table, without loading the rest: `read("runs", ["delay"], point=3)`."""
        if table in TABLES:
            parts, point = self._inventory.parts[table], equal.get("point")
            names = [part.name for part in parts if point is None or part.point == point]
            if not parts:  # no batch has finished yet
                return pd.DataFrame(columns=columns or ["point", "run"])
            names = names or [parts[0].name]  # for its columns
        elif self._inventory.usable(table):
            names = [table]
        else:
            raise TestbedError(self._complaint)
        return parquet.read((self.folder / name for name in names), columns, equal).to_pandas()

    def _final(self, table: str) -> pd.DataFrame:
        """A table that is written once all runs are done."""
        lacking = f"{self.folder} has no {Path(table).stem}"
        if table != SUMMARY and "suite" not in self.manifest:
            raise TestbedError(f"{lacking}: only experiment=benchmark makes that table")
        if not self.manifest["progress"]["summarised"]:
            done, total = (self.manifest["progress"][key] for key in ("done", "total"))
            raise TestbedError(f"{lacking}: the study stopped at {done} of {total} runs, and is incomplete")
        return self.read(table)

    def replay(self, point: int = 0, run: int = 0, attack_free: bool = False) -> Replay:
        """Simulate one run again from the stored config, with its full trace. With `attack_free` it is
        the same run without the attack."""
        with self._blaming_damage():
            return replayed(self, self._study, point, run, attack_free)
