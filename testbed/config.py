"""Components as trees of plain data, and back. A node with `_target_` stands for a call of that class."""

import dataclasses
import importlib
import inspect
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from pathlib import PurePath
from typing import Any

import numpy as np

from testbed.engine.contracts import Detector
from testbed.errors import USER_FAULTS, ConfigError, TestbedError, below, described, unknown
from testbed.libraries import is_ours
from testbed.rebuilding import carry_over, gained
from testbed.settings import Component, check_arguments, parameters

TARGET = "_target_"
UNSTORED = "_object_"

_SCALAR = bool | int | float | str | None


class Node:
    """A branch of a described tree. It builds as its `source` itself, with all that a config cannot hold,
    unless a key below it has been `assigned`."""

    source: Any
    assigned: frozenset[Any] = frozenset()
    refitted = False
    """Whether it belongs to a detector that learns, which fits its models itself."""


class _Keys(Node, dict[Any, Any]):
    pass


class _Items(Node, list[Any]):
    pass


def describe(value: Any, refitted: bool = False) -> Any:
    """`value` as nested dicts and lists. Targets stay classes, so that one from a notebook can be rebuilt."""
    refitted = refitted or (isinstance(value, Detector) and type(value).fit is not Detector.fit)
    node: _Keys | _Items
    if isinstance(value, list | tuple):
        node = _Items(describe(item, refitted) for item in value)
    elif (keys := _keys(value)) is not None:
        node = _Keys({key: describe(item, refitted) for key, item in keys.items()})
    else:
        return value
    children = node.values() if isinstance(node, dict) else node
    if isinstance(value, Mapping | list | tuple) and (
        any(is_branch(child) and not isinstance(child, Node) for child in children)
        or (isinstance(value, Mapping) and (TARGET in value or UNSTORED in value))
    ):  # it holds a config, which is yet to be built
        return dict(node) if isinstance(node, dict) else list(node)
    node.source, node.refitted = value, refitted
    return node


def build(tree: Any) -> Any:
    """The objects that `tree` describes."""
    if isinstance(tree, Node) and not tree.assigned:
        return tree.source
    if isinstance(tree, list):
        return list(_built(dict(enumerate(tree))).values())
    if not is_branch(tree):
        return tree
    if UNSTORED in tree:
        raise ConfigError("", f"was a Python object that a config cannot hold: {tree[UNSTORED]}")
    arguments = _built({key: item for key, item in tree.items() if key != TARGET})
    if TARGET not in tree:
        return arguments
    with below(TARGET):
        target = locate(tree[TARGET]) if isinstance(tree[TARGET], str) else tree[TARGET]
        if not callable(target):
            raise ConfigError("", f"should name a class, not {tree[TARGET]!r}")
    check_arguments(target, arguments)
    if _is_fitted(tree):
        problem = "is fitted, so a change of its own keys would need a new fit. Sweep over fitted models"
        raise ConfigError("", problem)
    try:
        made = target(**arguments)
        if isinstance(tree, Node) and type(old := tree.source) is target and _is_the_users(old):
            carry_over(old, made, lambda: target(**_arguments(old)), tree.assigned)
    except TestbedError:
        raise
    except USER_FAULTS as error:
        raise ConfigError("", f"{plain(target)} raised {described(error)}") from error
    return made


def plain(tree: Any) -> Any:
    """Turn a value into plain data, as YAML and JSON can hold it.

    Args:
        tree: A value, or nested dicts and lists of them.

    Returns:
        The same with arrays and tuples as lists, paths as text, and classes and functions as their import
        paths. An object that has no such form is only noted.
    """
    if isinstance(tree, Mapping) and is_branch(tree):
        note = {UNSTORED: f"a fitted {plain(tree[TARGET])}"} if _is_fitted(tree) else {}
        return {plain(key): plain(item) for key, item in tree.items()} | note
    if isinstance(tree, list | tuple | range):
        return [plain(item) for item in tree]
    if isinstance(tree, np.ndarray | np.generic):
        return tree.tolist() if tree.dtype.kind in "biufU" else plain(tree.tolist())
    if isinstance(tree, type) or inspect.isfunction(tree):
        return _public_name(tree)
    if isinstance(tree, PurePath):
        return str(tree)
    if isinstance(tree, _SCALAR):
        return plain(tree.value) if isinstance(tree, Enum) else tree
    return {UNSTORED: re.sub(r" at 0x[0-9a-fA-F]+", "", " ".join(repr(tree).split()))[:200]}


def label(component: type | str) -> str:
    """The name that a class, or its import path, goes by in tables: TrainGate is train_gate."""
    name = re.split(r"[.:]", component)[-1] if isinstance(component, str) else component.__name__
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


def by_label(components: Any) -> Any:
    """Name each of a list of components after its class, so that `DenialOfService` is "denial_of_service".

    Args:
        components: A list or a tuple. Anything else is returned as it is.

    Returns:
        A dict of them by name.

    Raises:
        ConfigError: If two are of one class.
    """
    if not isinstance(components, list | tuple):
        return components
    named = {label(type(item)): item for item in components}
    if len(named) < len(components):
        raise ConfigError("", "two are of one class; name them in a dict")
    return named


def locate(name: str) -> Any:
    """Import a class or a function that a setting names.

    Args:
        name: In the form "module.Class" or "module:Class".

    Raises:
        ConfigError: With the reason, if it cannot be imported.
    """
    module_name, _, attribute = name.replace(":", ".").rpartition(".")
    if "<" in name:
        raise ConfigError("", f"{name} was defined inside other code, and cannot be imported")
    if not module_name:
        raise ConfigError("", f"should have the form module.Class, not '{name}'")
    try:
        module = importlib.import_module(module_name)
    except USER_FAULTS as error:
        cause = f"{type(error).__name__}: {error}" if isinstance(error, ImportError) else described(error)
        raise ConfigError("", f"cannot import '{module_name}': {cause}") from error
    if module_name == "__main__" and not hasattr(module, attribute):
        raise ConfigError("", f"{attribute} was defined in a script or notebook, and exists only there")
    if not hasattr(module, attribute):
        classes = [key for key in dir(module) if isinstance(getattr(module, key, None), type)]
        raise ConfigError("", f"in '{module_name}', {unknown('class', attribute, classes)}")
    return getattr(module, attribute)


def _built(children: Mapping[Any, Any]) -> dict[Any, Any]:
    built = {}
    for key, child in children.items():
        with below(str(key)):
            built[key] = build(child)
    return built


def _keys(value: Any) -> Mapping[Any, Any] | None:
    """Those of a mapping, or of the call that makes `value`."""
    if isinstance(value, type):
        return None
    if isinstance(value, Component):
        return {TARGET: type(value), **_arguments(value)}
    if hasattr(value, "__get_pydantic_core_schema__") and dataclasses.is_dataclass(value):
        return _arguments(value)
    if hasattr(type(value), "get_params"):  # in the style of scikit-learn
        with suppress(TypeError):
            return {TARGET: type(value), **value.get_params(deep=False)}
    return value if isinstance(value, Mapping) and is_branch(value) else None


def is_branch(tree: Any) -> bool:
    """Whether it is a list, or a mapping whose keys a config can hold."""
    if isinstance(tree, Mapping):
        return all(isinstance(key, _SCALAR | np.integer | np.floating) for key in tree)
    return isinstance(tree, list)


def _is_the_users(value: Any) -> bool:
    return isinstance(value, Component) and not is_ours(type(value).__module__)


def _is_fitted(tree: Any) -> bool:
    """Whether it describes a model that holds more than its parameters, and is used as it is."""
    if (
        not isinstance(tree, _Keys)
        or TARGET not in tree
        or tree.refitted
        or isinstance(tree.source, Component)
    ):
        return False
    try:
        return bool(gained(tree.source, type(tree.source)(**tree.source.get_params(deep=False))))
    except USER_FAULTS:
        return True


def _arguments(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    args, kwargs = value._call
    accepted = parameters(type(value))
    defaults = {key: p.default for key, p in accepted.items() if p.default is not p.empty}
    return defaults | dict(zip(accepted, args, strict=False)) | kwargs


def _public_name(target: Any) -> str:
    """The shortest import path, so that a stored config survives a move between private modules."""
    parts, name = str(target.__module__).split("."), target.__name__
    for length in range(1, len(parts)):
        package = ".".join(parts[:length])
        if getattr(sys.modules.get(package), name, None) is target:
            return f"{package}.{name}"
    return f"{target.__module__}.{target.__qualname__}"
