"""Resolving `${...}`, which happens once, before any sweep is applied."""

import copy
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import InterpolationKeyError, MissingMandatoryValue, OmegaConfBaseException

from experiments.composition.components import put
from testbed.errors import ConfigError

_MARK = "_swept_"


def resolved(config: dict[str, Any], swept: list[str], path: str | None = None) -> dict[str, Any]:
    """The value of the key `path` is taken as typed if it only looks like an interpolation."""
    if path is not None and isinstance(text := config.get(path), str) and ("${" in text or text == "???"):
        try:
            _resolved(config, [])
        except ConfigError:
            return _resolved(config | {path: None}, swept) | {path: text}
    return _resolved(config, swept)


def _resolved(config: dict[str, Any], swept: list[str]) -> dict[str, Any]:
    try:
        if any(_interpolations(config, ())):
            _refuse_references(config, swept)
        tree: Any = OmegaConf.to_container(OmegaConf.create(config), resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise ConfigError(str(error.full_key), "needs a value") from error
    except OmegaConfBaseException as error:
        problem = str(error).splitlines()[0]
        if isinstance(error, InterpolationKeyError):
            problem += ". It can refer only to a key that a file or the command line sets"
        raise ConfigError(str(error.full_key or ""), problem) from error
    return tree


def _refuse_references(config: dict[str, Any], swept: list[str]) -> None:
    """Make each swept key a broken link, and see which interpolation trips over one."""
    probe = copy.deepcopy(config)
    for number, key in sorted(enumerate(swept), key=lambda pair: -len(pair[1])):
        with suppress(ConfigError):  # a bad key is reported when the study is built
            put(probe, key, f"${{{_MARK}{number}}}")
    root = OmegaConf.create(probe)
    for path, text in _interpolations(probe, ()):
        if _MARK in text:
            continue
        try:
            node: Any = root
            for part in path:
                node = node[part]
            if OmegaConf.is_config(node):
                OmegaConf.to_container(node, resolve=True)
        except OmegaConfBaseException as error:
            if found := re.search(rf"{_MARK}(\d+)", str(error)):
                raise ConfigError(
                    ".".join(map(str, path)),
                    f"{text} refers to the swept key {swept[int(found[1])]}, and would not follow it from "
                    "point to point. Sweep both below sweep.paired, or use --multirun",
                ) from error


def _interpolations(node: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], str]]:
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _interpolations(child, (*path, key))
    elif isinstance(node, str) and "${" in node:
        yield path, node
