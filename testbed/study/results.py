"""Stored results, opened."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import pyarrow as pa

from testbed.errors import ConfigError, TestbedError
from testbed.settings import Whole, validated
from testbed.study.points import points_of
from testbed.study.preparation import restore
from testbed.study.store import COMPARISONS, LEADERBOARD, SUMMARY, for_pandas, read_config, read_manifest
from testbed.study.study import Study
from testbed.study.tasks import Task, labelled, perform


@dataclass(frozen=True)
class Replay:
    """One run again: its rows of `runs`, `traces` and `events`, the stored rows, and whether they match."""

    rows: pd.DataFrame
    trace: pd.DataFrame
    events: pd.DataFrame
    stored: pd.DataFrame
    matches: bool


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
        point, run = validated("point", point, Whole), validated("run", run, Whole)
        study = self._study or Study.from_config(self.config)
        points = points_of(study)
        if point >= len(points):
            raise ConfigError("point", f"this study has the points 0 to {len(points) - 1}, not {point}")
        if run >= points[point].runs:
            raise ConfigError("run", f"this study has the runs 0 to {points[point].runs - 1}, not {run}")
        chosen = points[point]
        if attack_free:
            chosen = replace(chosen, scenario=replace(chosen.scenario, attack=None))
        chosen = restore(study, chosen, self.manifest["setups"][str(chosen.baseline)])
        tables = perform(Task(chosen, range(run, run + 1), traces=run + 1))
        rows, trace, events = (
            for_pandas(labelled(tables[name], point, {})).to_pandas() for name in ("runs", "traces", "events")
        )
        table, number = ("attack_free", chosen.baseline) if attack_free else ("runs", point)
        stored = self.read(table, point=number, run=run).assign(point=point)
        shared = [column for column in rows if column in stored]
        return Replay(rows, trace, events, stored, matches=_values(rows[shared]) == _values(stored[shared]))


def _values(rows: pd.DataFrame) -> list[list[Any]]:
    return [[None if pd.isna(value) else value for value in row] for row in rows.itertuples(index=False)]
