"""A user's table. Columns are parsed when asked for, so a fault in an unused one does no harm."""

import re
from collections import Counter
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from testbed.errors import unknown
from testbed.jit import Floats, Ints
from testbed.tables import numbers
from testbed.tables.cells import Row, check_size, trimmed
from testbed.tables.formats import cells_of
from testbed.tables.kinds import Kind, kind_of, plain_name
from testbed.tables.layout import arranged, column_kinds
from testbed.tables.source import Format, Source
from testbed.tables.stamps import Stamps, after, parsed_stamps, times_of_day
from testbed.tables.timeline import Timeline, elapsed, ordered

_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_UNIT_WORDS = {
    "ms": "ms|millis\\w*",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_TIME_NAME = re.compile(
    rf"(?:t|time|timestamp|stamp|date|datetime|elapsed|epoch|zeit|datum)(?:in)?(?:utc|{'|'.join(_UNIT_WORDS.values())})?"
    r"|seconds|minutes|hours"
)


def read_table(
    path: str | PathLike[str], format: Format | None = None, format_key: str = "format"
) -> "Table":
    """Read a table from CSV, TSV, columns between spaces, xlsx or Parquet, going by the file's content.

    Args:
        path: The file.
        format: What is not to be guessed.
        format_key: Where the user sets `format`, such as "plant.format". Messages name it.

    Returns:
        The table. What was assumed is in its `source.notes`.

    Raises:
        ConfigError: With the file, the line and the key that settles it, if the file is faulty or ambiguous.

    Examples:
        >>> import pathlib, tempfile
        >>> from testbed.tables import read_table
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "log.csv")
        ...     _ = file.write_text("Time (min);Level\\n0;1,5\\n1;1,75\\n")
        ...     table = read_table(file)
        >>> table.timeline.seconds.tolist(), table.numbers("Level").tolist()
        ([0.0, 60.0], [1.5, 1.75])
    """
    source = Source(Path(path).expanduser(), format or Format(), format_key)
    cells = cells_of(source)
    if isinstance(cells, pd.DataFrame):
        return _from_frame(source, cells)
    rows = trimmed(source, cells)
    if source.format.transposed:
        rows = _turned(rows)
    names, body = arranged(source, rows)
    if source.format.transposed is None and names is None and len(body[0][1]) > max(2 * len(body), 100):
        source.assume(f"its {len(body)} long lines are signals, and not samples", "transposed")
        body = _turned(body)
    return _from_rows(source, names, body)


class Table:
    """The columns of a user's file. `read_table` makes it, and `len(table)` is its number of rows.

    A column is parsed when it is asked for, so a fault in an unused one does no harm.

    Attributes:
        source: The file, with what was assumed about it.
        names: The names of the columns of `cells`, which holds the values. They are x1, x2, ... if the file
            has no header.
        named: Whether it has a header.
        kinds: By name, what a column holds: "number", "time", "text", or "missing" if it is empty.
        lines: (rows,): each row's line in the file.
    """

    def __init__(
        self, source: Source, cells: pd.DataFrame, lines: Ints, kinds: list[Kind], named: bool
    ) -> None:
        self.source, self.lines, self.named, self._cells = source, lines, named, cells
        self.names: list[str] = list(cells.columns)
        self.kinds = dict(zip(self.names, kinds, strict=True))
        self._parsed: dict[str, Floats] = {}

    def __len__(self) -> int:
        return len(self.lines)

    def match(self, name: str) -> str | None:
        """Find the column called `name`, whatever its case, spaces and punctuation.

        Returns:
            Its name as the file spells it, or None if there is not exactly one.
        """
        alike = [own for own in self.names if plain_name(own) == plain_name(name)]
        return name if name in self.names else alike[0] if len(alike) == 1 else None

    def find(self, name: str) -> str:
        """Find the column called `name` as `match` does, or raise a `ConfigError` that lists the columns."""
        if (found := self.match(name)) is None:
            raise self.source.error(unknown("column", name, self.names))
        return found

    def text(self, name: str) -> pd.Series:
        """Give the cells of the column `name` as text, in the order of the file."""
        return self._cells[name].astype(str)

    def numbers(self, name: str) -> Floats:
        """Give the column `name` as numbers.

        Returns:
            (rows,) in the order of the file, with NaN where a value is missing. Index it with `timeline.rows`
            for the order of time.
        """
        return numbers.without_markers(self.source, name, self._raw_numbers(name))

    def stamps(self, names: list[str], within: tuple[Any, Any] | None = None) -> Stamps:
        """Read columns of dates that share one spelling.

        Args:
            names: The columns.
            within: The first and the last date to expect, which settles whether the day or the month leads.

        Returns:
            (columns, rows) of `datetime64`, as written.
        """
        cells = pd.concat([self.text(name) for name in names])
        stamps, _ = parsed_stamps(
            self.source, " or ".join(names), cells, np.tile(self.lines, len(names)), within
        )
        return stamps.reshape(len(names), -1)

    @cached_property
    def time_columns(self) -> list[str]:
        """The columns of the time: none, one, a date and a time of day, or year, month, day and so on."""
        if (given := self.source.format.time) is False:
            return []
        dated = [name for name in self.names if self.kinds[name] == "time"]
        daily = [name for name in dated if times_of_day(self.text(name).head(1)) is not None]
        parts = [self.match(part) for part in ("year", "month", "day", "hour", "minute", "second")]
        parts = parts[: [*parts, None].index(None)]
        counted = [
            name
            for name in self.names
            if self.kinds[name] == "number" and _TIME_NAME.fullmatch(plain_name(name))
        ]
        if given is None and not dated and len(parts) >= 3:
            return [part for part in parts if part]
        found = (
            [self.find(given)] if given else [name for name in dated if name not in daily] or counted or daily
        )
        if len(found) > 1:
            self.source.assume(f"the times are in the column {found[0]}", "time")
        if found and daily and found[0] not in daily and not self.text(found[0]).str.contains(":").any():
            return [found[0], daily[0]]
        return found[:1]

    @cached_property
    def timeline(self) -> Timeline:
        """The rows in order of time, without exact repeats, and the time of each."""
        source, columns = self.source, self.time_columns
        if not columns:
            if source.format.period is None:
                source.assume("it has no column of times, so its rows count as 1 s apart", "period")
            return Timeline(
                np.arange(len(self)), np.arange(len(self), dtype=float) * (source.format.period or 1.0)
            )
        if source.format.period is not None:
            keys = f"{source.key('time')}=false, or leave out {source.key('period')}"
            raise source.error(f"has times in the column {columns[0]}. Set {keys}")
        seconds, stamps = self._times(columns)
        return ordered(source, seconds, stamps, self._cells, self.lines)

    def _times(self, columns: list[str]) -> tuple[Floats, Stamps | None]:
        source, name = self.source, columns[0]
        if len(columns) > 2:
            year, month, day, *clock = (self._complete(part).astype(int).astype(str) for part in columns)
            clocks = [":".join(part.zfill(2) for part in parts) for parts in zip(*clock, strict=True)]
            text = (pd.Series(year) + "-" + month + "-" + day + " " + (clocks or "")).str.strip()
        elif self.kinds[name] == "number" and "%" not in (source.format.time_format or ""):
            values = self._complete(name)
            whole = pd.Series(values.astype(np.int64).astype(str))
            compact = (values % 1 == 0).all() and whole.str.fullmatch(
                r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}"
            ).all()
            if source.format.time_format or not compact:
                return self._counted(name, values)
            text = whole
        else:
            text = self.text(name)
            if (daily := times_of_day(text)) is not None:
                return daily - daily[0] + 86_400 * np.cumsum(np.diff(daily, prepend=daily[0]) < -43_200), None
        if len(columns) == 2:
            text = text + " " + self.text(columns[1])
        stamps, ahead = parsed_stamps(source, name, text, self.lines)
        return elapsed(source, stamps, ahead), stamps

    def _counted(self, name: str, values: Floats) -> tuple[Floats, Stamps | None]:
        source, unit = self.source, self.source.format.time_format
        key, plain = source.key("time_format"), plain_name(name)
        words = re.sub(r"^(?:timestamp|datetime|time|stamp|date|elapsed|epoch|zeit|t)(?:in)?", "", plain)
        unit = unit or next(
            (short for short, spelled in _UNIT_WORDS.items() if re.fullmatch(spelled, words)), None
        )
        if unit is None and 20_000 < values.min() <= values.max() < 80_000 and (values % 1).any():
            if "dat" not in plain:
                raise source.error(
                    f"the column {name} may hold seconds or spreadsheet dates. Set {key} to s or excel"
                )
            source.assume(f"the column {name} holds spreadsheet dates", "time_format")
            unit = "excel"
        if unit == "excel":
            seconds = values * _UNITS["d"]
            coarse = len(values) < 2 or np.median(np.abs(np.diff(seconds))) > 0.8
            stamps = after("1899-12-30", seconds.round(0 if coarse else 3))
            return elapsed(source, stamps, np.zeros(len(stamps))), stamps
        if unit is None:
            unit = "ms" if 1e12 <= values.min() <= values.max() < 4e12 else "s"
            source.assume(f"the column {name} counts in {unit}", "time_format")
        if unit not in _UNITS:
            raise source.error(
                f"{key}: {unknown('format', unit, [*_UNITS, 'excel'])} Or give a strptime pattern"
            )
        seconds = values * _UNITS[unit]
        return seconds, after("1970", seconds) if 5e8 <= seconds.min() <= seconds.max() < 4e9 else None

    def _complete(self, name: str) -> Floats:
        values = self._raw_numbers(name)
        if (absent := np.flatnonzero(~np.isfinite(values))).size:
            raise self.source.error(f"the time in the column {name} is missing", int(self.lines[absent[0]]))
        return values

    def _raw_numbers(self, name: str) -> Floats:
        cells = self._cells[name]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(dtype=float, na_value=np.nan)
        if name not in self._parsed:
            self._parsed[name] = numbers.parsed(self.source, name, cells, self.lines, self._decimal)
        return self._parsed[name]

    @cached_property
    def _decimal(self) -> str:
        spelled = (name for name in self.names if not pd.api.types.is_numeric_dtype(self._cells[name]))
        step = max(self._cells.size // 500_000, 1)
        return numbers.decimal_mark(
            self.source, (self._cells[n][::step] for n in spelled if self.kinds[n] == "number")
        )


def _turned(rows: list[Row]) -> list[Row]:
    length = max(len(cells) for _, cells in rows)
    padded = (cells + [""] * (length - len(cells)) for _, cells in rows)
    return [(k, list(cells)) for k, cells in enumerate(zip(*padded, strict=True), 1)]


def _from_rows(source: Source, names: list[str] | None, body: list[Row]) -> Table:
    kinds = column_kinds(body)
    if names is not None and len(names) == len(kinds) - 1 and "time" in kinds[:-1]:
        k = kinds.index("time")  # spaces separate the columns, and also the date from the time
        if kinds[k + 1] == "time":
            body = [(line, [*cells[:k], " ".join(cells[k : k + 2]), *cells[k + 2 :]]) for line, cells in body]
            del kinds[k]
    width = max(len(cells) for _, cells in body) if names is None else len(names)
    for line, cells in body:
        if len(cells) > width and any(kind_of(cell) != "text" for cell in cells[width - 1 :]):
            keys = f"{source.key('separator')}, {source.key('decimal')} and {source.key('header')}"
            raise source.error(f"has {len(cells)} cells, and the header has {width}. See {keys}", line)
    if names is None and len({len(cells) for _, cells in body}) > 1 and set(kinds) <= {"number"}:
        line, cells = next(row for row in body if len(row[1]) != len(body[0][1]))
        source.assume(
            f"line {line} has {len(cells)} cells, unlike the first; those at the end count as missing"
        )
    check_size(source, len(body), width)
    labels = _distinct(source, [name or f"x{k}" for k, name in enumerate(names or [""] * width, 1)])
    frame = pd.DataFrame(
        [(cells + [""] * width)[:width] for _, cells in body], columns=labels, dtype="string[pyarrow]"
    )
    kinds = (kinds + ["missing"] * width)[:width]  # type: ignore[assignment,list-item]
    for k, label in enumerate(labels):
        if kinds[k] == "missing":  # in the sample, at least
            kinds[k] = next(
                (kind for kind in map(kind_of, frame[label].unique()) if kind != "missing"), "missing"
            )
    return Table(source, frame, np.array([line for line, _ in body]), kinds, names is not None)


def _distinct(source: Source, names: list[str]) -> list[str]:
    names = [" ".join(name.split()) for name in names]
    for name, count in Counter(names).items():
        if count > 1:
            raise source.error(
                f"has {count} columns called '{name}'. Rename one, or see {source.key('header')}"
            )
    return names


def _from_frame(source: Source, frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise source.error("has no rows of data")
    for name in list(frame):
        column = frame[name]
        if pd.api.types.is_timedelta64_dtype(column):
            frame[name] = column.dt.total_seconds()
        elif name.startswith("__index_level_") and pd.api.types.is_integer_dtype(column):
            del frame[name]
        elif column.dtype == np.float32:  # by its shortest spelling, which keeps its resolution
            frame[name] = column.astype(str).astype(float)
        elif not pd.api.types.is_numeric_dtype(column):
            frame[name] = column.astype(str).where(column.notna(), "").str.strip()
    frame.columns = _distinct(source, list(frame))
    sample = frame.iloc[:: max(len(frame) // 200, 1)].astype(str).fillna("")
    kinds = column_kinds([(0, list(cells)) for cells in sample.to_numpy()])
    kinds = [
        "number" if pd.api.types.is_numeric_dtype(frame[n]) and frame[n].notna().any() else k
        for n, k in zip(frame, kinds, strict=True)
    ]
    return Table(source, frame, np.arange(1, len(frame) + 1), kinds, named=True)
