"""Whether a result folder holds the same study, so that runs may be added to it."""

import inspect
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from testbed.config import TARGET, UNSTORED, Node, describe, is_branch, locate
from testbed.digests import UNREADABLE, Survey, attributes, is_internal, of_bytes, of_data, of_file, surveying
from testbed.errors import ConfigError
from testbed.libraries import is_library, is_ours
from testbed.settings import Component
from testbed.study.running.user_code import texts_of

PACKAGE = "code of hybrid-testbed"
_NUMERICAL = ("testbed", "plants", "attacks", "experiments/benchmark")
_ABSENT = "absent"

_before_running: dict[tuple[str, str], str] = {}
"""By an input's name and its hash after a study has run, its hash before."""


def package_hash() -> str:
    """Of the files of this package that make rows, as they are now."""
    root = Path(__file__).parents[__name__.count(".")]
    files = {
        path.relative_to(root).as_posix(): of_bytes(path.read_bytes().replace(b"\r\n", b"\n"))
        for folder in _NUMERICAL
        for path in (root / folder).rglob("[!.]*.py")
    }
    return of_bytes(repr(sorted(files.items())).encode())


_AS_IMPORTED = package_hash()


def code_of(study: Any) -> list[Any]:
    """The classes, functions and objects in it that its config does not hold."""
    return [value for _, value in _beyond_the_config(describe(study))]


def inputs_of(study: Any) -> dict[str, str]:
    """A hash of all that the rows depend on and `config.yaml` does not hold: files, code and objects."""
    tree = describe(study)
    hashes = {PACKAGE: " ".join(dict.fromkeys([_AS_IMPORTED, package_hash()]))}
    for key, leaf in leaves(tree):
        if isinstance(leaf, str | PurePath) and os.path.isfile(leaf):
            hashes[f"file {leaf} ({key})"] = of_file(leaf)
        elif isinstance(leaf, str | PurePath) and (found := of_data(leaf)):
            hashes[f"folder {leaf} ({key})"] = found
        elif isinstance(leaf, type) and not is_ours(home := leaf.__module__) and is_library(home):
            with suppress(KeyError, AttributeError, OSError):
                hashes[f"module {home}"] = of_file(str(sys.modules[home].__file__))
    survey = _surveyed(tree)
    hashes |= {f"module {name}": of_bytes(source.text) for name, source in texts_of(survey.modules).items()}
    parts = {name: _before_running.get((name, now), now) for name, now in survey.parts.items()}
    return hashes | {name: found for name, found in parts.items() if found != _ABSENT}


@contextmanager
def running(study: Any) -> Iterator[None]:
    """What a study's own code changes in here, such as a cache or a log, does not make it another study."""
    before = _surveyed(describe(study)).parts
    try:
        yield
    finally:
        for name, after in _surveyed(describe(study)).parts.items():
            if after != (then := before.get(name, _ABSENT)):
                _before_running[name, after] = _before_running.get((name, then), then)


def _surveyed(tree: Any) -> Survey:
    found: dict[str, list[Any]] = {}
    for name, value in _beyond_the_config(tree):
        found.setdefault(name, []).append(value)
    with surveying() as survey:
        for name in sorted(found, key=lambda name: not name.startswith("code")):
            survey.take(name, found[name])
    return survey


def _beyond_the_config(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each named after its kind and its key."""
    keys = path.split(".")
    if is_branch(tree):
        for key, child in _children(tree):
            yield from _beyond_the_config(child, f"{path}.{key}" if path else str(key))
        if isinstance(tree, Node) and isinstance(tree, dict) and TARGET in tree:
            yield from _state(tree, path)
    elif isinstance(tree, str):
        if keys[-1] == TARGET or (keys[0] in ("plant", "sweep") and "control" in keys[-2:]):
            with suppress(ConfigError):  # an FMU's controller may go by its name, as may a class in a sweep
                yield from _beyond_the_config(locate(tree), TARGET)
    elif keys[-1] == TARGET:
        if not is_ours(str(getattr(tree, "__module__", ""))):
            yield f"code of {getattr(tree, '__qualname__', path)}", tree
    elif isinstance(tree, type) or inspect.isfunction(tree):
        yield f"function {path}", tree
    elif type(tree) is np.ndarray:
        if keys[0] != "sweep":
            yield f"array {path}", tree
    elif not isinstance(tree, PurePath | int | float | range | np.generic | None):
        yield f"object {path}", tree


def _state(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """What an object holds beside its arguments, since it has loaded, learned or been given it."""
    if not isinstance(node.source, Component):
        yield f"object {path}", node.source
    elif not is_ours(type(node.source).__module__):
        given = {key: child.source if isinstance(child, Node) else child for key, child in node.items()}
        for name, value in attributes(node.source).items():
            if not (is_internal(value) or (name in given and given[name] is value)):
                yield f"attribute {path}.{name}", value


def differences(stored: Mapping[str, Any], config: Mapping[str, Any]) -> list[str]:
    """Between two configs, in words. More runs are no difference, and nor is `limit`."""
    old, new = ({k: v for k, v in leaves(tree) if not k.endswith(UNSTORED)} for tree in (stored, config))
    old["limit"] = new["limit"] = None
    if "runs" in old and old["runs"] <= new["runs"]:
        old["runs"] = new["runs"]
    found = [
        f"{key} was {old.get(key, _ABSENT)} and is now {new.get(key, _ABSENT)}"
        for key in old | new
        if old.get(key, _ABSENT) != new.get(key, _ABSENT)
        and repr(old.get(key)) + repr(new.get(key)) != "nannan"
    ]
    for group in ("detectors", "sweep"):  # their order is that of the rows
        before, now = ([key for key in tree if key.startswith(f"{group}.")] for tree in (old, new))
        if not found and before != now:
            found.append(f"the keys below {group} are in another order")
    return found


def changed(stored: Mapping[str, str], inputs: Mapping[str, str]) -> list[str]:
    """In words. What has come or gone is named only if nothing else explains it."""
    names = [name for name in {**stored, **inputs} if stored.get(name) != inputs.get(name)]
    hidden = [name for name, found in inputs.items() if found.startswith(UNREADABLE)]
    return [
        *(
            f"the {name} has changed"
            for name in [name for name in names if name in stored and name in inputs] or names
            if name not in hidden
        ),
        *(f"the {name} cannot be pickled, so nothing shows that it is the same" for name in hidden),
    ]


def leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value below `tree`, with its dotted key."""
    if isinstance(tree, Mapping | list):
        for key, child in _children(tree):
            yield from leaves(child, f"{path}.{key}" if path else str(key))
    else:
        yield path, tree


def _children(tree: Any) -> Iterable[tuple[Any, Any]]:
    return tree.items() if isinstance(tree, Mapping) else enumerate(tree)
