"""Writing a file so that it appears whole or not at all, and stays after a power cut."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TypeVar

from testbed.errors import TestbedError

T = TypeVar("T")

PATIENCE = 10.0
"""Seconds to wait for a file that another program holds open. On Windows nobody can replace it until then."""


def local(path: str | PathLike[str]) -> Path:
    """`path` with its home folder filled in. Any other leading ~ or - is part of a name, and remains so."""
    found = Path(os.path.expanduser(path))
    return found.absolute() if str(found).startswith(("~", "-")) else found


@contextmanager
def atomically(path: Path, patience: float | None = None) -> Iterator[Path]:
    """Yields a hidden file beside `path`, which takes its place once written. Readers skip hidden files."""
    draft = path.absolute().with_name(f".{path.name}.{os.getpid()}")  # a relative a:b passes for an address
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        patiently(lambda: draft.replace(path), patience)
        _sync(path.parent)
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def make_folder(folder: Path) -> None:
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in new:
        _sync(path.parent)


def patiently(action: Callable[[], T], patience: float | None = None) -> T:
    pause = 0.05
    for _ in range(round((PATIENCE if patience is None else patience) / pause)):
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _sync(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network drives cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
