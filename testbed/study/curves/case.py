"""What a folder holds of one detector at one point, as the curves need it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from testbed.config import TARGET
from testbed.engine.tally import EXACT_RECORDS
from testbed.errors import ConfigError
from testbed.jit import Bools, Floats, Ints
from testbed.study.curves import records
from testbed.study.results import ResultFolder
from testbed.study.storage.layout import FREE_RECORDS, RECORDS
from testbed.study.summary import detections

_COLUMNS = {
    1: "run detector status attack_start first_alarm false_alarm detected delay score peak stopped_at",
    2: "harm_delay left_model_at",
    3: "watched_until judged_samples false_alarm_samples",
}
"""By the format that added them."""
_REASONS = {
    records.OWN_RULE: "its alarms are not its scores above a threshold",
    records.READS_EARLY: "its score is only yes or no, or depends on its threshold",
    records.HOLDS: "it holds or drops its alarms after the first",
    records.READS_LATE: "an alarm changes its later scores",
}
_CHANCE_OF_FALLS, _NEARLY_ALL = 0.002, 0.75
"""A score that has fallen after an alarm this much more often than it has risen was restarted."""


class Passages:
    """When each of the first runs passes a threshold."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.runs, self.rows = len(rows), rows
        counts = np.array([len(scores) for scores in rows["scores"]], dtype=np.int64)
        self.scores: Floats = np.concatenate([np.zeros(0), *rows["scores"]])
        self._times: Floats = np.concatenate([*rows["times"], [np.nan]])
        self._counts = counts
        self._run, self._stop = np.repeat(np.arange(self.runs), counts), np.cumsum(counts)

    def at(self, threshold: float) -> Floats:
        """(runs,): the time of the first score above it, or NaN."""
        above = self._above(threshold)
        return self._times[np.where(above > 0, self._stop - above, -1)]

    def merged(self, threshold: float) -> Bools:
        """(runs,): whether that record may stand for earlier ones, and so be late."""
        above = self._above(threshold)
        return (above > 0) & (self._counts - above >= EXACT_RECORDS)

    def _above(self, threshold: float) -> Ints:
        return np.bincount(self._run[self.scores > threshold], minlength=self.runs)


class Source:
    """Reads each table of a point once for all its detectors, and holds only the latest."""

    def __init__(self, results: ResultFolder) -> None:
        self.results, self.manifest = results, results.manifest
        self._latest: dict[str, tuple[int, pd.DataFrame]] = {}
        self.shared: dict[Any, Any] = {}
        """For what points with the same attack-free runs need not compute twice."""

    def cases(self, points: Sequence[int]) -> Iterator["Case"]:
        rows = self.results.summary
        for row in rows[rows["point"].isin(points)].to_dict("records"):
            point = self.manifest["points"][row["point"]]
            if row["detector"] in self.manifest["setups"][str(point["baseline"])]["thresholds"]:
                yield Case(self, point, row)

    def rows(self, table: str, point: int, detector: str) -> pd.DataFrame:
        if self._latest.get(table, (None,))[0] != point:
            self._latest[table] = point, self._read(table, point)
        rows = self._latest[table][1]
        return rows[rows["detector"] == detector].reset_index(drop=True)

    def _read(self, table: str, point: int) -> pd.DataFrame:
        version, failures = self.manifest["format_version"], self.manifest["failures"]
        twins = table in ("attack_free", FREE_RECORDS) and self.manifest["points"][point]["attacked"]
        lost = any((failure["point"], failure["attack_free"]) == (point, twins) for failure in failures)
        if table in (RECORDS, FREE_RECORDS):
            columns = ["run", "detector", "times", "scores", "habit", "falls", "rises"]
            lost |= not self.manifest.get("curves", {}).get(table)
            lost |= table == RECORDS and not self.manifest["points"][point]["attacked"]
            return pd.DataFrame(columns=columns) if lost else self.results.read(table, columns, point=point)
        held, later = (
            [name for since, names in _COLUMNS.items() if (since > version) == new for name in names.split()]
            for new in (False, True)
        )
        rows = self.results.read(table, held, point=point).assign(**dict.fromkeys(later, np.nan))
        return rows[:0] if lost else rows


class Case:
    """
    summary    its row of the summary
    threshold  the one that the study used
    """

    def __init__(self, source: Source, point: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        self.source, self.point, self.summary = source, point, summary
        self.detector: str = summary["detector"]
        self.setup = source.manifest["setups"][str(point["baseline"])]
        self.threshold = float(self.setup["thresholds"][self.detector])
        self.period, self.has_records = float(self.setup["period"]), "curves" in source.manifest

    @cached_property
    def attacked(self) -> pd.DataFrame:
        """The runs in which the attack started."""
        rows = self.source.rows("runs", self.point["point"], self.detector)
        return rows[rows["attack_start"].notna()]

    @cached_property
    def free(self) -> pd.DataFrame:
        """The attack-free runs. Run k is at the position k."""
        return self.source.rows("attack_free", self.point["baseline"], self.detector)

    @cached_property
    def passages(self) -> Passages:
        return Passages(self.source.rows(RECORDS, self.point["point"], self.detector))

    @cached_property
    def free_passages(self) -> Passages:
        return Passages(self.source.rows(FREE_RECORDS, self.point["baseline"], self.detector))

    @cached_property
    def detected(self) -> pd.Series:
        """Of the attacked runs, as the summary counts them. That of format 1 leaves out the unknown ones."""
        if self.source.manifest["format_version"] == 1:
            return self.attacked["detected"].dropna()
        return detections(self.attacked, self.free, self.detector in self.setup["relying"])

    @cached_property
    def left_at(self) -> Floats:
        """When each attack-free run left the model that the detector relies on, or inf."""
        left, until = (self.free[key].to_numpy(float) for key in ("left_model_at", "watched_until"))
        return np.where(np.isnan(left) | (until >= left), np.inf, left)

    @cached_property
    def excused_from(self) -> Floats:
        """That time for the twin of each attacked run. An alarm from then on says nothing of the attack."""
        runs = self.attacked["run"].to_numpy()
        return self.left_at[runs] if len(self.free) else np.full(len(runs), np.inf)

    @cached_property
    def free_cut_short(self) -> Bools:
        """Whether an attack-free run failed, diverged or was stopped at harm, so that silence says little."""
        return (self.free["stopped_at"].notna() & (self.free["status"] != "ended")).to_numpy(bool)

    @cached_property
    def cut_short(self) -> Bools:
        """Likewise of the attacked runs. One that was harmed and then diverged in silence is a miss."""
        status, harmed = self.attacked["status"], self.attacked["harm_delay"].notna()
        return ((status == "failed") | ((status == "diverged") & ~harmed)).to_numpy(bool)

    @property
    def why_no_rate(self) -> str:
        if len(self.attacked):
            return "Too many outcomes are unknown."
        return "No run was attacked." if self.summary["runs"] else "The runs of this point failed."

    def valid(self, every_alarm: bool = False) -> tuple[float, str]:
        """The highest threshold for which the stored scores tell what the detector would do, and the reason
        if there is a limit. Until its first alarm, a detector that reacts to its alarms has had no cause to.
        So lower thresholds are right, unless a false alarm could come before the attack, or `every_alarm`
        matters."""
        if (habit := self._habit()) is None:
            return math.inf, ""
        at_once = not every_alarm and not self.attacked["attack_start"].any()
        if habit in (records.HOLDS, records.READS_LATE) and at_once:
            return self.threshold, f"No higher threshold is given: {_REASONS[habit]}."
        return -math.inf, f"No other threshold is given: {_REASONS.get(habit, habit)}."

    def _habit(self) -> str | None:
        target = self.source.results.config["detectors"].get(self.detector, {}).get(TARGET)
        replaced = {"detectors", f"detectors.{self.detector}", f"detectors.{self.detector}.{TARGET}"}
        built_in = records.is_built_in(str(target)) and not replaced & set(self.point["values"])
        if built_in or self.detector in self.setup.get("calibrated", ()):
            return None
        if not self.has_records:
            return "this folder does not show whether the detector reacts to its own alarms"
        tables = [self.free_passages.rows, self.passages.rows]
        for habit in _REASONS:
            if any((rows["habit"] == habit).any() for rows in tables):
                return habit
        return records.READS_LATE if _restarts(tables) else None


def _restarts(tables: Sequence[pd.DataFrame]) -> bool:
    for rows in tables:
        falls, rises = (int(rows[key].sum()) for key in ("falls", "rises"))
        if falls > _NEARLY_ALL * (falls + rises) and bdtrc(falls - 1, falls + rises, 0.5) < _CHANCE_OF_FALLS:
            return True
    return False


def with_own(thresholds: Floats, case: Case, highest: float) -> tuple[Floats, Bools]:
    """Those up to `highest` and the detector's own, in order, and which that is."""
    levels = np.unique(np.append(thresholds[(thresholds <= highest) & (highest > -math.inf)], case.threshold))
    return levels, levels == case.threshold


def joined(pieces: Iterable[tuple[Case, Mapping[str, Any]]]) -> pd.DataFrame:
    """Each row begins as the summary's does: with the point, the detector and the swept keys."""
    frames = []
    for case, columns in pieces:
        key = {name: case.summary[name] for name in ("point", "detector", *case.point["values"])}
        frames.append(pd.DataFrame(key | dict(columns)))
    if not frames:
        raise ConfigError("point", "has no detector, and so no curve")
    rows = pd.concat(frames, ignore_index=True)
    notes = rows.pop("note")
    return rows.assign(note=notes.mask(notes == "").astype("string"))
