"""Numba's cache on disk, made safe to rely on.

Numba judges an entry by the file of its kernel alone, trusts whatever it reads, and lets two processes
compile the same kernel or give one file name to different code. Here they take turns, and an entry is used
only if it is intact and was compiled from the same code and constants. Any trouble with the cache costs a
compilation, and nothing else.
"""

import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.types.containers import BaseNamedTuple, BaseTuple

from testbed.kernels import lanes
from testbed.libraries import is_ours

_PATIENCE = 120.0
"""Seconds to wait for another process that is compiling the same kernel. It may have been suspended."""


class KernelCache(caching.FunctionCache):
    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel
        self._turn: ExitStack | None = None
        self._locked = False

    def in_turn(self, load_or_compile: Callable[[Any], Any], sig: Any) -> Any:
        """A process that finds no entry holds the kernel's lock until it has saved one, or has failed."""
        with global_compiler_lock:
            if self._turn is not None:  # the kernel calls itself
                return load_or_compile(sig)
            try:
                with ExitStack() as self._turn:
                    return load_or_compile(sig)
            finally:
                self._turn, self._locked = None, False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = self._loaded(sig, target_context)
        if found is None and self._turn is not None and not self._locked:
            with suppress(Exception):  # such as a folder that is read-only
                self._turn.enter_context(self._lock())
                self._locked = True
            found = self._loaded(sig, target_context)
        return found

    def _lock(self) -> Any:
        """The system releases it when its holder dies."""
        import filelock

        self._impl.locator.ensure_cache_path()
        path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
        return filelock.FileLock(path, timeout=_PATIENCE, poll_interval=0.01)

    def _loaded(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            # Not before now are all the kernel's globals defined.
            stamp = _digest(repr([np.__version__, _lanes(), *_ingredients(self._kernel, (), set())]).encode())
            self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)
            if not is_ours(str(self._kernel.__module__)):
                return super().load_overload(sig, target_context)
            # Numba would first import all that it can compile. Our kernels call only its allocator.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if isinstance(self._cache_file, _Files):
            with suppress(Exception):
                super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), tuple(_fields(sig))


class _Files(caching.IndexDataCacheFile):
    """The index is written before the data, so each data file says for itself what it was compiled from."""

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((self._source_stamp, key, data))
        super().save(key, (_digest(content), content))

    def load(self, key: Any) -> Any:
        digest, content = super().load(key) or (None, b"")
        if digest != _digest(content):
            return None
        stamp, its_key, data = pickle.loads(content)
        return data if (stamp, its_key) == (self._source_stamp, key) else None

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}


def _ingredients(item: Any, names: Sequence[str], seen: set[Any]) -> Iterator[Any]:
    """All that is compiled into a kernel that uses `item`. Of a module, that is the attributes in `names`."""
    if hasattr(item, "py_func") and not isinstance(item, ModuleType):
        yield sorted(item.targetoptions.items())
        item = item.py_func
    if isinstance(item, ModuleType):
        yield item.__name__
        for name in names:
            if name in vars(item) and (item, name, names) not in seen:
                seen.add((item, name, names))
                yield from _ingredients(vars(item)[name], names, seen)
    elif isinstance(item, FunctionType) and not _built_in(item):
        yield item.__qualname__
        if item not in seen:
            seen.add(item)
            codes = [item.__code__]
            for code in codes:
                codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
                yield code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable
            names = tuple(name for code in codes for name in code.co_names)
            used = (
                *(constant for code in codes for constant in code.co_consts),
                *(item.__globals__[name] for name in names if name in item.__globals__),
                *(cell.cell_contents for cell in item.__closure__ or ()),
                item.__defaults__,
            )
            yield from _ingredients(used, names, seen)
    elif isinstance(item, tuple):
        yield len(item), getattr(item, "_fields", None)
        for part in item:
            yield from _ingredients(part, names, seen)
    elif isinstance(item, np.ndarray | np.generic):
        yield item.dtype, item.shape, item.tobytes()
    elif isinstance(item, type):  # such as a named tuple or an enum
        yield item.__qualname__, [getattr(item, key, None) for key in ("_fields", "_field_defaults")]
        yield dict(getattr(item, "__members__", {}))
    elif isinstance(item, frozenset):
        yield sorted(map(repr, item))
    else:
        yield getattr(item, "co_name", None) or getattr(item, "__name__", None) or item


@functools.cache
def _lanes() -> str:
    """A kernel does not name the code that gives its operators their meaning."""
    return _digest(Path(lanes.__file__).read_bytes())


def _built_in(function: FunctionType) -> bool:
    """Whether Numba has its own version of it."""
    package = (function.__module__ or "").partition(".")[0]
    return package in ("numba", "numpy") or package in sys.stdlib_module_names


def _fields(kinds: Any) -> Iterator[tuple[str, ...]]:
    """Of the named tuples among a kernel's arguments. Numba knows their classes by name only."""
    for kind in kinds if isinstance(kinds, tuple | BaseTuple) else ():
        if isinstance(kind, BaseNamedTuple):
            yield tuple(kind.fields)
        yield from _fields(kind)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
