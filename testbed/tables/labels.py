"""Which rows of a recording are marked, as attacks or as alarms: by a column, or by intervals."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import PlainValidator

from testbed.errors import ConfigError, unknown
from testbed.jit import Bools, Floats, Ints
from testbed.tables.columns import is_index, is_label
from testbed.tables.kinds import kind_of, plain_name
from testbed.tables.source import Format, Source
from testbed.tables.stamps import SECOND, Stamps, after, parsed_stamps
from testbed.tables.table import Table, read_table
from testbed.tables.timeline import Timeline, slack

UNKNOWN, NORMAL = -1, 0
"""A row's mark. The rows of the k-th attack are marked k."""

_WORDS = dict.fromkeys(("normal", "benign", "ok", "noattack", "natural"), 0.0)
_WORDS |= dict.fromkeys(("attack", "anomaly", "anomalous", "abnormal", "fault", "malicious", "alarm"), 1.0)
_WORDS |= dict.fromkeys(("unknown", "unlabelled", "unlabeled"), np.nan)
_ENDS = (r"start|begin|^from|^first", r"end|stop|^to$|^until|^last")

Unit = Literal["rows", "seconds"]
Intervals = tuple[tuple[Any, Any], ...]


def _given(value: object) -> object:
    if isinstance(value, PathLike) or (isinstance(value, str) and _is_file(value)):
        return Path(value).expanduser().resolve()
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple) and all(isinstance(p, list | tuple) and len(p) == 2 for p in value):
        return tuple(tuple(e if isinstance(e, int | float | None) else str(e) for e in p) for p in value)
    raise ValueError("should be a file, a column, or a list of intervals such as [[160, 959]]")


def _is_file(name: str) -> bool:
    try:
        return Path(name).expanduser().is_file()
    except (OSError, RuntimeError):
        return False


Marks = Annotated[Path | str | Intervals, PlainValidator(_given)]
"""A file, the name of a column, or pairs of a first and a last instant."""


@dataclass(frozen=True)
class Marker:
    """Reads marks for the rows of `timeline`, which is that of `data` if there is a file. Rows before the
    `first` are not scored. The user sets the marks as `key`, and `unit` and `format` beside it."""

    timeline: Timeline
    data: Table | None
    key: str
    unit: Unit | None
    format: Format
    notes: list[str]
    first: int = 0

    def read(self, given: Path | str | Intervals) -> Ints:
        """A mark for each row, in order of time."""
        if isinstance(given, tuple):
            source = Source(Path(self.key), self.format, f"{self.key}_format")
            return self._inline(given, source)
        if isinstance(given, str):
            if self.data is None or (name := self.data.match(given)) is None:
                columns = "" if self.data is None else f", and {unknown('column', given, self.data.names)}"
                raise ConfigError("", f"there is no file '{given}'{columns}")
            return numbered(flags(self.data, name)[self.timeline.rows])
        table = read_table(given, self.format, f"{self.key}_format")
        ends = self._end_columns(table)
        marks = self._per_row(table) if ends is None else self._listed(table, ends)
        self.notes.extend(table.source.notes)
        return marks

    def _end_columns(self, table: Table) -> list[str] | None:
        values = [name for name in table.names if table.kinds[name] in ("number", "time")]
        usable = [name for name in table.names if table.kinds[name] != "text"]
        named = [[name for name in usable if re.search(end, plain_name(name))] for end in _ENDS]
        if len(named[0]) == len(named[1]) == 1 and named[0] != named[1]:
            return [named[0][0], named[1][0]]
        dated = [name for name in values if table.kinds[name] == "time"]
        if len(dated) == 2 and ":" not in table.text(dated[1]).iloc[0][:3]:  # not a date and its time of day
            return dated
        if dated or table.named or len(values) not in (2, 3):
            return None
        if len(table) in self._lengths() and np.isin(table.numbers(values[-1]), (0, 1)).all():
            return None
        counted = len(values) == 2 or (np.diff(table.numbers(values[0])) == 1).all()
        return values[-2:] if counted else None

    def _lengths(self) -> tuple[int, int]:
        rows = len(self.timeline.rows)
        return rows if self.data is None else len(self.data), rows - self.first

    def _per_row(self, table: Table) -> Ints:
        times = table.time_columns
        others = [n for n in table.names if n not in times and not is_index(table, n)]
        named = [name for name in others if is_label(table, name) and plain_name(name) != "changepoint"]
        if len(named or others) != 1:
            raise table.source.error(
                "should have the columns start and end, or one column with a 0 or 1 for each row. "
                f"It has {', '.join(table.names[:8])}"
            )
        values, own = flags(table, (named or others)[0]), self.timeline
        result = np.full(len(own.rows), np.nan)
        if times and (table.timeline.stamps is None) == (own.stamps is None) and self._timed:
            line = table.timeline
            same = line.stamps is not None and np.array_equal(line.stamps, np.asarray(own.stamps))
            seconds = (
                own.seconds if same else line.seconds if line.stamps is None else own.seconds_at(line.stamps)
            )
            at = np.searchsorted(seconds, own.seconds - (near := slack(own.seconds))).clip(
                max=len(seconds) - 1
            )
            found = np.abs(seconds[at] - own.seconds) < 2 * near
            if not found[self.first :].any():
                raise table.source.error("none of its times is that of a row of the data")
            result[found] = values[line.rows][at[found]]
        elif len(table) == self._lengths()[0]:
            result = values[own.rows]
        elif len(table) == self._lengths()[1]:
            result[self.first :] = values
        else:
            raise table.source.error(f"has {len(table):,} rows, and the data has {self._lengths()[0]:,}")
        return numbered(result)

    @property
    def _timed(self) -> bool:
        return self.data is None or bool(self.data.time_columns)

    def _listed(self, table: Table, ends: list[str]) -> Ints:
        kinds = {table.kinds[name] for name in ends}
        if len(kinds) > 1:
            raise table.source.error(f"{ends[0]} and {ends[1]} should both be dates, or both numbers")
        if kinds == {"time"}:
            stamps = table.stamps(ends, self._period(table.source))
            return self._dated(stamps, pd.concat(map(table.text, ends)), table.source, table.lines)
        numbers, hint = np.array([table.numbers(name) for name in ends]), plain_name(ends[0])
        if self.format.time_format == "excel":
            self._period(table.source)
            stamps = after("1899-12-30", (86_400 * numbers).round())
            return self._dated(stamps, pd.concat(map(table.text, ends)), table.source, table.lines)
        unit: Unit | None = "seconds" if re.search(r"(sec|seconds|starts)$", hint) else None
        unit = "rows" if re.search("row|index|idx|sample", hint) else unit
        return self._counted(numbers, unit, table.source, table.lines)

    def _inline(self, pairs: Intervals, source: Source) -> Ints:
        if not pairs:
            return np.full(len(self.timeline.rows), NORMAL)
        lines, cells = np.arange(1, len(pairs) + 1), [pair[k] for k in (0, 1) for pair in pairs]
        if not any(isinstance(cell, str) for cell in cells):
            return self._counted(np.array(cells, dtype=float).reshape(2, -1), None, source, lines)
        period = self._period(source)
        text = pd.Series([str(period[1] if cell is None else cell) for cell in cells])
        stamps, _ = parsed_stamps(source, "of intervals", text, np.tile(lines, 2), period)
        return self._dated(stamps.reshape(2, -1), text, source, lines)

    def _period(self, source: Source) -> tuple[Any, Any]:
        if (stamps := self.timeline.stamps) is None:
            raise source.error("has dates, and the data has none. Give the intervals in rows or seconds")
        return stamps.min(), stamps.max()

    def _dated(self, stamps: Stamps, text: pd.Series, source: Source, lines: Ints) -> Ints:
        if text.str.contains(r"(?i):\d\d(?:\.\d+)?\s*(?:[-+]\d\d:?\d\d)$").any():
            self.notes.append(f"{source.path.name}: times are read as written, on the clock of the data")
        if text.str.fullmatch(r"\w+[-/. ]+\w+[-/., ]+\d+").all() and self.timeline.step < 86_400:
            self.notes.append(f"{source.path.name}: an interval lasts to the end of its last day")
            stamps = np.array([stamps[0], stamps[1] + 86_400 * SECOND - np.timedelta64(10, "us")])
        ends = np.array([self.timeline.seconds_at(row) for row in stamps])
        return self._covered(ends, self.timeline.seconds, source, lines)

    def _counted(self, ends: Floats, hinted: Unit | None, source: Source, lines: Ints) -> Ints:
        line, data, unit = self.timeline, self.data, self.unit or hinted
        if unit is None:
            if not self._timed or np.array_equal(line.seconds, line.rows):
                unit = "rows"
            elif line.stamps is None and (
                data is None
                or (
                    data.kinds[data.time_columns[0]] == "number"
                    and np.array_equal(data.numbers(data.time_columns[0])[line.rows], line.seconds)
                )
            ):
                unit = "seconds"
            else:
                raise source.error(
                    f"may count rows or seconds. Set {self.key}_in to one of these; or, for a spreadsheet's "
                    f"dates, {source.key('time_format')} to excel"
                )
            what = "rows, from 0" if unit == "rows" else "seconds"
            self.notes.append(f"{source.path.name}: the intervals count {what} ({self.key}_in)")
        ends[1, np.isnan(ends[1])] = np.inf
        return self._covered(ends, line.rows if unit == "rows" else line.seconds, source, lines)

    def _covered(self, ends: Floats, where: Floats | Ints, source: Source, lines: Ints) -> Ints:
        """Intervals that share a row are one; those that only follow each other stay apart."""
        if (bad := np.flatnonzero(~(ends[0] <= ends[1]))).size:
            raise source.error("the interval has no start, or ends before it", int(lines[bad[0]]))
        marks, empty, near = np.full(len(where), NORMAL), [], slack(np.asarray(where, dtype=float))
        for k in np.argsort(ends[0], kind="stable"):
            inside = (ends[0, k] - near <= where) & (where <= ends[1, k] + near)
            if inside.any():
                marks[inside] = marks[inside].max() or marks.max() + 1
            else:
                empty.append(int(lines[k]))
        if len(empty) == len(lines):
            raise source.error("none of its intervals holds a row of the data")
        if empty:
            self.notes.append(
                f"{source.path.name}: intervals that hold no row of the data are left out, "
                f"{len(empty)} in all, first line {min(empty)}"
            )
        return marks


def flags(table: Table, name: str) -> Floats:
    """A column of labels in the file's order: 0 for normal, 1 for an attack, NaN for unknown."""
    if table.kinds[name] == "text":
        cells = table.text(name)
        words = {
            c: np.nan if kind_of(c) == "missing" else _WORDS.get(plain_name(c), -1.0) for c in set(cells)
        }
        values = cells.map(words).to_numpy(dtype=float)
    else:
        values = table.numbers(name)
    if (bad := np.flatnonzero((values < 0) | (values % 1 > 0))).size:
        raise table.source.error(
            f"'{table.text(name).iloc[bad[0]]}' in the column {name} is no label. Write 0 or normal, "
            "1 or attack, and -999 or nothing for unknown",
            int(table.lines[bad[0]]),
        )
    return np.sign(values)


def unknown_labels(marks: Ints) -> list[str]:
    """A remark on the rows without a label, if there are any."""
    if not (count := np.count_nonzero(marks == UNKNOWN)):
        return []
    none = "" if (marks == NORMAL).any() else ". No row is labelled normal, so false alarms and S are unknown"
    return [f"{count:,} of {len(marks):,} rows have an unknown label, and are not scored{none}"]


def numbered(values: Floats) -> Ints:
    """Each unbroken stretch of ones is an attack."""
    marks = np.where(np.isnan(values), UNKNOWN, NORMAL)
    for k, (first, last) in enumerate(stretches(values > 0), 1):
        marks[first : last + 1] = k
    return marks


def stretches(on: Bools) -> list[tuple[int, int]]:
    """The first and the last position of each."""
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))
