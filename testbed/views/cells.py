"""What a table is made of: columns that turn a stored row into cells, and the groups that they form."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from testbed.views import text

Record = Mapping[str, Any]

PROSE = 40
"""A cell of more characters is running text."""


@dataclass(frozen=True)
class Cell:
    """A value as it reads, with the numbers behind it.

    interval  such as "[15.7, 84.3]", in the value's unit
    notes     what a reader must not miss
    details   small print, which plain text has no room for
    code      whether it is a command, which is never broken into lines
    data      for a DataFrame: the value, and then the ends of its interval if the column has one
    """

    text: str
    interval: str = ""
    notes: Sequence[str] = ()
    details: Sequence[str] = ()
    code: bool = False
    data: Sequence[Any] = ()

    def __str__(self) -> str:
        return f"{self.text} {self.interval}".strip()


@dataclass(frozen=True)
class Row:
    cells: Sequence[Cell]
    point: Record = field(default_factory=dict)
    """In a sweep, the manifest's entry of the point that heads this row."""
    heading: str = ""
    """Any other line that it shares with its neighbours."""


@dataclass(frozen=True)
class Column:
    """Shows a record's `key`, and with it the interval from `key`_low to `key`_high if the record has one.

    unit     "%" shows a share in percent
    meaning  for the table's legend
    of       the key of the number of runs behind a share
    write    writes the number, without its unit
    """

    title: str
    key: str
    unit: str = ""
    meaning: str = ""
    of: str = ""
    write: Callable[[Any], str] | None = None

    def cell(self, record: Record) -> Cell:
        """A record may hold a finished cell. An older format may lack the key."""
        if isinstance(value := record.get(self.key, math.nan), Cell):
            return value
        write = self.write or (text.percent if self.unit == "%" else text.plain)
        ends = [record[key] for key in (f"{self.key}_low", f"{self.key}_high") if key in record]
        known = bool(ends) and not any(map(text.missing, ends))
        shown = _visible(value, *ends) if known and self.unit == "%" and not text.missing(value) else ends
        interval = f"[{', '.join(map(write, shown))}]" if known else ""
        if text.missing(value):
            return Cell(text.ABSENT, interval, data=[value, *ends])
        runs = self.of and record[self.of]
        details = [f"{round(value * runs):,} of {runs:,}"] if runs else []
        return Cell(text.quantity(write(value), self.unit), interval, details=details, data=[value, *ends])


def _visible(share: float, low: float, high: float) -> list[float]:
    """An end that is a thousand times closer to 0 or 1 than the share has no digit worth reading."""
    return [0.0 if 0 < 1000 * low < share else low, 1.0 if 0 < 1000 * (1 - high) < 1 - share else high]


def groups(rows: Sequence[Row]) -> Iterator[tuple[str, list[Row]]]:
    """The rows under each heading, which may be empty."""
    for (point, heading), group in groupby(rows, lambda row: (row.point, row.heading)):
        yield text.point_name(point) if point else heading, list(group)


def halves(title: str) -> list[str]:
    """A column's title as two lines. The first may be empty."""
    return ["", *re.split(r"(?:(?<=_)| )(?=[^_ ]+$)", title)][-2:]


def bands(header: Sequence[str], fits: Callable[[Sequence[int]], bool]) -> list[list[int]]:
    """The columns that fit side by side. Each further band repeats the one that names the rows."""
    name = header.index("Detector") if "Detector" in header else 0
    found = [list(range(name + 1))]
    for k in range(name + 1, len(header)):
        if k > name + 1 and not fits([*found[-1], k]):
            found.append([name])
        found[-1].append(k)
    return found
