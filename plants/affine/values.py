"""The shapes in which a description gives its signals, vectors, matrices and regions."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from testbed import ConfigError
from testbed.model import Box, Polyhedron, Region
from testbed.toolkit import Floats, below, unknown

from .notation import CUT, NAME, ONE, Form, Scope, Value, expression, shown

T = TypeVar("T")

MOST_SIGNALS = 200
"""Of each kind."""
_RESERVED = ("and", "inf", "nan", "sensors", "actuators")


def entries(node: Any, allowed: Collection[str], needed: Collection[str] = (), kind: str = "key") -> Any:
    """The mapping `node`, without its empty values."""
    if not isinstance(node, Mapping | None):
        raise ConfigError("", f"should be a mapping with keys among {', '.join(allowed)}, not {shown(node)}")
    for key in node or {}:
        if key not in allowed:
            cut = str(key).count(")") > str(key).count("(")
            raise ConfigError(str(key), CUT if cut else unknown(kind, key, allowed))
    given = {key: value for key, value in (node or {}).items() if value is not None}
    for key in needed:
        if key not in given:
            raise ConfigError(key, "needs a value")
    return given


def label(value: Any) -> str:
    """The name of a mode or an event, or a unit."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ConfigError("", f"should be text, not {shown(value)}. Put a name such as 'on' in quotes")
    return str(value)


def check_name(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in _RESERVED:
        rule = f"use letters, digits and _, begin with a letter, and avoid {', '.join(_RESERVED)}"
        raise ConfigError("", f"{shown(name)} cannot be a name: {rule}")


def declared(node: Any, *extra: str) -> dict[str, dict[str, Any]]:
    """Signals, from a list of names or a mapping from each name to its unit or its keys."""
    node = [] if node is None else [node] if isinstance(node, str) else node
    if not isinstance(node, Mapping | list):
        raise ConfigError("", f"should list names, or map each name to its unit, not {shown(node)}")
    if len(node) > MOST_SIGNALS:
        raise ConfigError("", f"{len(node):,} are more than the limit of {MOST_SIGNALS}")
    signals: dict[str, dict[str, Any]] = {}
    for position, name in enumerate(node):
        with below(str(position if isinstance(node, list) else name)):
            check_name(name)
            if name in signals:
                raise ConfigError("", f"'{name}' is given twice")
            given = None if isinstance(node, list) else node[name]
            keys = given if isinstance(given, Mapping) else {"unit": given}
            signals[name] = entries(keys, ("unit", "description", *extra))
            for key in ("unit", "description"):
                with below(key):
                    signals[name][key] = label(signals[name].get(key, ""))
    return signals


def each(node: Any, names: Sequence[str], kind: str, read: Callable[[Any], T], default: Any = 0.0) -> list[T]:
    """One value per name, from a list, a mapping that may leave some out, or one value for all."""
    if isinstance(node, Mapping):
        given = entries(node, names, kind=kind)
        items = [(name, given.get(name, default)) for name in names]
    elif isinstance(node, list):
        if len(node) != len(names):
            wanted = f"one entry for each {kind} ({', '.join(names) or 'there is none'})"
            raise ConfigError("", f"should have {wanted}, not {len(node)}")
        items = [(str(position), item) for position, item in enumerate(node)]
    else:
        return [read(default if node is None else node)] * len(names)
    values = []
    for key, item in items:
        with below(key):
            values.append(read(item))
    return values


def matrix(
    node: Any, rows: tuple[Sequence[str], str], columns: tuple[Sequence[str], str], read: Callable[[Any], T]
) -> list[list[T]]:
    """`rows` and `columns` are names and their kind. A single row or column needs no inner brackets."""

    def row(item: Any) -> list[T]:
        if not isinstance(item, Mapping | list | None) and len(columns[0]) != 1:
            raise ConfigError("", f"should be a row with one entry for each {columns[1]}, not {shown(item)}")
        return each(item, *columns, read)

    if not isinstance(node, Mapping | list | None) and (len(rows[0]), len(columns[0])) != (1, 1):
        shape = f"{len(rows[0])} by {len(columns[0])} ({rows[1]}s by {columns[1]}s)"
        first, second = (next(iter(names), "NAME") for names, _ in (rows, columns))
        named = f"{{{first}: {{{second}: 1}}}}"
        raise ConfigError(
            "", f"should be a list of rows, {shape}, not {shown(node)}. Or name the entries, as in {named}"
        )
    if len(rows[0]) == 1 and isinstance(node, list) and not any(isinstance(x, list | Mapping) for x in node):
        return [row(node)]
    return each(node, *rows, row, default=None)


def interval(node: Any, scope: Scope, bounded: bool = True) -> tuple[float, float]:
    """[low, high], or one value."""
    if not isinstance(node, list):
        return (scope.number(node),) * 2
    if len(node) != 2:
        raise ConfigError("", f"should be one value or [low, high], not {shown(node)}")
    low, high = (
        end if end == infinite and not bounded else scope.number(end)
        for end, infinite in zip(node, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise ConfigError("", f"should be [low, high], not [{low:g}, {high:g}]")
    return low, high


def box(intervals: Sequence[tuple[float, float]]) -> Box:
    return Box([low for low, _ in intervals], [high for _, high in intervals])


def coefficients(forms: Sequence[Form], signals: Sequence[str], parameter: str = "") -> Floats:
    """(forms, signals + 1): what multiplies each signal, and last the constant."""
    column = {name: j for j, name in enumerate([*signals, ""])}
    result = np.zeros((len(forms), len(column)))
    for i, form in enumerate(forms):
        for (p, signal), value in form.items():
            if p == parameter:
                result[i, column[signal]] = value
    return result


def affine(values: Sequence[Value]) -> list[Form] | None:
    """These values, if all are affine."""
    forms = [value for value in values if isinstance(value, dict)]
    return forms if len(forms) == len(values) else None


def conditions(node: Any, scope: Scope, states: Sequence[str]) -> list[Value]:
    """What is at most zero where a condition holds, or all of a list of them."""
    faces: list[Value] = []
    for position, text in enumerate([] if node is None else node if isinstance(node, list) else [node]):
        with below(str(position) if isinstance(node, list) else ""):
            faces += (found := scope.conditions(text, states))
            if any(isinstance(face, dict) and set(face) <= {ONE} for face in found):
                raise ConfigError("", f"each comparison in {shown(text)} should depend on a state")
    forms = [face for face in faces if isinstance(face, dict)]
    if len(forms) > 1 and shape(forms, states).empty:
        raise ConfigError("", f"no state meets all of {shown(node)}")
    return faces


def shape(faces: Sequence[Value], states: Sequence[str]) -> Polyhedron:
    """Where all of these are at most zero."""
    if (forms := affine(faces)) is None:
        return Region(map(expression, faces))
    rows = coefficients(forms, states)
    return Polyhedron(rows[:, :-1], 0.0 - rows[:, -1])


def region(node: Any, scope: Scope, states: Sequence[str]) -> Polyhedron:
    """Where conditions hold that have to be affine."""
    if isinstance(found := shape(conditions(node, scope, states), states), Region):
        raise ConfigError("", f"should be affine here, unlike {shown(node)}")
    return found


def covariance(node: Any, names: Sequence[str], kind: str, scope: Scope) -> Floats:
    """From one variance for all, a vector of them, or a matrix."""
    rows = node.values() if isinstance(node, Mapping) else node if isinstance(node, list) else ()
    if any(isinstance(row, Mapping | list) for row in rows):
        return np.array(matrix(node, (names, kind), (names, kind), scope.number))
    return np.diag(each(node, names, kind, scope.number))


def bounds(node: Any, scope: Scope, states: Sequence[str]) -> Box:
    """A region whose comparisons each bound one state."""
    faces = region(node, scope, states)
    lower, upper = np.full(len(states), -np.inf), np.full(len(states), np.inf)
    for row, level in zip(faces.H, faces.h, strict=True):
        i, *others = np.flatnonzero(row)
        if others:
            raise ConfigError("", "each comparison should bound a single state")
        if row[i] > 0:
            upper[i] = min(upper[i], level / row[i])
        else:
            lower[i] = max(lower[i], level / row[i])
    return Box(lower, upper)
