"""The errors that a user can mend. The command line prints them without a traceback."""

import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Self


class TestbedError(Exception):
    """A problem with what the user asked for, as opposed to a bug."""

    __test__ = False  # pytest would collect it by its name


class ConfigError(TestbedError, ValueError):
    """A bad value. `key` is its dotted path, relative to the component that raises the error."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem

    def under(self, parent: str) -> Self:
        """This error, with its key placed below `parent`."""
        self.key = ".".join(part for part in (parent, self.key) if part)
        self.args = (self.key, self.problem)
        return self


class NotApplicable(ConfigError):
    """A detector or attack needs something that the plant's model lacks."""

    def __init__(self, assumption: str) -> None:
        super().__init__("", f"does not fit this plant: it needs {assumption}")
        self.assumption = assumption

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.assumption,), self.__dict__


@contextmanager
def below(key: str) -> Iterator[None]:
    """Prefix `key` to any ConfigError raised inside."""
    try:
        yield
    except ConfigError as error:
        raise error.under(key) from None


def described(error: BaseException) -> str:
    """A fault in some code as one line, with its place: the innermost one outside the installed libraries."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "site-packages" not in Path(frame.filename).parts] or frames
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among `known`, with the nearest match."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean '{by_lower[close[0]]}'?" if close else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    return f"unknown {kind} '{name}'.{hint} {choices}"
