"""Taking stock of a result folder: what can be used, and what is missing, damaged or out of place."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from testbed.errors import TestbedError
from testbed.study.storage import parquet
from testbed.study.storage.layout import (
    CONFIG,
    FREE_RECORDS,
    MANIFEST,
    PAIR_TABLES,
    RECORDS,
    REPAIR,
    TABLES,
    Layout,
    Part,
    pair_file,
    read_config,
)
from testbed.study.storage.manifest import Manifest, config_changed, label, manifest_changed, seal_of

_EMPTY, _MISSING, _FOREIGN = "empty", "missing", "damaged, or from another study"
_CHANGED = "changed since it was written"
_OWN_COLUMN = {
    "runs": "status",
    "attack_free": "status",
    "traces": "mode",
    "events": "event",
    "costs": "seconds",
}
_LISTED = 3


class Inventory:
    """
    parts       by table, those that can be read, in the order of their rows
    finished    the runs that have all their parts, by point and by whether they are its attack-free twins
    faults      what is wrong with each file that is at fault, by its path in the folder
    strays      files among the parts that are none of the study's, or that repeat its runs
    kept        the parts of those runs
    surplus     the sound parts of runs that the manifest does not have
    """

    def __init__(self, folder: Path, manifest: Manifest, layout: Layout, traces: int | None = None) -> None:
        """`traces` is that key of the config, which is otherwise read from the folder."""
        layout = layout.of(manifest)
        self._folder, self._manifest, self._layout = folder, manifest, layout
        self._sealed = seal_of(manifest) is not None
        self.parts: dict[str, list[Part]] = {table: [] for table in layout.parts}
        self.finished: dict[tuple[int, bool], list[range]] = defaultdict(list)
        self.kept: list[Part] = []
        self.faults: dict[str, str] = {}
        self.strays: list[str] = []
        self.surplus: list[Part] = []
        self._gaps: dict[str, list[str]] = defaultdict(list)
        self._traces = self._check_texts() if traces is None else traces
        for name in layout.finals if manifest["progress"]["summarised"] else ():
            self._readable(f"{name}.parquet", None)
        limits = (limit for by_detector in manifest.get("limits", ()) for limit in by_detector.values())
        for number in sorted({limit["number"] for limit in limits if "magnitude" in limit}):
            for table in PAIR_TABLES:
                self._readable(pair_file(number, table), None)
        for job, batches in sorted(self._batches().items()):
            self._take(job, batches)

    @property
    def lacks_rows(self) -> bool:
        return bool(self.faults or self._gaps)

    @property
    def done(self) -> int:
        return sum(map(len, chain(*self.finished.values())))

    def usable(self, name: str) -> bool:
        return self.faults.get(name, _CHANGED) == _CHANGED

    def damage(self) -> list[str]:
        """In sentences, of which the last says what to do. There are none if all is well."""
        by_fault = defaultdict(list)
        for name, fault in self.faults.items():
            by_fault[fault].append(name)
        found = [f"{fault.capitalize()}: {_listed(names)}." for fault, names in by_fault.items()]
        lacking = defaultdict(list)
        for table, gaps in self._gaps.items():
            lacking[_listed(gaps)].append(f"{table}/")
        found += [f"Missing from {', '.join(tables)}: {gaps}." for gaps, tables in lacking.items()]
        progress, stored = self._manifest["progress"], self.done
        if not found and stored < progress["done"]:
            found.append(f"Missing: {progress['done'] - stored:,} of the runs that were finished.")
        if self.strays:
            found.append(f"Not part of the study, and left out: {_listed(self.strays)}.")
        remedy = REPAIR if self._sealed else "Restore the folder from a copy, or run it again into a new one"
        return found and [*found, f"{remedy}."]

    def _check_texts(self) -> int | None:
        if manifest_changed(self._manifest):
            self.faults[MANIFEST] = _CHANGED
        try:
            config, text = read_config(self._folder, self._layout)
        except TestbedError:
            self.faults[CONFIG] = _absent(self._folder / CONFIG) or "damaged"
            return None
        if config_changed(text, self._manifest):
            self.faults[CONFIG] = _CHANGED
            return None
        return config["traces"]

    def _batches(self) -> dict[tuple[int, bool], dict[range, list[Part]]]:
        """The readable parts of each batch. The table that marks a batch as done is listed before the
        others, so this holds while a study is writing."""
        points = self._manifest["points"]
        jobs: dict[tuple[int, bool], dict[range, list[Part]]] = {
            (point["point"], twin): defaultdict(list)
            for point in points
            for twin in (False, True)[
                : 1 + self._layout.has_twins(point["point"], point["baseline"], point["attacked"])
            ]
        }
        for table in self._layout.parts:
            if (place := self._folder / table).is_file():
                self.strays.append(table)
            for path in sorted(place.iterdir()) if place.is_dir() else ():
                if path.name.startswith((".", "_")):  # no reader of Parquet looks at these
                    continue
                part = Part.named(table, path.name)
                if part is None or part.point >= len(points):
                    self.strays.append(f"{table}/{path.name}")
                elif self._readable(part.name, part):
                    job = (
                        part.point,
                        table in ("attack_free", FREE_RECORDS) and points[part.point]["attacked"],
                    )
                    beyond = part.runs.stop > points[part.point]["runs"]
                    if job in jobs and not beyond:
                        jobs[job][part.runs].append(part)
                    else:
                        self.strays.append(part.name)
                        self.surplus += [part] * (beyond and part.name not in self.faults)
        return jobs

    def _take(self, job: tuple[int, bool], batches: Mapping[range, list[Part]]) -> None:
        sound = {runs: [p for p in parts if p.name not in self.faults] for runs, parts in batches.items()}
        extents = self._extents(job)
        whole = {
            runs
            for runs, parts in sound.items()
            if {table for table, stop in extents.items() if runs.start < stop}
            <= {part.table for part in parts}
        }
        chosen = _apart(
            {runs: len(runs) * (len(self.parts) * (runs in whole) + len(sound[runs])) for runs in sound}
        )
        for runs in sorted(set(batches) - set(chosen), key=lambda runs: (runs.start, runs.stop)):
            self.strays += [part.name for part in batches[runs]]
        held = defaultdict(list)
        for runs in chosen:
            for part in batches[runs]:
                self.parts[part.table].append(part)
                held[part.table].append(runs)
            if runs in whole:
                self.finished[job].append(runs)
                self.kept += sound[runs]
        progress, number = self._manifest["progress"], job[0]
        failed = any((f["point"], f["attack_free"]) == job for f in self._manifest["failures"])
        if progress["summarised"] and not failed:
            due = [range(self._manifest["points"][number]["runs"])]
        else:
            due = held[next(iter(extents))]
        for table, stop in extents.items():
            for runs in due:
                for gap in gaps(range(runs.start, min(runs.stop, stop)), held[table]):
                    which = f"runs {gap.start} to {gap.stop - 1}" if len(gap) > 1 else f"run {gap.start}"
                    self._gaps[table].append(f"{which} of point {number}")

    def _extents(self, job: tuple[int, bool]) -> dict[str, int]:
        """The tables that these runs fill, each with the number of runs. The first marks them as done."""
        number, twin = job
        point = self._manifest["points"][number]
        if TABLES[0] not in self._layout.parts:
            return dict.fromkeys(self._layout.parts, point["runs"])
        tables = ["attack_free"] if twin else ["runs", "costs"]
        if point["baseline"] == number and not point["attacked"]:
            tables.append("attack_free")
        traced = 0 if twin or self._traces is None else max(self._traces, int(number == 0))
        found = dict.fromkeys(tables, point["runs"]) | dict.fromkeys(("traces", "events"), traced)
        if curves := self._manifest.get("curves"):
            if "attack_free" in tables:
                found[FREE_RECORDS] = curves[FREE_RECORDS]
            elif point["attacked"]:
                found[RECORDS] = curves[RECORDS]
        return found

    def _readable(self, name: str, part: Part | None) -> bool:
        """Notes the file's fault, if it has one."""
        path = self._folder / name
        if absent := _absent(path):
            self.faults[name] = absent
        elif (intact := parquet.intact(path, label(self._manifest, name))) is None or not self._sealed:
            if not self._plausible(path, part):
                self.faults[name] = _FOREIGN
            elif self._sealed:
                self.faults[name] = _CHANGED
        elif not intact:
            self.faults[name] = _FOREIGN
        return self.usable(name)

    def _plausible(self, path: Path, part: Part | None) -> bool:
        """Without a seal: whether it can be read to its end, and holds the rows that its name promises."""
        with suppress(TestbedError, KeyError, ValueError, pa.ArrowException):
            rows = parquet.read([path])
            rows.validate(full=True)
            if part is None or part.table not in TABLES:
                return True

            def distinct(column: str) -> set[Any]:
                return set(pc.unique(rows[column]).to_pylist())

            if _OWN_COLUMN[part.table] not in rows.column_names or distinct("point") - {part.point}:
                return False
            if part.table in ("traces", "events"):
                return all(run in part.runs for run in distinct("run"))
            baseline = self._manifest["points"][part.point]["baseline"]
            detectors = set(self._manifest["setups"][str(baseline)]["thresholds"])
            return (not detectors or distinct("detector") == detectors) and (
                part.table == "costs"
                or (
                    len(rows) == len(part.runs) * max(len(detectors), 1) and distinct("run") == set(part.runs)
                )
            )
        return False


def gaps(wanted: range, held: Sequence[range]) -> list[range]:
    """What `held`, which are apart and in order, leave out of `wanted`."""
    found, at = [], wanted.start
    for k in range(bisect_right(held, at, key=lambda runs: runs.stop), len(held)):
        if held[k].start >= wanted.stop:
            break
        found.append(range(at, held[k].start))
        at = held[k].stop
    return [gap for gap in (*found, range(at, wanted.stop)) if gap]


def _apart(worth: Mapping[range, int]) -> list[range]:
    """The ranges that are worth the most together and do not overlap, in order."""
    ranges = sorted(worth, key=lambda runs: (runs.stop, runs.start))
    before = [bisect_right(ranges, runs.start, key=lambda runs: runs.stop) for runs in ranges]
    best = [0]
    for runs, earlier in zip(ranges, before, strict=True):
        best.append(max(best[-1], best[earlier] + worth[runs] + 1))
    chosen, k = [], len(ranges)
    while k:
        if best[k] == best[k - 1]:
            k -= 1
        else:
            chosen.append(ranges[k - 1])
            k = before[k - 1]
    return chosen[::-1]


def _absent(path: Path) -> str | None:
    return _MISSING if not path.is_file() else None if path.stat().st_size else _EMPTY


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    return ", ".join(items[:_LISTED]) + f" and {len(items) - _LISTED:,} more" * (len(items) > _LISTED)
