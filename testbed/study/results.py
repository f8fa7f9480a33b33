"""Stored results, opened."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self, cast

import pandas as pd

from testbed.errors import TestbedError
from testbed.settings import Whole, validated
from testbed.study.comparison import Replay
from testbed.study.definition.study import Definition
from testbed.study.storage import parquet
from testbed.study.storage.inventory import Inventory
from testbed.study.storage.layout import CONFIG, MANIFEST, Layout, read_config
from testbed.study.storage.manifest import Manifest


@dataclass(frozen=True)
class Problem:
    """Something that a reader must know before trusting the figures."""

    headline: str
    details: Sequence[str] = ()
    replay: str = ""
    """The command that shows an example."""

    @property
    def lines(self) -> list[str]:
        return [self.headline, *self.details, *[self.replay] * bool(self.replay)]


class Reading(Protocol):
    """What reading a folder needs of its kind of study."""

    @property
    def name(self) -> str: ...

    @property
    def counted(self) -> str: ...

    @property
    def layout(self) -> Layout: ...

    def problems(self, results: "ResultFolder") -> Iterator[Problem]: ...

    def replay(
        self, results: "ResultFolder", study: Definition | None, point: int, run: int, attack_free: bool
    ) -> Replay: ...

    def replay_pair(
        self, results: "ResultFolder", study: Definition | None, point: int, detector: str | None
    ) -> Replay: ...

    def curve(
        self, results: "ResultFolder", name: str, points: list[int], thresholds: Sequence[float] | None
    ) -> pd.DataFrame: ...


class ResultFolder:
    """The tables of any kind of study. `testbed.Results` knows which kinds there are."""

    def __init__(
        self, folder: Path, manifest: Manifest, kind: Reading, study: Definition | None = None
    ) -> None:
        self.folder, self.kind, self._study = folder, kind, study
        self.manifest = cast(dict[str, Any], manifest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.folder)!r})"

    @property
    def _manifest(self) -> Manifest:
        return cast(Manifest, self.manifest)

    @property
    def complete(self) -> bool:
        """Whether every run is stored, and no file is missing, damaged or stray.

        If not, running the same study into the folder goes on with it, and repairs it.
        """
        return self._manifest["progress"]["complete"] and not self._damage

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self.folder, self._manifest, self.kind.layout)

    @cached_property
    def _damage(self) -> list[str]:
        """What is wrong with the folder's files and what to do, in sentences. Empty if all is well."""
        return self._inventory.damage()

    def _as_far_as_stored(self) -> Self:
        """If rows are lost, the results of an unfinished study, which has no rates."""
        if not self._inventory.lacks_rows:
            return self
        progress = {"complete": False, "summarised": False, "done": self._inventory.done}
        results = copy.copy(self)
        results.manifest = self.manifest | {"progress": self.manifest["progress"] | progress}
        return results

    @property
    def _complaint(self) -> str:
        advice = self._damage or ["To go on, repeat its command with the same out."]
        return " ".join([f"{self.folder} is incomplete or damaged.", *advice])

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
        """The content of `config.yaml`: every setting of the study."""
        return read_config(self.folder, self.kind.layout)[0]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row for each point and detector: rates with their intervals, delays, guarantee and limit."""
        return self.read("summary")

    @cached_property
    def runs(self) -> pd.DataFrame:
        """One row for each point, run and detector."""
        return self.read("runs")

    @cached_property
    def attack_free(self) -> pd.DataFrame:
        """The same runs without the attack, with the columns of `runs`."""
        return self.read("attack_free")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """Every sample of the runs that were kept in full."""
        return self.read("traces")

    @cached_property
    def events(self) -> pd.DataFrame:
        """The events of the runs that were kept in full."""
        return self.read("events")

    def read(self, table: str, columns: list[str] | None = None, **equal: object) -> pd.DataFrame:
        """Read part of a table without loading the rest, as in `read("runs", ["delay"], point=3)`.

        Args:
            table: Its name, such as `runs`, or `rates` in a search.
            columns: The columns to read. By default all.
            **equal: Only rows that have these values, by column.
        """
        layout, progress = self.kind.layout.of(self._manifest), self._manifest["progress"]
        given, table = table, table.removesuffix(".parquet").rstrip("/")
        if table in layout.parts:
            parts, point = self._inventory.parts[table], equal.get("point")
            names = [part.name for part in parts if point is None or part.point == point]
            if not parts:  # no batch has finished yet
                return pd.DataFrame(columns=columns or ["point", "run"])
            names = names or [parts[0].name]  # for its columns
        elif table not in layout.finals and (self.folder / given).is_file():  # the user's own
            names = [given]
        elif table not in layout.finals:
            known = ", ".join(name for name in (*layout.finals, *layout.parts) if "/" not in name)
            raise TestbedError(f"{self.folder} has no {table}: this {self.kind.name} has the tables {known}")
        elif not progress["summarised"]:
            stop = f"stopped at {self._inventory.done} of {progress['total']} {self.kind.counted}"
            raise TestbedError(
                f"{self.folder} has no {table}: the {self.kind.name} {stop}, and is incomplete"
            )
        elif self._inventory.usable(name := f"{table}.parquet"):
            names = [name]
        else:
            raise TestbedError(self._complaint)
        return parquet.read((self.folder / name for name in names), columns, equal).to_pandas()

    def replay(self, point: int = 0, run: int = 0, attack_free: bool = False) -> Replay:
        """Simulate one run again, with its full trace, and compare it with the stored rows.

        Args:
            point: The point of the sweep. In a worst-case search, the position of the detector.
            run: The number of the run.
            attack_free: Simulate the same run without the attack.

        Returns:
            An object with the tables `rows`, `trace` and `events`. Its `matches` says whether the rows are
            the `stored` ones but for rounding, and its `difference` how they differ. Its `plot()` draws
            the run.
        """
        point, run = validated("point", point, Whole), validated("run", run, Whole)
        with self._blaming_damage():
            return self._with_views(self.kind.replay(self, self._study, point, run, attack_free), point, run)

    def replay_pair(self, point: int = 0, detector: str | None = None) -> Replay:
        """Simulate again the two runs behind a detection limit: one attacked and one not, which look alike.

        Args:
            point: The point of the sweep.
            detector: The one whose deadline the limit is for. It watches both runs. By default it is the
                first that has a limit.

        Returns:
            An object with the tables `rows`, `trace` and `events`, in which the column `attacked` tells the
            two runs apart. Its `matches` says whether the trace is the `stored` one but for rounding, and its
            `difference` how they differ. Its `plot()` draws both runs.

        Raises:
            ConfigError: If there is no such limit. The message says why.
        """
        point, detector = validated("point", point, Whole), validated("detector", detector, str | None)
        with self._blaming_damage():
            return self._with_views(
                self.kind.replay_pair(self, self._study, point, detector), point, detector
            )

    def _with_views(self, replay: Replay, point: int, which: int | str | None) -> Replay:
        """`testbed.Results` knows how to show it. `which` is the run's number, or the pair's detector."""
        return replay
