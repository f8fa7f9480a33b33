"""Hashes of what Python objects hold and do, which are the same in any process.

A pickle will not serve. It names a function where its code and globals matter, and its bytes vary with the
order of a set and with which equal objects happen to be one.
"""

import copyreg
import ctypes
import functools
import hashlib
import importlib
import inspect
import io
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from testbed import bytecode
from testbed.errors import USER_FAULTS
from testbed.libraries import is_library, is_ours
from testbed.settings import Component

UNREADABLE = "unreadable "
"""Begins the hash of an object that hides its content, so that nothing shows whether it has changed."""

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
_STATELESS = (io.IOBase, threading.Thread, threading.local, type(threading.Lock()), type(threading.RLock()))
_ESSENCE: dict[str, Callable[[Any], Any]] = {
    "pandas.DataFrame": lambda table: (table.columns, table.index, [column for _, column in table.items()]),
    "pandas.Series": lambda series: (series.name, str(series.dtype), series.index, series.to_numpy()),
    "pandas.Index": lambda index: (list(index.names), str(index.dtype), index.to_numpy()),
    "numpy.MaskedArray": lambda array: (array.filled(), np.ma.getmaskarray(array)),
    "numpy.NpzFile": dict,
    "scipy.cKDTree": lambda tree: (tree.data, tree.boxsize),
    "scipy.UnivariateSpline": lambda spline: (spline.get_knots(), spline.get_coeffs(), spline.ext),
    "weakref.ReferenceType": lambda reference: reference(),
    **dict.fromkeys(("builtins.dict_keys", "builtins.dict_values", "builtins.dict_items"), list),
    "control.StateSpace": lambda system: (system.A, system.B, system.C, system.D, system.dt),
    "control.TransferFunction": lambda system: (system.num, system.den, system.dt),
    "torch.Tensor": lambda tensor: tensor.detach().cpu().numpy(),
    "ctypes.CDLL": lambda library: of_file(library._name) if os.path.isfile(library._name) else library._name,
}
"""By package and class, what counts of objects that also hold addresses, serial numbers or a layout."""
_TIMINGS = ("cv_results_", "refit_time_")
_DATA = (
    *(".pkl", ".pickle", ".joblib", ".skops", ".pt", ".pth", ".safetensors", ".onnx", ".h5", ".keras"),
    *(".npy", ".npz", ".mat", ".csv", ".parquet", ".xlsx", ".json", ".yaml", ".yml", ".toml"),
)
"""Files that code is taken to read if it names them. Others, such as logs, may be its output."""
_FIXED_TYPE = 1 << 8


def of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def of_file(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def of_data(name: str | os.PathLike[str]) -> str:
    """Of the model or data file of that name, or of those in that folder. It is empty if there is none."""
    path = Path(name)
    with suppress(OSError, ValueError):
        if path.suffix.lower() in _DATA:
            return of_file(path)
        if (isinstance(name, os.PathLike) or os.sep in name.strip(os.sep)) and path.is_dir():
            return "".join(of_data(file) for file in sorted(path.iterdir()) if file.suffix.lower() in _DATA)
    return ""


def digest(value: Any) -> str:
    """One hash of `value`, with the user's code that it reaches and the globals that this code reads."""
    if type(value) in _SCALARS:
        return _scalar(value)
    with surveying() as survey:
        survey.take("", value)
    return of_bytes(repr(survey.parts).encode())


def attributes(value: Any) -> dict[str, Any]:
    """Its own, but for what a `cached_property` has left."""
    return {
        name: item
        for name, item in sorted(vars(value).items())
        if not isinstance(inspect.getattr_static(type(value), name, None), functools.cached_property)
        and not (name == "_call" and isinstance(value, Component))
    }


@contextmanager
def surveying() -> Iterator["Survey"]:
    """A module that only the survey has imported is forgotten again, so that its next import is current."""
    survey = Survey()
    try:
        yield survey
    finally:
        for name in survey.imported:
            parent, _, child = name.rpartition(".")
            if sys.modules.pop(name, None) is not None and parent in sys.modules:
                vars(sys.modules[parent]).pop(child, None)


class Survey:
    """Walks objects, the user's code in them, and the globals that this code reads. A library's code counts
    by its name alone.

    parts     a hash for each object that was taken, and for each class and global behind them
    modules   the user's modules that were met
    code      by file, the functions that were met
    settable  the values of those globals and class attributes, by module and dotted name
    """

    def __init__(self) -> None:
        self.parts: dict[str, str] = {}
        self.modules: set[str] = set()
        self.code: dict[str, set[CodeType]] = {}
        self.settable: dict[tuple[str, str], Any] = {}
        self.imported: list[str] = []
        self._waiting: deque[tuple[str, Any]] = deque()
        self._labels: dict[Any, str] = {}
        self._done: dict[int, tuple[Any, str]] = {}
        self._open: dict[int, int] = {}
        self._own: dict[str, bool] = {}
        self._singletons: dict[str, dict[int, str]] = {}

    def take(self, name: str, value: Any) -> None:
        self.parts[name] = self.shallow(value)
        while self._waiting:
            label, content = self._waiting.popleft()
            self.parts[f"{label} in the {name}"] = self.shallow(content)

    def shallow(self, value: Any) -> str:
        """The hash of `value`, in which classes and globals count by name."""
        if type(value) in _SCALARS:
            return of_bytes(_scalar(value).encode())
        if id(value) in self._done:
            return self._done[id(value)][1]
        if id(value) in self._open:
            return f"{len(self._open) - self._open[id(value)]} up"
        self._open[id(value)] = len(self._open)
        try:
            kind, parts = self._content(value)
            hashes = [_scalar(part) if type(part) in _SCALARS else self.shallow(part) for part in parts]
            found = UNREADABLE * any(text.startswith(UNREADABLE) for text in hashes)
            found += of_bytes("\0".join([kind, *hashes]).encode())
        except USER_FAULTS:
            found = f"{UNREADABLE}{id(value)}"
        finally:
            del self._open[id(value)]
        self._done[id(value)] = value, found  # which keeps its id from being used again
        return found

    def _content(self, value: Any) -> tuple[str, Iterable[Any]]:
        kind = type(value)
        if kind in (list, tuple):
            return "sequence", value
        if kind in (dict, MappingProxyType):
            return "mapping", [part for pair in value.items() for part in pair]
        if kind in (set, frozenset):
            return "set", sorted(value, key=self.shallow)
        if kind in (np.ndarray, np.matrix, np.memmap, np.recarray) or isinstance(value, np.generic):
            return "array", _cells(np.asarray(value))
        if isinstance(value, type):
            return "class", [self._class(value)]
        if isinstance(value, FunctionType):
            return "function", self._function(value)
        if isinstance(value, CodeType):
            return "code", [bytecode.outline(value), *(c for c in value.co_consts if type(c) is str)]
        if isinstance(value, Path):
            return "path", [str(value), of_data(value)]
        if isinstance(value, ModuleType):
            whole = [name for name in vars(value) if name[:2] != "__"] if self._owns(value.__name__) else []
            return "module", [value.__name__, *(self._global(vars(value), name) for name in sorted(whole))]
        return "object", [kind, *self._state(value)]

    def _state(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, _STATELESS) and not isinstance(value, io.BytesIO):
            return []
        if isinstance(value, ctypes._CFuncPtr):  # type: ignore[attr-defined]
            return [vars(value)["__name__"]]
        if isinstance(value, Component):
            return self._component(value)
        if not self._owns(kind.__module__):
            if (name := self._singleton(value)) is not None:
                return [name]
            if "__wrapped__" in getattr(value, "__dict__", ()):  # compiled, cached or vectorised
                return [value.__wrapped__]
            for base in kind.__mro__:
                if essence := _ESSENCE.get(f"{base.__module__.partition('.')[0]}.{base.__name__}"):
                    return [essence(value)]
        reducer = copyreg.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if type(state) is dict and all(type(key) is str for key in state):
            cached = set(vars(value)) - set(attributes(value)) if hasattr(value, "__dict__") else ()
            state = sorted(pair for pair in state.items() if pair[0] not in (*cached, *_TIMINGS))
        return make, arguments, state, list(items or ()), list(pairs or ())

    def _component(self, value: Component) -> list[Any]:
        """The private state of this package's own classes follows from their settings, and from the files
        that those name."""
        state = attributes(value)
        if is_ours(type(value).__module__):
            state = {name: item for name, item in state.items() if name[0] != "_"}
            state |= {
                name: of_file(item)
                for name, item in state.items()
                if isinstance(item, Path) and item.is_file()
            }
        return [(name, item) for name, item in state.items() if not is_internal(item)]

    def _singleton(self, value: Any) -> str | None:
        """The name of an object that a library keeps for all, such as NumPy's unseeded generator."""
        module = type(value).__module__
        if module not in self._singletons:
            members = getattr(sys.modules.get(module), "__dict__", {}) if module != "builtins" else {}
            self._singletons[module] = {id(item): name for name, item in members.items()}
        return self._singletons[module].get(id(value))

    def _class(self, cls: type) -> str:
        module = str(cls.__module__)
        if issubclass(cls, Component) and not is_ours(module) and module not in sys.stdlib_module_names:
            self._own[module.partition(".")[0]] = True  # the user's, even if it is installed
        made_at_run_time = module in ("abc", "builtins", "types") and not _is_at_home(cls)
        if cls.__flags__ & _FIXED_TYPE or not (self._owns(module) or made_at_run_time):
            return f"{module.partition('.')[0]}.{cls.__qualname__}"
        if cls not in self._labels:
            members = {
                name: item
                for name, item in sorted(vars(cls).items())
                if (name[:2] != "__" or inspect.isroutine(item))
                and name not in ("_abc_impl", "__annotate_func__")
                and not (inspect.ismemberdescriptor(item) or inspect.isgetsetdescriptor(item))
            }
            self._queue(cls, f"class {cls.__qualname__}", (cls.__bases__, members))
            if _is_at_home(cls):
                self.settable |= {(module, f"{cls.__qualname__}.{key}"): members[key] for key in members}
        return self._labels[cls]

    def _function(self, function: FunctionType) -> list[Any]:
        code, space = function.__code__, function.__globals__
        own = self._owns(str(space.get("__name__")))
        if code.co_qualname.startswith("__create_fn__"):  # written by dataclasses
            return [code.co_name]
        if not own and _is_at_home(function) and not self._owns(function.__module__):
            return [function.__module__.partition(".")[0], function.__qualname__]
        if code.co_qualname.startswith("singledispatch."):  # whose closure holds a cache
            return [vars(function).get("registry")]
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                cells[name] = cell.cell_contents
        parts: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
        if not own:
            return [code.co_qualname, cells, *parts]
        self.code.setdefault(code.co_filename, set()).add(code)
        for is_global, name, steps in bytecode.reads(code):
            if is_global and name in space:
                parts.append(self._global(space, name, steps))
            elif not is_global and name in cells:
                parts.append(self._narrowed(cells[name], steps)[1])
        mentioned = bytecode.names(code)
        spaces = [space] if "globals" in mentioned else []
        spaces += map(vars, self._import(bytecode.imports(code, space.get("__package__") or "")))
        for other in spaces:
            parts += [self._global(other, name) for name in sorted(mentioned & set(other))]
        return [code, *parts]

    def _global(self, space: Mapping[str, Any], name: str, steps: tuple[bytecode.Step, ...] = ()) -> str:
        if name[:2] == "__":
            return name
        self.settable[str(space.get("__name__")), name] = space[name]
        path, value = self._narrowed(space[name], steps)
        if isinstance(value, type):
            return self._class(value)
        if (key := (id(space), name + path)) not in self._labels:
            self._queue(
                key, f"{'function' if isinstance(value, FunctionType) else 'global'} {name}{path}", value
            )
        return self._labels[key]

    def _narrowed(self, value: Any, steps: Iterable[bytecode.Step]) -> tuple[str, Any]:
        """The part of `value` that is read. Of `args.gain`, the `args.runs` beside it does not count."""
        path = ""
        for kind, key in steps:
            if kind == "[]" and type(value) is dict and key in value:
                path, value = f"{path}[{key!r}]", value[key]
                continue
            members = getattr(value, "__dict__", {})
            if kind == "[]" or key not in members or key[:2] == "__":
                break
            if isinstance(value, ModuleType):
                if not self._owns(value.__name__):
                    break
                self.settable[value.__name__, key] = members[key]
            elif isinstance(value, type):
                if hasattr(members[key], "__get__") or not self._owns(value.__module__):
                    break
                if _is_at_home(value):
                    self.settable[value.__module__, f"{value.__qualname__}.{key}"] = members[key]
            elif inspect.isdatadescriptor(inspect.getattr_static(type(value), key, None)):
                break
            path, value = f"{path}.{key}", members[key]
        return path, value

    def _import(self, names: Iterable[str]) -> Iterator[ModuleType]:
        for name in names:
            if self._owns(name):
                before = set(sys.modules)
                with suppress(*USER_FAULTS):  # it is no module, or the run will report it
                    importlib.import_module(name)
                self.imported += [new for new in set(sys.modules) - before if self._is_loose(new)]
                if name in sys.modules:
                    yield sys.modules[name]

    def _is_loose(self, name: str) -> bool:
        return str(getattr(sys.modules[name], "__file__", "")).endswith(".py") and not is_library(name)

    def _owns(self, module: str | None) -> bool:
        top = str(module).partition(".")[0]
        if top not in self._own:
            self._own[top] = not is_library(top)
        if self._own[top]:
            self.modules.add(str(module))
        return self._own[top]

    def _queue(self, key: Any, label: str, content: Any) -> None:
        namesakes = sum(other.partition(" #")[0] == label for other in self._labels.values())
        self._labels[key] = label = f"{label} #{namesakes + 1}" if namesakes else label
        self._waiting.append((label, content))


def is_internal(value: Any) -> bool:
    """Whether it is of a private class of this package, which a subclass inherits as an attribute."""
    return type(value).__name__[0] == "_" and is_ours(type(value).__module__)


def _is_at_home(item: Any) -> bool:
    """Whether its name leads to it."""
    found: Any = sys.modules.get(item.__module__)
    for part in item.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is item


def _scalar(value: Any) -> str:
    """As in a config, 2.0 is 2. A name counts with the data that it leads to."""
    if type(value) is float and value.is_integer():
        value = int(value)
    return hex(value) if type(value) is int else repr(value) + (of_data(value) if type(value) is str else "")


def _cells(array: np.ndarray) -> list[Any]:
    if array.dtype.names:  # by field, since the padding between them holds anything
        return [(name, array[name]) for name in array.dtype.names]
    if array.dtype.hasobject:
        return [array.shape, array.ravel().tolist()]
    return [array.dtype.str, array.shape, of_bytes(array.tobytes())]
