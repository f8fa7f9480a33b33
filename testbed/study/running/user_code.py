"""The user's own modules behind a study: found, and carried to workers."""

import ast
import functools
import importlib.abc
import importlib.util
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from testbed import bytecode
from testbed.digests import Survey, surveying
from testbed.errors import ConfigError
from testbed.libraries import is_library


@dataclass(frozen=True)
class Source:
    """A module as it was when the study began. A package has the `folders` of its submodules. `values` are
    the globals and class attributes that the study reads, each as its name, its hash and its pickle,
    which is empty if it has none."""

    path: str | None
    text: bytes
    folders: tuple[str, ...] | None
    values: tuple[tuple[str, str, bytes], ...] = ()


def texts_of(modules: Iterable[str]) -> dict[str, Source]:
    """These modules and all that they import, unless they are libraries."""
    found: dict[str, Source] = {}
    waiting = sorted(modules)
    while waiting:
        name = waiting.pop()
        if name in found or (spec := _own_spec(name)) is None:
            continue
        path = spec.origin if spec.has_location else None
        folders = None if spec.submodule_search_locations is None else tuple(spec.submodule_search_locations)
        found[name] = Source(path, Path(path).read_bytes() if path else b"", folders)
        waiting += [name.rpartition(".")[0], *_imports(found[name].text, spec.parent or "")]
    return found


def sources_of(objects: Iterable[Any]) -> dict[str, Source]:
    """What a worker needs, to run these objects as this process would."""
    with surveying() as survey:
        survey.take("", list(objects))
        found = texts_of(survey.modules)
        for name, source in found.items():
            _require_current(name, source, survey.code.get(str(source.path), set()))
            found[name] = replace(source, values=tuple(_values(name, survey)))
    return found


def _require_current(name: str, source: Source, running: set[CodeType]) -> None:
    if running and type(getattr(sys.modules.get(name), "__loader__", None)) is SourceFileLoader:
        written: set[str] = set()
        with suppress(SyntaxError, ValueError):
            written = set(
                map(bytecode.outline, bytecode.nested(compile(source.text, name, "exec", dont_inherit=True)))
            )
        if not written.issuperset(map(bytecode.outline, running)):
            raise ConfigError(
                "workers",
                f"{source.path} has been edited since it was imported, so workers would run other code "
                "than this process. Reload it and make the study again, or restart Python",
            )


def _values(module: str, survey: Survey) -> Iterator[tuple[str, str, bytes]]:
    for (home, name), value in list(survey.settable.items()):
        if home != module or isinstance(value, ModuleType):
            continue
        parts = {name: value}
        if getattr(value, "__qualname__", None) == name and value.__module__ == module:  # the text makes it
            keys = ("__defaults__", "__kwdefaults__", "__dict__") if isinstance(value, FunctionType) else ()
            parts = {f"{name}.{key}": getattr(value, key) for key in keys if getattr(value, key)}
        for path, part in parts.items():
            pickled = b""
            with suppress(Exception):  # a worker keeps its own of what cannot be sent, such as an open file
                pickled = cloudpickle.dumps(part)
            yield path, Survey().shallow(part), pickled


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self) -> None:
        self.sources: Mapping[str, Source] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (source := self.sources.get(name)) is None:
            return None
        spec = ModuleSpec(name, self, origin=source.path)
        spec.has_location = source.path is not None
        spec.submodule_search_locations = None if source.folders is None else list(source.folders)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources[module.__name__]
        exec(compile(source.text, source.path or module.__name__, "exec"), vars(module))


_IMPORTER = _Importer()


def install(sources: Mapping[str, Source]) -> None:
    """In a worker: import these modules from these texts, in place of any of an earlier study. Where the
    import gives another value than the study's own process holds, that one is put in."""
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.insert(0, _IMPORTER)
    if sources == _IMPORTER.sources:
        return
    for name in {*sources, *_IMPORTER.sources}:
        sys.modules.pop(name, None)
    _IMPORTER.sources = sources
    try:
        for module, source in sources.items():
            for name, expected, pickled in source.values:
                *path, last = name.split(".")
                holder = functools.reduce(getattr, path, importlib.import_module(module))
                own = vars(holder).get(last, getattr(holder, last, ...))
                if pickled and Survey().shallow(own) != expected:
                    setattr(holder, last, pickle.loads(pickled))
    except BaseException:
        _IMPORTER.sources = dict.fromkeys(
            sources, Source(None, b"", None)
        )  # so that the next task starts over
        raise


def _own_spec(name: str) -> ModuleSpec | None:
    parent = name.rpartition(".")[0]
    if not name or name == "__main__" or is_library(name) or (parent and _own_spec(parent) is None):
        return None
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):  # such as a name that is imported from a module
        return None
    if spec is None or (spec.has_location and not str(spec.origin).endswith(".py")):
        return None
    places = [str(spec.origin)] if spec.has_location else list(spec.submodule_search_locations or ())
    return spec if places and all(Path(place).exists() for place in places) else None


def _imports(text: bytes, package: str) -> Iterator[str]:
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package.split(".")) * bool(package):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
