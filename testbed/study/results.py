"""Stored results, opened."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import pyarrow as pa

from testbed.errors import TestbedError
from testbed.study.replay import Replay, replayed
from testbed.study.store import COMPARISONS, LEADERBOARD, SUMMARY, read_config, read_manifest
from testbed.study.study import Study


class Results:
    """The tables of a result folder, each read when first used."""

    _holds_search: ClassVar[bool] = False

    def __init__(self, folder: str | PathLike[str], study: Study | None = None) -> None:
        """With the `study` at hand, a replay works even for objects that its config cannot hold."""
        self._study = study
        self.folder = Path(folder).expanduser()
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
        """Whether every run is stored. If not, running the same study into the folder goes on with it."""
        return bool(self.manifest["progress"]["complete"])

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
        filters = [(column, "==", value) for column, value in equal.items()] or None
        if (self.folder / table).is_dir() and not any((self.folder / table).glob("[0-9]*")):
            return pd.DataFrame(columns=columns or ["point", "run"])  # no batch has finished yet
        try:
            return pd.read_parquet(self.folder / table, columns=columns, filters=filters)
        except (OSError, pa.ArrowException) as error:
            raise TestbedError(f"cannot read {self.folder / table}: {error}") from error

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
        return replayed(self, self._study, point, run, attack_free)
