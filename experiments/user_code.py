"""Users' own modules, in the working directory."""

import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from testbed.errors import ConfigError, below


def allow_imports_from(folder: str) -> None:
    """Put `folder` last on the import path, which worker processes inherit.

    An editable install is found only after the whole path, so our own root goes in first. Otherwise a
    user's `plants` folder would replace ours.
    """
    for entry in (str(Path(__file__).parents[1]), folder):
        if entry not in sys.path:
            sys.path.append(entry)
    importlib.invalidate_caches()


def refuse_shadowed(tree: Any) -> None:
    """Refuse a `_target_` that means a module in the working directory, if another has taken its name."""
    if isinstance(tree, Mapping | list):
        for key, child in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            with below(str(key)):
                if key == "_target_" and isinstance(child, str):
                    _check_target(child)
                refuse_shadowed(child)


def _check_target(target: str) -> None:
    from testbed.config import locate

    *parts, _ = target.replace(":", ".").split(".")
    if not parts or not all(part.isidentifier() for part in parts):
        return
    module, package = Path(*parts).with_suffix(".py"), Path(*parts, "__init__.py")
    if not (module.is_file() or package.is_file()) or not (spec := importlib.util.find_spec(parts[0])):
        return
    homes = [Path(place) for place in spec.submodule_search_locations or [spec.origin or "Python"]]
    if any(home.resolve() in (Path(parts[0]).resolve(), module.resolve()) for home in homes):
        return
    if not module.is_file():
        try:
            locate(target)  # such as plants.TrainGate, beside a package of the user's called plants
            return
        except ConfigError:
            pass
    raise ConfigError(
        "",
        f"your {module if module.is_file() else package} cannot be imported, because the name "
        f"'{parts[0]}' is taken by {homes[0]}. Rename yours, for example to my_{parts[0]}",
    )
