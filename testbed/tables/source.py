"""One file being read: the user's keys for it, what has been assumed, and how to complain about it."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from testbed.errors import ConfigError
from testbed.settings import Count, Positive, Real, settings


@settings
class Format:
    """How to read a table, where the reader cannot tell or guesses wrongly.

    Each argument settles something that is otherwise found out from the file. What was assumed is printed
    with the results, along with the key that overrides it.

    Args:
        encoding: The text's encoding, such as "cp1251".
        separator: One character, or "tab" or "whitespace".
        header: The number of the line with the column names, from 1, or False if there is none.
        sheet: The name of the sheet in a workbook.
        transposed: Whether each line is a signal, and not a sample.
        decimal: "comma" or "point".
        missing: The numbers that mark a missing value, in place of -999 and its like.
        time: The column of the times, or False to go by `period`.
        time_format: A strptime pattern, "excel", or the unit of a number: "ms", "s", "min", "h" or "d".
        day_first: Whether 01/02/2024 is in February.
        timezone: That of local times, such as "Europe/Berlin". It makes clock changes exact.
        period: Seconds between two rows of a table without times.

    Examples:
        >>> from testbed import Format
        >>> Format(separator=";", decimal="comma", day_first=True).decimal
        'comma'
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
    """A file that is being read, with what was assumed about it. Get it as `table.source`.

    Args:
        path: The file.
        format: What the user has said about it.
        format_key: Where the user sets `format`, such as "plant.format".

    Attributes:
        notes: What was assumed so far, as sentences. Return them from `Plant.remarks`.
    """

    def __init__(self, path: Path, format: Format, format_key: str) -> None:
        self.path, self.format, self._format_key = path, format, format_key
        self.notes: list[str] = []

    def key(self, name: str) -> str:
        """Give the full key of the `Format` argument `name`, such as "plant.format.time", for a message."""
        return f"{self._format_key}.{name}"

    def assume(self, what: str, key: str | None = None) -> None:
        """Add a guess to `notes`, once.

        Args:
            what: The guess, in words.
            key: The `Format` argument that overrides it.
        """
        note = f"{self.path.name}: {what}" + (f" ({self.key(key)})" if key else "")
        if note not in self.notes:
            self.notes.append(note)

    def error(self, problem: str, line: int | None = None) -> ConfigError:
        """Make an error that names the file, for the caller to raise.

        Args:
            problem: What is wrong.
            line: The line of the file, if one is at fault.
        """
        return ConfigError("", f"{self.path}{'' if line is None else f', line {line}'}: {problem}")
