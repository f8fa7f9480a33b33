"""From the keys that name an FMU's variables to the variables themselves."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from testbed import ConfigError
from testbed.model import Signal
from testbed.toolkit import Real, below, validated

from ..affine.notation import shown
from ..affine.values import MOST_SIGNALS, check_name, entries, label
from .archive import REAL, Archive, Variable
from .instances import Value

_NAME = re.compile(r"(?<![\w.])(?!and\b)[^\W\d](?:[\w.]|\[[\d,]+\])*")


def chosen(archive: Archive, node: Any, causality: str, *extra: str) -> list[tuple[Variable, dict[str, Any]]]:
    """Variables with their keys: from a list of names, or a mapping from each name to its unit or its keys.
    By default, all the real ones of that causality."""
    node = archive.real(causality) if node is None else [node] if isinstance(node, str) else node
    if not isinstance(node, Mapping | list):
        raise ConfigError("", f"should list the names of variables, not {shown(node)}")
    if len(node) > MOST_SIGNALS:
        raise ConfigError("", f"{len(node):,} are more than the limit of {MOST_SIGNALS}. Choose some by name")
    found: dict[str, tuple[Variable, dict[str, Any]]] = {}
    for name in node:
        variable = _numeric(archive, label(name))
        if causality == "input" and variable.causality != "input":
            choices = ", ".join(v.name for v in archive.variables.values() if v.causality == "input")
            raise ConfigError("", f"'{name}' is not an input. The FMU's are: {choices or 'none'}")
        check_name(variable.signal)
        if variable.signal in found:
            other = found[variable.signal][0].name
            raise ConfigError("", f"'{other}' and '{name}' would both be the signal {variable.signal}")
        with below(str(name)):
            given = node[name] if isinstance(node, Mapping) else None
            keys = entries(given if isinstance(given, Mapping) else {"unit": given}, ("unit", *extra))
            with below("unit"):
                keys["unit"] = label(keys.get("unit", variable.unit))
                if variable.unit not in ("", keys["unit"]):
                    raise ConfigError("", f"the FMU gives it in {variable.unit}, and nothing is converted")
        found[variable.signal] = variable, keys
    return list(found.values())


def signal(variable: Variable, keys: Mapping[str, Any]) -> Signal:
    return Signal(variable.signal, keys.get("unit", variable.unit), variable.description)


def conditions(archive: Archive, node: Any) -> tuple[Any, list[Variable]]:
    """The conditions with each variable under its signal's name, and those variables."""
    named: list[Variable] = []

    def renamed(match: re.Match[str]) -> str:
        named.append(_numeric(archive, match[0]))
        return named[-1].signal

    def rewritten(text: Any) -> Any:
        return _NAME.sub(renamed, text) if isinstance(text, str) else text

    return [rewritten(text) for text in node] if isinstance(node, list) else rewritten(node), named


def start_values(archive: Archive, node: Mapping[str, Any]) -> list[tuple[Variable, Value]]:
    found: dict[tuple[str, int], tuple[Variable, Value]] = {}
    for name, value in _flat(node, ""):
        with below(name):
            variable = archive.variable(name)
            if variable.causality == "structuralParameter":
                raise ConfigError("", "is a structural parameter, which is not supported")
            if not variable.settable:
                raise ConfigError("", "takes no start value: the FMU calculates it, or it is a constant")
            if (variable.type, variable.reference) in found:
                raise ConfigError("", f"sets '{variable.name}' a second time, under another name")
            found[variable.type, variable.reference] = variable, _typed(variable, value)
    return list(found.values())


def _flat(node: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """An override splits a name such as tank.area at its dots."""
    for key, value in node.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _typed(variable: Variable, value: Any) -> Value:
    if variable.type in ("Boolean", "String"):
        return validated("", value, bool if variable.type == "Boolean" else str)
    number, low, high = validated("", value, Real), variable.low, variable.high
    if variable.type not in REAL:
        if number % 1:
            raise ConfigError("", f"should be a whole number, not {value}")
        number = value if type(value) is int else int(number)
        if variable.items and number not in variable.items:
            raise ConfigError("", f"should be one of {', '.join(map(str, variable.items))}, not {value}")
    if not low <= number <= high:
        raise ConfigError("", f"should be within the FMU's limits, {low:g} to {high:g}, not {value}")
    return number


def _numeric(archive: Archive, name: str) -> Variable:
    if (variable := archive.variable(name)).type == "String":
        raise ConfigError("", f"'{name}' is text, not a number")
    return variable
