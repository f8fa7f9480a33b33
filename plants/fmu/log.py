"""What an FMU logs, kept until a call fails."""

import functools
import re
import threading
from collections import deque
from contextlib import suppress
from ctypes import byref
from typing import Any

from .archive import Archive

_WARNING = 1
_KEPT = 5
_TYPES = {"r": "Real", "i": "Integer", "b": "Boolean", "s": "String"}
_thread = threading.local()


class Log:
    """The messages of one instance, which is called inside `with log`. FMPy's formatter has one receiver per
    process, and not every FMU says which instance speaks, so a message goes to the log that is open."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._problems: deque[bytes] = deque(maxlen=_KEPT)
        self._notes: deque[bytes] = deque(maxlen=1)
        self._earlier = b""

    def __enter__(self) -> None:
        self._outer, _thread.log = getattr(_thread, "log", None), self

    def __exit__(self, *_: object) -> None:
        _thread.log = self._outer

    def clear(self) -> None:
        """A new step begins. Of those before it, only the last warning is kept."""
        if self._problems:
            self._earlier = self._problems[-1]
            self._problems.clear()
        self._notes.clear()

    def add(self, status: int, text: bytes | None) -> None:
        kept = self._problems if status >= _WARNING else self._notes
        if text and text not in kept:
            kept.append(text)

    def quoted(self, sentence: str) -> str:
        """`sentence`, followed by the latest step's warnings and errors, or else by what there is."""
        if latest := self._problems or self._notes:
            sentence += f". It logged: {', '.join(map(self._text, latest))}"
        if self._earlier and not self._problems:
            sentence += f". Earlier it logged: {self._text(self._earlier)}"
        return sentence

    def _text(self, message: bytes) -> str:
        text = " ".join(message.decode(errors="replace").split())
        if self._archive.formats_messages:
            text = re.sub(r"##|#([ribs])(\d+)#", self._name, text)
        return f'"{text}"'

    def _name(self, match: re.Match[str]) -> str:
        """In FMI 2, #r12# stands for the real variable with the reference 12, and ## for #."""
        if not match[1]:
            return "#"
        variables = (v for v in self._archive.variables.values() if v.type == _TYPES[match[1]])
        return next((v.name for v in variables if v.reference == int(match[2])), match[0])


def callbacks(archive: Archive) -> Any:
    """Those of an FMI 2 instance."""
    from fmpy import calloc, fmi2, free

    functions = fmi2.fmi2CallbackFunctions()
    functions.logger = _receiver()
    functions.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    functions.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    if archive.formats_messages:
        with suppress(OSError):  # FMPy has no formatter for some platforms
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(byref(functions))
    return functions


@functools.cache  # the formatter keeps its address for the life of the process
def _receiver() -> Any:
    from fmpy import fmi2

    def receive(
        environment: int | None, name: bytes, status: int, category: bytes, text: bytes | None
    ) -> None:
        if log := getattr(_thread, "log", None):
            log.add(status, text)
        elif text and status >= _WARNING:  # from an FMU's own thread, or from another user of FMPy
            fmi2.printLogMessage(environment, name, status, category, text)

    return fmi2.fmi2CallbackLoggerTYPE(receive)
