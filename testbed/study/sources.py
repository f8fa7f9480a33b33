"""The user's own code behind a study: found, fingerprinted, and carried to workers."""

import ast
import hashlib
import importlib.abc
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_OURS = ("testbed", "plants", "attacks", "experiments")


@dataclass(frozen=True)
class Source:
    """A module's file as it was when the study began. A package has the `folders` of its submodules."""

    path: str | None
    text: bytes
    folders: tuple[str, ...] | None


def sources_of(objects: Iterable[Any]) -> dict[str, Source]:
    """The modules of these classes and functions, and all that they import, unless they are installed."""
    found: dict[str, Source] = {}
    waiting = [name for item in objects for name in _modules_of(item)]
    while waiting:
        name = waiting.pop()
        if name in found or (spec := _own_spec(name)) is None:
            continue
        path = spec.origin if spec.has_location else None
        folders = None if spec.submodule_search_locations is None else tuple(spec.submodule_search_locations)
        found[name] = Source(path, Path(path).read_bytes() if path else b"", folders)
        waiting += [name.rpartition(".")[0], *_imports(found[name].text, spec.parent or "")]
    return found


def fingerprints(objects: Iterable[Any]) -> dict[str, str]:
    """A hash for each of the user's modules. A class in a script or notebook has one of its own, since the
    rest of that file may change, as when `runs` is raised."""
    objects = list(objects)
    hashes = {f"module {name}": digest(source.text) for name, source in sources_of(objects).items()}
    for item in objects:
        module = sys.modules.get(item.__module__)
        if item.__module__ == "__main__":
            hashes[f"code of {item.__qualname__}"] = digest(repr(list(_script_code(item, set()))).encode())
        elif (
            item.__module__.split(".")[0] not in _OURS
            and Path(getattr(module, "__file__", None) or "").is_file()
        ):
            hashes[f"module {item.__module__}"] = digest(Path(str(module and module.__file__)).read_bytes())
    return hashes


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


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
    """In a worker: import these modules from these texts, in place of any of an earlier study."""
    if sources != _IMPORTER.sources:
        for name in {*sources, *_IMPORTER.sources}:
            sys.modules.pop(name, None)
        _IMPORTER.sources = sources
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.insert(0, _IMPORTER)


def _own_spec(name: str) -> ModuleSpec | None:
    parent = name.rpartition(".")[0]
    if (
        not name
        or name == "__main__"
        or name.split(".")[0] in _OURS
        or (parent and _own_spec(parent) is None)
    ):
        return None
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):  # such as a name that is imported from a module
        return None
    if spec is None or (spec.has_location and not str(spec.origin).endswith(".py")):
        return None
    places = [str(spec.origin)] if spec.has_location else list(spec.submodule_search_locations or ())
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    own = all(
        Path(place).exists() and not any(map(Path(place).is_relative_to, installed)) for place in places
    )
    return spec if places and own else None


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


def _modules_of(item: Any) -> list[str]:
    if item.__module__ == "__main__":
        return [value for kind, value in _script_code(item, set()) if kind == "module"]
    return [base.__module__ for base in getattr(item, "__mro__", [item])]


def _script_code(item: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """What a class or function of the main script consists of, with the globals that it uses."""
    item = getattr(item, "__func__", getattr(item, "fget", item))
    if isinstance(item, bool | int | float | str | tuple | None):
        yield "value", repr(item) if "0x" not in repr(item) else None
    elif isinstance(item, ModuleType):
        yield "module", item.__name__
    elif isinstance(item, type | FunctionType) and item.__module__ != "__main__":
        yield "module", item.__module__
    elif isinstance(item, type) and id(item) not in seen:
        seen.add(id(item))
        members = [
            value for name, value in vars(item).items() if inspect.isroutine(value) or name[:2] != "__"
        ]
        for member in (*item.__bases__, *members):
            yield from _script_code(member, seen)
    elif isinstance(item, FunctionType) and id(item) not in seen:
        seen.add(id(item))
        codes = [item.__code__]
        for code in codes:
            codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
            plain = [
                sorted(map(repr, c)) if isinstance(c, frozenset) else c
                for c in code.co_consts
                if not isinstance(c, CodeType)
            ]
            yield "code", (code.co_code, code.co_names, plain)
            for name in (name for name in code.co_names if name in item.__globals__):
                yield from _script_code(item.__globals__[name], seen)
        yield from _script_code(item.__defaults__, seen)
