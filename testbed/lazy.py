"""Packages whose names load on first use, so that a study imports only the components that it has."""

import ast
import importlib
import sys
from collections.abc import Callable
from typing import Any


def on_first_use(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and the `__dir__` of a package that lists its imports below `if TYPE_CHECKING:`."""
    module: Any = sys.modules[package]
    homes = {
        alias.name: str(line.module)
        for block in ast.parse(module.__spec__.loader.get_source(package)).body
        if isinstance(block, ast.If)
        for line in block.body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def found(name: str) -> Any:
        if name in homes:
            setattr(module, name, item := getattr(importlib.import_module(homes[name]), name))
            return item
        if any(f"{home}.".startswith(f"{package}.{name}.") for home in homes.values()):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module '{package}' has no attribute '{name}'")

    return found, lambda: sorted({*vars(module), *homes})
