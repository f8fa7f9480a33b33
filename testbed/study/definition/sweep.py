"""Sweeps: from a tree that mirrors the config to the values at each point."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from testbed.config import TARGET, Node
from testbed.errors import ConfigError, below, unknown
from testbed.settings import Count, Positive, Real, check_arguments, validated

PAIRED = "paired"
MOST_POINTS = 20_000


def expand(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The grid over all swept keys, the last varying fastest. The keys below `paired` form one axis."""
    axes: list[list[dict[str, Any]]] = []
    paired: dict[str, list[Any]] = {}
    seen: set[str] = set()
    for path, values in _leaves(sweep, ""):
        key = path.removeprefix(f"{PAIRED}.")
        if key in seen:
            raise ConfigError(key, "is swept twice")
        seen.add(key)
        if key == path:
            axes.append([{key: value} for value in values])
        else:
            paired[key] = values
    if len({len(values) for values in paired.values()}) > 1:
        lengths = ", ".join(f"{key} has {len(values)}" for key, values in paired.items())
        raise ConfigError(PAIRED, f"the lists should be equally long, but {lengths}")
    if paired:
        axes.append([dict(zip(paired, row, strict=True)) for row in zip(*paired.values(), strict=True)])
    _check_size(math.prod(len(axis) for axis in axes))
    return [{k: v for part in parts for k, v in part.items()} for parts in itertools.product(*axes)]


def assign(tree: Any, key: str, value: Any) -> None:
    """Set the dotted `key` in a config tree. The component that owns it judges a new key."""
    *parents, last = key.split(".")
    for depth, part in enumerate(parents):
        if isinstance(tree, dict) and part not in tree and TARGET not in tree and parents[0] == "links":
            tree[part] = {}
        with below(".".join(parents[: depth + 1])):
            child = tree[_slot(tree, part)]
            if child is None and depth == 0:
                raise ConfigError("", f"is none, so there is no '{key}' to sweep")
            if not isinstance(child, dict | list):
                child = tree[_slot(tree, part)] = {}
        _mark(tree, part)
        tree = child
    _mark(tree, last)
    with below(key):
        tree[last if isinstance(tree, dict) else _slot(tree, last)] = value


def lookup(tree: Any, key: str) -> Any:
    for part in key.split("."):
        tree = tree[_slot(tree, part)]
    return tree


def _mark(node: Any, part: str) -> None:
    if isinstance(node, Node):
        node.assigned |= {part}


def _slot(node: Any, part: str) -> Any:
    slots = {str(slot): slot for slot in (range(len(node)) if isinstance(node, list) else node)}
    if part not in slots:
        raise ConfigError("", unknown("key", part, (slot for slot in slots if slot != TARGET)))
    return slots[part]


def _leaves(node: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    if node is None:  # a sweep that has been switched off
        return
    if isinstance(node, Mapping) and not {"from", "to"} & set(node):
        for key, child in node.items():
            yield from _leaves(child, f"{path}.{key}" if path else str(key))
        return
    with below(path):
        if isinstance(node, Mapping):
            values = _spaced(node)
        elif isinstance(node, list | tuple | range | np.ndarray):
            _check_size(len(node))
            values = node.tolist() if isinstance(node, np.ndarray) else list(node)
        else:
            raise ConfigError("", f"should be a list, or a range with the keys from and to, not {node!r}")
        if not values:
            raise ConfigError("", "has no values")
    yield path, values


def _spaced(spec: Mapping[str, Any]) -> list[float]:
    """A range that includes both ends. Values are rounded to 12 digits, so that 0.1 + 0.2 is 0.3."""
    for key in ("from", "to"):
        if key not in spec:
            raise ConfigError(key, "needs a value")
    first, last = (validated(key, spec[key], Real) for key in ("from", "to"))
    spacing = {key: value for key, value in spec.items() if key not in ("from", "to")}
    check_arguments(_fill, {"first": first, "last": last} | spacing)
    values = _fill(first, last, **spacing)
    noise_floor = 0.0 if spacing.get("log") else 1e-13 * max(abs(first), abs(last))
    return [float(f"{value:.12g}") if abs(value) > noise_floor else 0.0 for value in values]


def _fill(first: float, last: float, points: Any = None, step: Any = None, log: Any = False) -> Any:
    log = validated("log", log, bool)
    if (points is None) == (step is None) or (log and points is None):
        raise ConfigError("", "a range needs either points or step, and points if it is logarithmic")
    if points is not None:
        _check_size(points := validated("points", points, Count))
        if log and min(first, last) <= 0:
            raise ConfigError("", "a logarithmic range needs positive ends")
        return (np.geomspace if log else np.linspace)(first, last, points)
    step = validated("step", step, Positive)
    _check_size(steps := abs(last - first) / step)
    return first + math.copysign(step, last - first) * np.arange(math.floor(steps + 1e-9) + 1)


def _check_size(points: float) -> None:
    if points > MOST_POINTS:
        raise ConfigError("", f"{points:,.0f} points are more than the limit of {MOST_POINTS:,}")
