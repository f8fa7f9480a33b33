"""Short names for swept values that have settings of their own, such as detectors and triggers."""

import json
from typing import Any

from testbed.config import TARGET
from testbed.views import text


def with_names(points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The manifest's points. Each such value equals the stored one, and shows only what sets it apart."""
    keys = points[0]["values"] if points else ()
    named = {key: _named([point["values"].get(key) for point in points]) for key in keys}
    if not any(named.values()):
        return points
    return [
        point | {"values": {key: named.get(key, {}).get(x, x) for key, x in point["values"].items()}}
        for point in points
    ]


def _named(values: list[Any]) -> dict[str, text.Named]:
    nodes = {value: _parsed(value) for value in values if isinstance(value, str)}
    if len(nodes) < 2 or not any(isinstance(node, dict) for node in nodes.values()):
        return {}
    named = {value: text.Named(value) for value in nodes}
    for value, node in nodes.items():
        named[value].name = _name(node, list(nodes.values()))
    return named if len({own.name for own in named.values()}) == len(named) else {}


def _parsed(value: str) -> Any:
    try:
        return json.loads(value)
    except ValueError:
        return value


def _name(node: Any, peers: list[Any]) -> str:
    """`peers` are the values in the same place, with `node` among them."""
    if not isinstance(node, dict):
        return "none" if node is None else text.value(node)
    peers = [peer for peer in peers if isinstance(peer, dict)]
    if TARGET in node:
        return str(node[TARGET]).rpartition(".")[2] + _settings(node, peers)
    if all(isinstance(member, dict) for member in node.values()):  # components, by their names
        return " + ".join(key + _member(key, node[key], peers) for key in node) or "none"
    given = ", ".join(f"{key}={_name(x, [x])}" for key, x in node.items() if x is not None)
    return _settings(node, peers) or f"({given})"


def _member(key: str, node: dict[str, Any], peers: list[dict[str, Any]]) -> str:
    namesakes = [peer[key] for peer in peers if isinstance(peer.get(key), dict)]
    if any(other.get(TARGET) != node.get(TARGET) for other in namesakes):
        return f": {_name(node, namesakes)}"
    return _settings(node, namesakes)


def _settings(node: dict[str, Any], peers: list[dict[str, Any]]) -> str:
    """Those in which it differs from another of its class, in brackets."""
    alike = [peer for peer in peers if peer.get(TARGET) == node.get(TARGET)]
    keys = [key for key in node if any(peer.get(key) != node[key] for peer in alike)]
    keys = [key for key in keys if node[key] is not None] or keys
    listed = ", ".join(f"{key}={_name(node[key], [peer.get(key) for peer in alike])}" for key in keys)
    return f"({listed})" if keys else ""
