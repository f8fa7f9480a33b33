"""The folder of a search: writing it, opening it, and replaying its worst runs."""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from os import PathLike
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.engine.loop import Loop, Scenario
from testbed.errors import ConfigError, TestbedError
from testbed.search.scope import Scope, alone
from testbed.search.script import Script, Scripted
from testbed.settings import Whole, validated
from testbed.study.definition.points import points_of
from testbed.study.definition.study import Study
from testbed.study.replay import Replay, compared
from testbed.study.results import Results
from testbed.study.running.preparation import restore
from testbed.study.running.rows import run_rows
from testbed.study.storage import layout, parquet
from testbed.study.storage.files import local, make_folder
from testbed.study.storage.layout import CONFIG, MANIFEST
from testbed.study.storage.manifests import versions
from testbed.study.storage.store import for_pandas, refuse_existing, write_text

RUN = np.zeros(1, dtype=np.int64)
"""The number of every worst run."""


def check(out: str | PathLike[str] | None) -> None:
    """Refuse, before any work, a folder that is taken or cannot be made."""
    if out is not None:
        refuse_existing(folder := local(out))
        parent = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise ConfigError("out", f"cannot create {folder}: {parent} is not a folder that can be written")


def write(
    out: str | PathLike[str], scope: Scope, options: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> None:
    """The manifest comes last, so a folder that has one is complete. Each detector is a point."""
    refuse_existing(folder := local(out))
    config = scope.study.config()
    manifest: dict[str, Any] = {
        "search": {**options, "span": scope.span and asdict(scope.span), "unit": scope.unit},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "seed": scope.study.seed,
        "points": [
            {"point": k, "values": {"detector": name}, "runs": 1, "attacked": True, "baseline": 0}
            for k, name in enumerate(scope.scenario.detectors)
        ],
        "setups": {"0": scope.setup},
        "guarantees": [scope.stated],
    }
    manifest["checksums"] = layout.checksums(config, manifest)
    try:
        make_folder(folder)
        (folder / CONFIG).touch(exist_ok=False)  # fails for the second of two at once
    except OSError as error:
        raise TestbedError(f"cannot write {folder / CONFIG}: {error.strerror}") from error
    write_text(folder / CONFIG, layout.config_text(config))
    for name, table in tables.items():
        front, file = ["point"] if "point" in table else [], f"{name}.parquet"
        rows = pa.Table.from_pandas(table[[*front, *table.columns.drop(front)]], preserve_index=False)
        parquet.write(folder / file, rows, layout.label(manifest, file))
    write_text(folder / MANIFEST, layout.manifest_text(manifest))


def simulated(scenario: Scenario, script: Script) -> dict[str, pd.DataFrame]:
    """The rows of one scripted run, by the name of their table."""
    loop = Loop(scenario, RUN, 1, partial(Scripted, script))
    loop.run()
    assert loop.trace is not None
    tables = {"runs": run_rows(loop), "traces": loop.trace.samples(), "events": loop.trace.events()}
    return {name: for_pandas(table).to_pandas() for name, table in tables.items()}


def script_rows(script: Script) -> pd.DataFrame:
    parts = []
    for stream, (values,) in script.items():
        draw, signal = np.indices(values.shape).reshape(2, -1)
        parts.append(
            pd.DataFrame({"stream": stream, "draw": draw, "signal": signal, "share": values.ravel()})
        )
    return pd.concat(parts, ignore_index=True)


class StoredSearch(Results):
    _holds_search: ClassVar[bool] = True

    @property
    def complete(self) -> bool:
        return not self._damage

    @property
    def options(self) -> dict[str, Any]:
        return self.manifest["search"]

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.read("summary")

    def read(self, table: str, columns: list[str] | None = None, **equal: object) -> pd.DataFrame:
        return super().read(f"{table}.parquet", columns, **equal)

    def replay(self, point: int = 0, run: int = 0, attack_free: bool = False) -> Replay:
        """The worst run against the detector at position `point`."""
        with self._blaming_damage():
            return self._replay(point, run, attack_free)

    def _replay(self, point: int, run: int, attack_free: bool) -> Replay:
        if self.options["kind"] != "worst":
            raise TestbedError(f"{self.folder} holds a search for the smallest magnitude, which keeps no run")
        names = self.summary["detector"].tolist()
        if validated("point", point, Whole) >= len(names):
            listed = ", ".join(f"{k} ({name})" for k, name in enumerate(names))
            raise ConfigError("point", f"this search has a point for each detector: {listed}; not {point}")
        if run != 0:
            raise ConfigError("run", f"a search keeps only run 0, its worst, not {run}")
        study = Study.from_config(self.config)
        study = replace(study, detectors={names[point]: study.detectors[names[point]]})
        scenario = alone(
            restore(study, points_of(study)[0], self.manifest["setups"]["0"]).scenario, names[point]
        )
        if attack_free:
            scenario = replace(scenario, attack=None, guarantees={})
        script = {
            str(stream): rows.pivot(index="draw", columns="signal", values="share").to_numpy()[None]
            for stream, rows in self.read("scripts", point=point).groupby("stream")
        }
        rows, trace, events = (table.assign(point=point) for table in simulated(scenario, script).values())
        stored = self.read("attack_free" if attack_free else "runs", point=point)
        return compared(rows, trace, events, stored)


def load_any(folder: str | PathLike[str]) -> Results:
    """Open the folder of a study or of a search."""
    kind = StoredSearch if "search" in layout.read_manifest(local(folder)) else Results
    return kind(folder)._checked()
