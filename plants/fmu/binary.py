"""An FMU's shared library, loaded by FMPy even if it leaves out functions that are never called."""

import functools
import os
from typing import Any

from .archive import Archive


def load(archive: Archive, folder: str) -> Any:
    """FMPy's wrapper of the library that is unpacked in `folder`."""
    here = os.getcwd()
    try:
        return _wrapper(archive.version)(
            guid=archive.token,
            modelIdentifier=archive.identifier,
            unzipDirectory=folder,
            libraryPath=os.path.join(folder, archive.library),
            requireFunctions=False,
        )
    finally:
        os.chdir(here)  # FMPy stays in the library's folder if loading fails


class _Lenient:
    """A library whose missing functions fail when they are called."""

    def __init__(self, library: Any) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        def missing(*_: object) -> None:
            raise NotImplementedError(f"its binary has no function {name}")

        return getattr(self._library, name, missing)


@functools.cache
def _wrapper(version: int) -> type:
    """FMPy 0.3.32 ignores `requireFunctions`, and reads the version of FMI from the name of the class."""
    from fmpy import fmi2, fmi3

    base = fmi2.FMU2Slave if version == 2 else fmi3.FMU3Slave

    def load_functions(self: Any) -> None:
        library, self.dll = self.dll, _Lenient(self.dll)
        base._loadFunctions(self)
        self.dll = library

    return type(base.__name__, (base,), {"_loadFunctions": load_functions})
