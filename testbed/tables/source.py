"""One file being read: the user's keys for it, what has been assumed, and how to complain about it."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from testbed.errors import ConfigError
from testbed.settings import Count, Positive, Real, settings


@settings
class Format:
    """Each key settles something that is otherwise found out from the file.

    encoding     such as cp1251
    separator    one character, or tab or whitespace
    header       the number of the line with the column names, or false if there is none
    sheet        of a workbook
    transposed   each line is a signal, and not a sample
    decimal      comma or point
    missing      the numbers that mark a missing value, in place of -999 and its like
    time         the column of the times, or false to go by `period`
    time_format  a strptime pattern, excel, or the unit of a number: ms, s, min, h or d
    day_first    whether 01/02/2024 is in February
    timezone     of local times, such as Europe/Berlin, which makes clock changes exact
    period       seconds between two rows of a table without times
    """

    encoding: str | None = None
    separator: Literal["tab", "whitespace"] | Annotated[str, Field(min_length=1, max_length=1)] | None = None
    header: Literal[False] | Count | None = None
    sheet: str | None = None
    transposed: bool | None = None
    decimal: Literal["comma", "point"] | None = None
    missing: tuple[Real, ...] | None = None
    time: Literal[False] | str | None = None
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    period: Positive | None = None


class Source:
    """`format_key` is where the user sets `format`, such as plant.format."""

    def __init__(self, path: Path, format: Format, format_key: str) -> None:
        self.path, self.format, self._format_key = path, format, format_key
        self.notes: list[str] = []

    def key(self, name: str) -> str:
        return f"{self._format_key}.{name}"

    def assume(self, what: str, key: str | None = None) -> None:
        note = f"{self.path.name}: {what}" + (f" ({self.key(key)})" if key else "")
        if note not in self.notes:
            self.notes.append(note)

    def error(self, problem: str, line: int | None = None) -> ConfigError:
        return ConfigError("", f"{self.path}{'' if line is None else f', line {line}'}: {problem}")
