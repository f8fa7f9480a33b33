"""Lines, notes and warnings. No text is read as markup."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.errors import StudyWarning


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


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
