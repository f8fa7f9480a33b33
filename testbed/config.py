"""Components as trees of plain data, and back. A node with `_target_` stands for a call of that class."""

import dataclasses
import importlib
import inspect
import re
import sys
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from testbed.errors import ConfigError, TestbedError, below, unknown
from testbed.settings import Component, check_arguments, parameters

TARGET = "_target_"
UNSTORED = "_object_"


def describe(value: Any) -> Any:
    """`value` as nested dicts and lists. Targets stay classes, so that one from a notebook can be rebuilt."""
    if isinstance(value, Component):
        return {TARGET: type(value), **describe(_arguments(value))}
    if hasattr(value, "__get_pydantic_core_schema__") and dataclasses.is_dataclass(value):
        return describe(_arguments(value))
    if hasattr(value, "get_params") and not isinstance(value, type):  # in the style of scikit-learn
        return {TARGET: type(value), **describe(value.get_params(deep=False))}
    if isinstance(value, Mapping):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return value


def build(tree: Any) -> Any:
    """The objects that `tree` describes."""
    if isinstance(tree, list):
        return list(_built(dict(enumerate(tree))).values())
    if not isinstance(tree, Mapping):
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
    try:
        return target(**arguments)
    except TestbedError:
        raise
    except Exception as error:
        raise ConfigError("", f"{plain(target)} raised {type(error).__name__}: {error}") from error


def plain(tree: Any) -> Any:
    """A described tree as YAML and JSON can hold it. An object that has no such form is only noted."""
    if isinstance(tree, Mapping):
        return {key: plain(item) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        return [plain(item) for item in tree]
    if isinstance(tree, np.ndarray | np.generic):
        return tree.tolist()
    if isinstance(tree, type) or inspect.isfunction(tree):
        return _public_name(tree)
    if isinstance(tree, PurePath):
        return str(tree)
    return (
        tree
        if tree is None or isinstance(tree, bool | int | float | str)
        else {UNSTORED: " ".join(repr(tree).split())[:200]}
    )


def label(component: type) -> str:
    """The name that a class goes by in tables: TrainGate is train_gate."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", component.__name__).lower()


def by_label(components: Any) -> Any:
    """A list of components as a dict, each under the name of its class. Anything else is left as it is."""
    if not isinstance(components, list | tuple):
        return components
    named = {label(type(item)): item for item in components}
    if len(named) < len(components):
        raise ConfigError("", "two are of one class; name them in a dict")
    return named


def locate(name: str) -> Any:
    """The object called `module.Class` or `module:Class`."""
    module_name, _, attribute = name.replace(":", ".").rpartition(".")
    if not module_name:
        raise ConfigError("", f"should have the form module.Class, not '{name}'")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise ConfigError("", f"cannot import '{module_name}': {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        classes = [key for key, item in vars(module).items() if isinstance(item, type)]
        raise ConfigError("", f"in '{module_name}', {unknown('class', attribute, classes)}")
    return getattr(module, attribute)


def _built(children: Mapping[Any, Any]) -> dict[Any, Any]:
    built = {}
    for key, child in children.items():
        with below(str(key)):
            built[key] = build(child)
    return built


def _arguments(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    args, kwargs = value._call
    accepted = parameters(type(value))
    defaults = {key: p.default for key, p in accepted.items() if p.default is not p.empty}
    return defaults | dict(zip(accepted, args, strict=False)) | kwargs


def _public_name(target: Any) -> str:
    """The shortest import path, so that a stored config survives a move between private modules."""
    parts, name = target.__module__.split("."), target.__name__
    for length in range(1, len(parts)):
        package = ".".join(parts[:length])
        if getattr(sys.modules.get(package), name, None) is target:
            return f"{package}.{name}"
    return f"{target.__module__}.{target.__qualname__}"
