"""Plain lines and columns. Nothing is cut to the terminal's width, and no text is read as markup."""

import math
import os
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from testbed.errors import StudyWarning

WIDTH = 100
ABSENT = "-"


def say(*lines: str) -> None:
    print(*map(_printable, lines), sep="\n", flush=True)


def note(*messages: str) -> None:
    for message in messages:
        print(f"note: {_printable(message)}", file=sys.stderr)


def warn(headline: str, *details: str) -> None:
    headline = f"WARNING: {_printable(headline)}"
    if sys.stderr.isatty() and not os.environ.get("NO_COLOR"):
        headline = f"\x1b[1;31m{headline}\x1b[0m"
    print(headline, *(f"  {_printable(line)}" for line in details), "", sep="\n", file=sys.stderr, flush=True)


@contextmanager
def told_later() -> Iterator[None]:
    """Holds back a study's Python warnings, since the command prints them below its summary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        yield


def wrapped(text: str, lead: str = "", indent: str | None = None) -> list[str]:
    """`text` after `lead`, its further lines indented alike."""
    indent = " " * len(lead) if indent is None else indent
    return textwrap.wrap(text, WIDTH, initial_indent=lead, subsequent_indent=indent, break_long_words=False)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def percent(share: float) -> str:
    """With as many decimals as it takes for only 0 to read 0, and only 1 to read 100."""
    value = 100 * share
    if share in (0, 1):
        return f"{value:.0f}"
    if value < 1:
        return f"{value:.{1 - math.floor(math.log10(value))}f}".rstrip("0").rstrip(".")
    gap = round(100 * (1 - share), 12) or 1e-12
    return f"{value:.{max(1, -math.floor(math.log10(gap)))}f}"


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ABSENT
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
