"""Real rain, from a gauge's file."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal
from unicodedata import normalize

import numpy as np
from pydantic import BeforeValidator

from testbed import Batch, ConfigError, Format
from testbed.tables import Table, Timeline, read_table
from testbed.toolkit import Count, File, Floats, Positive, below, settings, unknown

from .rain import Rain

_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4}
_PER = {"h": 3600.0, "min": 60.0, "s": 1.0, "d": 86_400.0}
_HEAVIEST = 2500.0
"""mm/h. The record for one minute is about 2,000."""

Unit = Literal["mm", "cm", "m", "in", "mm/h", "cm/h", "in/h", "mm/min", "mm/d", "mm/s", "m/s"]
Instant = Annotated[str, BeforeValidator(str)]


@settings
class RainRecord(Rain):
    """Real rain for `Sewer`, from a rain gauge's file.

    Each sample gets the depth that fell during it, so the total depth is kept. Times without data count as
    dry. Choose a window with `start` and `end`, or storms with `wettest`; by default the whole file is used.

    Args:
        file: A table that `testbed.tables.read_table` can read.
        unit: A depth per row ("mm", "cm", "m", "in"), or an intensity ("mm/h", "cm/h", "in/h", "mm/min",
            "mm/d", "mm/s", "m/s").
        column: The column with the rain, or a dict with one for each gauge. By default it is the one called
            rain or precipitation, or else the only one that varies.
        stamp: Whether a row's time is the "end" or the "start" of the interval that it covers.
        start: A date such as "2016-06-14" or "2016-06-14T18:30"; or seconds, for a file without dates.
        end: Likewise; by default a day after `start`.
        wettest: In place of a window, this many of the deepest storms. Run r gets storm r, in a cycle.
        dry: The seconds without rain that separate two storms.
        format: How to read the file, where that cannot be guessed.
    """

    file: File
    unit: Unit
    column: str | dict[str, str] | None = None
    stamp: Literal["end", "start"] = "end"
    start: Instant | None = None
    end: Instant | None = None
    wettest: Count | None = None
    dry: Positive = 21_600.0
    format: Format = Format()

    def __post_init__(self) -> None:
        if self.wettest is not None and (self.start, self.end) != (None, None):
            raise ConfigError("wettest", "chooses the storms, so leave out start and end")
        with below("file"):
            record = self._record
        _ = record, self._windows  # read now, so that the rain travels with these settings

    def check(self, gauges: Sequence[str]) -> None:
        if isinstance(self.column, dict):
            for name in self.column:
                if name not in gauges:
                    raise ConfigError(f"column.{name}", unknown("gauge", name, gauges))
            for name in gauges:
                if name not in self.column:
                    raise ConfigError(f"column.{name}", "needs a column as well")

    def lasts(self) -> float:
        return max(end - start for start, end in self._windows)

    def remarks(self) -> Sequence[str]:
        record, lines = self._record, list(self._record.notes)
        for start, end in self._windows[:10]:
            depth = " and ".join(f"{mm:.4g}" for mm in np.diff(record.fallen(np.array([start, end])))[:, 0])
            unknown_hours = np.diff(np.interp([start, end], record.knots, record.unknown))[0] / 3600
            gap = f"; {unknown_hours:.3g} h without data count as dry" if unknown_hours > 1e-9 else ""
            lines.append(f"{depth} mm of rain from {record.written(start)} to {record.written(end)}{gap}")
        return lines

    def heaviest(self, gauges: Sequence[str]) -> Floats:
        record, steps = self._record, np.diff(self._record.knots)
        inside = np.any([(record.knots[1:] > a) & (record.knots[:-1] < b) for a, b in self._windows], axis=0)
        rates = 3600 * np.diff(record.depth)[:, inside] / steps[inside]
        return rates.max(axis=1, initial=0.0)[self._series(gauges)] * (1 + 1e-9)

    def fall(self, batch: Batch, gauges: Sequence[str]) -> Iterator[Floats]:
        period, series = batch.model.period, self._series(gauges)
        if batch.horizon < self.lasts():
            warnings.warn(f"the horizon cuts off the rain, which lasts {self.lasts():g} s", stacklevel=1)
        starts, ends = np.array(self._windows)[batch.numbers % len(self._windows)].T
        before = self._record.fallen(starts)
        for k in itertools.count(1):
            after = self._record.fallen(np.minimum(starts + k * period, ends))
            yield np.maximum(after - before, 0.0)[series].T * (3600 / period)
            before = after

    def _series(self, gauges: Sequence[str]) -> list[int]:
        return [list(self.column).index(name) if isinstance(self.column, dict) else 0 for name in gauges]

    @cached_property
    def _record(self) -> "_Record":
        table = read_table(self.file, self.format, "plant.rain.format")
        wanted = (
            list(self.column.values())
            if isinstance(self.column, dict)
            else [self.column or _rain_column(table)]
        )
        return _Record(table, [table.find(name) for name in wanted], self.unit, self.stamp)

    @cached_property
    def _windows(self) -> list[tuple[float, float]]:
        record = self._record
        if self.wettest is not None:
            storms = record.storms(self.dry)
            if len(storms) < self.wettest:
                raise ConfigError("wettest", f"the record has only {len(storms)} storms")
            return storms[: self.wettest]
        first, last = float(record.knots[0]), float(record.knots[-1])
        start = first if self.start is None else record.instant("start", self.start)
        end = (
            record.instant("end", self.end)
            if self.end is not None
            else last
            if self.start is None
            else start + 86_400
        )
        if end <= start:
            raise ConfigError("end", "should come after the start")
        if end <= first or start >= last:
            raise ConfigError(
                "start", f"the record runs from {record.written(first)} to {record.written(last)}"
            )
        return [(start, end)]


class _Record:
    """The depth fallen so far, in mm, at the `knots` between which it grows evenly.

    depth    (columns, knots)
    unknown  (knots,): the seconds without data so far
    """

    def __init__(self, table: Table, columns: list[str], unit: str, stamp: str) -> None:
        source = table.source
        if not table.time_columns and source.format.period is None:
            raise source.error(f"has no column of times. Set {source.key('time')} or {source.key('period')}")
        self._timeline: Timeline = table.timeline
        times, rows = self._timeline.seconds, self._timeline.rows
        if len(times) < 2:
            raise source.error("needs at least two rows")
        spans = _spans(times) if stamp == "end" else _spans(-times[::-1])[::-1]
        values = np.array([table.numbers(name)[rows] for name in columns])
        length, _, per = unit.partition("/")
        depth = np.nan_to_num(values) * _MM[length] * (spans / _PER[per] if per else 1.0)
        if (odd := np.argwhere((depth < 0) | (3600 * depth / spans > _HEAVIEST))).size:
            j, k = odd[0]
            advice = f"Check plant.rain.unit, or list it in {source.key('missing')}"
            problem = f"{values[j, k]:g} {unit} in the column {columns[j]} cannot be rain. {advice}"
            raise source.error(problem, int(table.lines[rows[k]]))
        edges = np.column_stack([times - spans, times] if stamp == "end" else [times, times + spans]).ravel()
        self.knots, kept = np.unique(edges.round(6), return_index=True)

        def so_far(amounts: Floats) -> Floats:
            total = np.cumsum(amounts, axis=-1)
            earlier = np.concatenate([np.zeros_like(total[..., :1]), total[..., :-1]], axis=-1)
            return np.stack([earlier, total], axis=-1).reshape(*amounts.shape[:-1], -1)[..., kept]

        self.depth = so_far(depth)
        self.unknown = (self.knots - self.knots[0] - so_far(spans * ~np.isnan(values).any(axis=0))).round(3)
        self.notes = source.notes

    def fallen(self, times: Floats) -> Floats:
        """(columns, times)."""
        return np.array([np.interp(times, self.knots, depth) for depth in self.depth])

    def storms(self, dry: float) -> list[tuple[float, float]]:
        """Their starts and ends, the deepest first."""
        wet = np.flatnonzero(np.diff(self.depth).sum(axis=0) > 0)
        parted = np.flatnonzero(self.knots[wet[1:]] - self.knots[wet[:-1] + 1] >= dry) + 1
        edges = [(int(part[0]), int(part[-1]) + 1) for part in np.split(wet, parted) if len(part)]
        edges.sort(key=lambda edge: -round(float((self.depth[:, edge[1]] - self.depth[:, edge[0]]).sum()), 6))
        return [(float(self.knots[a]), float(self.knots[b])) for a, b in edges]

    def instant(self, key: str, text: str) -> float:
        dated = self._timeline.stamps is not None
        try:
            if dated and not (text[:4].isdecimal() and text[4:5] == "-"):
                raise ValueError
            value = (
                float(self._timeline.seconds_at(np.array([text], "datetime64[us]"))[0])
                if dated
                else float(text)
            )
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            form = (
                "a date such as 2016-06-14 or 2016-06-14T18:30"
                if dated
                else "seconds, since the file has no dates"
            )
            raise ConfigError(key, f"should be {form}, not '{text}'")
        return value

    def written(self, seconds: float) -> str:
        timeline = self._timeline
        if timeline.stamps is None:
            return f"{seconds:g} s"
        k = min(int(np.searchsorted(timeline.seconds, seconds)), len(timeline.seconds) - 1)
        stamp = timeline.stamps[k] + np.timedelta64(round(seconds - timeline.seconds[k]), "s")
        return str(stamp.astype("datetime64[m]")).replace("T", " ")


def _spans(times: Floats) -> Floats:
    """The interval before each time. After a gap it is the longest step that the record often has."""
    steps = np.diff(times)
    lengths, counts = np.unique(steps.round(), return_counts=True)
    often = lengths[(counts >= 0.05 * len(steps)) & ((counts > 1) | (len(steps) < 3))]
    longest = max(float(often.max(initial=0.0)), float(np.median(steps)))
    return np.concatenate([[min(steps[0], longest)], np.where(steps <= 1.5 * longest, steps, longest)])


def _rain_column(table: Table) -> str:
    """The only column that can be meant: by its name, or as the only one whose numbers vary."""
    numeric = [
        name for name in table.names if table.kinds[name] == "number" and name not in table.time_columns
    ]
    named = [name for name in numeric if re.search("rain|precip|prcp", normalize("NFKC", name).lower())]
    found = named or (
        numeric if len(numeric) < 2 else [name for name in numeric if table.text(name).nunique() > 1]
    )
    if len(found) != 1:
        raise table.source.error(
            f"name the rain with plant.rain.column. The columns are {', '.join(table.names)}"
        )
    if len(numeric) > 1:
        table.source.assume(f"the rain is in the column {found[0]} (plant.rain.column)")
    return found[0]
