"""The errors that a user can mend. The command line prints them without a traceback."""

import functools
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self, TypeVar

from testbed.libraries import OURS

T = TypeVar("T")

USER_FAULTS = (Exception, SystemExit)
"""What to catch around a user's code. A call of `sys.exit` in it is a failure like any other."""
IN_A_BATCH = "In a batch: "
"""Begins the note in which an error keeps its description. A traceback does not cross between processes."""


_NEEDED = (
    *("cloudpickle", "fmpy", "hydra", "joblib", "llvmlite", "loky", "numba", "numpy", "omegaconf", "pandas"),
    *("pyarrow", "pydantic", "pydantic_core", "scipy", "simpy", "sympy"),
)


class TestbedError(Exception):
    """A problem with what the user asked for, as opposed to a bug."""

    __test__ = False  # pytest would collect it by its name


class StudyWarning(UserWarning):
    """Something that a reader must know before trusting a study's figures."""


class Exited(TestbedError):
    """A user's code has called `sys.exit`."""


class ConfigError(TestbedError, ValueError):
    """A bad setting. Raise it in your own component to give the user a message without a traceback.

    Args:
        key: The setting's name, such as "gain". On its way out the error gains the path to the component.
        problem: What is wrong with it, such as "should be positive".
    """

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
    """A detector or an attack needs something that the plant's model lacks.

    A study is then refused before any run. In a benchmark, the detector sits that plant out.

    Args:
        assumption: What it needs, worded to follow "it needs", such as "an observable event".
    """

    def __init__(self, assumption: str) -> None:
        super().__init__("", f"does not fit this plant: it needs {assumption}")
        self.assumption = assumption

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.assumption,), self.__dict__


@contextmanager
def no_exit() -> Iterator[None]:
    """Turn a call of `sys.exit` into an error. It would end the program as if its work were done."""
    try:
        yield
    except SystemExit as stop:
        raise Exited(described(stop)) from stop


@contextmanager
def below(key: str) -> Iterator[None]:
    """Put a key in front of that of any `ConfigError` raised inside the `with` block.

    A call of `sys.exit` inside becomes an error too, since users' code runs in such blocks.

    Args:
        key: The setting that the block reads.

    Examples:
        >>> from testbed import ConfigError
        >>> from testbed.toolkit import below
        >>> with below("pump"):
        ...     raise ConfigError("gain", "should be positive")
        Traceback (most recent call last):
        testbed.errors.ConfigError: pump.gain: should be positive
    """
    try:
        with no_exit():
            yield
    except ConfigError as error:
        raise error.under(key) from None


def started(factory: Callable[[Any], object], batch: object, kind: type[T], name: str = "it") -> T:
    """Call a user's function that makes a controller or a monitor, and report its faults as bad settings.

    Args:
        factory: The user's function or class.
        batch: The `Batch` to call it with.
        kind: The class of `testbed` that it must return.
        name: What the error calls `factory`.

    Returns:
        What `factory` returns.

    Raises:
        ConfigError: If it raises, exits or returns something else. The message has the user's file and line.
    """
    try:
        made = factory(batch)
    except TestbedError:
        raise
    except USER_FAULTS as error:
        raise ConfigError("", f"cannot start: {described(error)}") from error
    if not isinstance(made, kind):
        raise ConfigError("", f"{name} should return a testbed.{kind.__name__}, not {type(made).__name__}")
    return made


def described(error: BaseException) -> str:
    """A fault in some code as one line, with its place."""
    if isinstance(error, Exited):
        return str(error)
    for note in getattr(error, "__notes__", ()):
        if note.startswith(IN_A_BATCH):
            return note.removeprefix(IN_A_BATCH)
    text = f"sys.exit({error.code!r}) was called" if isinstance(error, SystemExit) else str(error)
    kind = "MemoryError" if isinstance(error, MemoryError) else type(error).__name__
    return f"{kind}{': ' * bool(text)}{text}{_place(error)}"


def _place(error: BaseException) -> str:
    """The innermost line of the user's code. Packages are told apart by name, since any of them may lie
    anywhere. If all the code is installed, the user's is the first that this package calls and does not need.
    """
    frames = [
        (str(frame.f_globals.get("__name__", "")).partition(".")[0], frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") or not frame.f_code.co_filename.startswith("<")  # generated code
    ]
    packages = dict.fromkeys(package for package, _, _ in frames)
    foreign = [p for p in packages if p not in (*OURS, *_NEEDED) and p not in sys.stdlib_module_names]
    if not foreign and error.__cause__ is not None and (earlier := _place(error.__cause__)):
        return earlier  # a library may have wrapped it
    loose = [p for p in foreign if p not in _installed()] if len(foreign) > 1 else []
    for wanted in (loose, foreign[:1], OURS, packages):
        for package, file, line in reversed(frames):
            if package in wanted:
                return f" ({Path(file).name}, line {line})"
    return ""


@functools.cache
def _installed() -> frozenset[str]:
    from importlib import metadata

    return frozenset(metadata.packages_distributions())


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Word the message for a name that is not among the choices, with the nearest match.

    Args:
        kind: What the name should be, such as "sensor".
        name: What the user gave.
        known: The choices.

    Examples:
        >>> from testbed.toolkit import unknown
        >>> unknown("sensor", "sped", ["position", "speed"])
        "unknown sensor 'sped'. Did you mean 'speed'? Choose from: position, speed."
    """
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean '{by_lower[close[0]]}'?" if close else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    return f"unknown {kind} '{name}'.{hint} {choices}"
