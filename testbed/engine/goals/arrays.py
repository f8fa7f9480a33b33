"""A controller's vectors and matrices, whose entries go by position or by a signal's name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from testbed.errors import ConfigError, below, unknown
from testbed.jit import Floats
from testbed.model import Noise
from testbed.settings import Real, validated

T = TypeVar("T")
Axis = tuple[Sequence[str], str]
"""The signals' names, and what one of them is called."""


def as_data(node: Any) -> Any:
    """With lists in place of arrays and tuples, as `config.yaml` holds it."""
    if isinstance(node, np.ndarray | np.generic):
        return node.tolist()
    if isinstance(node, Mapping):
        return {key: as_data(item) for key, item in node.items()}
    return [as_data(item) for item in node] if isinstance(node, list | tuple) else node


def number(node: Any) -> float:
    return 0.0 if node is None else validated("", node, Real)


def position(name: Any, axis: Axis) -> int:
    if name not in axis[0]:
        raise ConfigError("", unknown(axis[1], name, axis[0]))
    return axis[0].index(name)


def each(node: Any, axis: Axis, read: Callable[[Any], T]) -> list[T]:
    """One value per signal, from a list, a mapping or one value for all. `read` gets None for a gap."""
    names, kind = axis
    if isinstance(node := as_data(node), dict):
        for name in node:
            position(name, axis)
        items = [(name, node.get(name)) for name in names]
    elif isinstance(node, list):
        if len(node) != len(names):
            raise ConfigError(
                "", f"should have one entry for each {kind} ({', '.join(names)}), not {len(node)}"
            )
        items = [(str(k), item) for k, item in enumerate(node)]
    else:
        items = [("", node)] * len(names)
    values = []
    for key, item in items:
        with below(key):
            values.append(read(item))
    return values


def matrix(node: Any, rows: Axis, columns: Axis) -> Floats:
    """From a list or a mapping of rows. A single row or column needs no inner brackets."""

    def row(item: Any) -> list[float]:
        if not isinstance(item, dict | list | None) and item != 0 and len(columns[0]) > 1:
            raise ConfigError("", f"should be a row with one entry for each {columns[1]}, not {item!r}")
        return each(item, columns, number)

    shape, node = (len(rows[0]), len(columns[0])), as_data(node)
    if not isinstance(node, dict | list | None) and node != 0 and shape != (1, 1):
        raise ConfigError(
            "",
            f"should be a list of rows, {shape[0]} by {shape[1]} ({rows[1]}s by {columns[1]}s), "
            f"not {node!r}. Or name the entries, as in {{{rows[0][0]}: {{{columns[0][0]}: 1}}}}",
        )
    if shape[0] == 1 and isinstance(node, list) and _flat(node):
        return np.array([row(node)])
    return np.array(each(node, rows, row)).reshape(shape)


def weight(node: Any, axis: Axis) -> Floats:
    """A symmetric, positive semidefinite matrix, from a number, a diagonal or its rows."""
    node = as_data(node)
    items = list(node.values()) if isinstance(node, dict) else node if isinstance(node, list) else []
    found = np.diag(each(node, axis, number)) if _flat(items) else matrix(node, axis, axis)
    if (found.diagonal() < 0).any():
        raise ConfigError("", f"should not be negative, but has {found.diagonal().min():g}")
    try:
        Noise.gaussian(found)  # a covariance obeys the same rules
    except ConfigError:
        raise ConfigError("", "should be symmetric and positive semidefinite") from None
    return (found + found.T) / 2


def _flat(items: list[Any]) -> bool:
    return not any(isinstance(item, dict | list) for item in items)
