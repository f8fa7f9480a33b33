"""The `sweep` of a config, as one entry per dotted key, and what the command line does to it."""

from collections.abc import Iterator
from typing import Any

from experiments.composition.components import Options, put, takes
from experiments.composition.overrides import Override
from testbed.errors import ConfigError, below, unknown
from testbed.names import COMPONENTS
from testbed.study.definition.sweep import PAIRED

_RANGE_KEYS = ("from", "to", "points", "step", "log")


class Sweep:
    def __init__(self, tree: Any) -> None:
        if not isinstance(tree, dict | None):
            raise ConfigError("sweep", f"should be a mapping of keys to their values, not {tree!r}")
        self.entries = {path: values for path, values in _flat(tree or {}, "") if values is not None}
        self.notes: list[str] = []
        self._typed: set[str] = set()

    @property
    def keys(self) -> list[str]:
        """The config keys that are swept."""
        return [_key(path) for path in self.entries]

    def apply(self, override: Override) -> None:
        """Take in an override of `sweep` or of a key below it."""
        start = override.key.partition(".")[2]
        for path, values in _flat(None if override.deletes else override.value, start):
            parent, _, last = path.rpartition(".")
            if values is None:
                self._switch_off(path)
            elif not path:
                raise ConfigError("sweep", "needs a key, as in sweep.attack.slope=[0.01,0.02]")
            elif last in _RANGE_KEYS and parent and not isinstance(values, list | dict):
                earlier = self.entries.get(parent)
                self._set(parent, (earlier if isinstance(earlier, dict) else {}) | {last: values})
            else:
                self._set(path, values)

    def give_way(self, key: str) -> None:
        """The command line has fixed `key`, which a sweep over it would undo."""
        for path in list(self.entries):
            inside = key.startswith(f"{_key(path)}.") and _key(path) not in COMPONENTS  # see put_in_each
            if key != _key(path) and not inside:
                continue
            if path in self._typed:
                raise ConfigError(key, f"is both set and swept. Leave out either {key} or sweep.{path}")
            self._drop(path, f"the command line sets {key}")

    def expand_names(self, options: Options) -> dict[str, list[Any]]:
        """Replace names by their configs. Returns the values of each group that is swept as a whole."""
        groups = {}
        for path, values in self.entries.items():
            if (group := _key(path)) in COMPONENTS and isinstance(values, list) and values:
                with below("sweep"):
                    values[:] = [v if isinstance(v, dict) else options.select(group, v) for v in values]
                groups[group] = values
        return groups

    def drop_stale(self, group: str, nodes: list[Any]) -> None:
        """Drop the experiment's keys that one of `nodes`, the group's new options, lacks."""
        for path in [path for path in self.entries if path not in self._typed]:
            root, *inner = _key(path).split(".")
            if root == group and inner and not all(takes(node, inner) for node in nodes):
                self._drop(path, f"the choice of {group} has no such key")

    def _set(self, path: str, values: Any) -> None:
        for other in [other for other in self.entries if other != path and _key(other) == _key(path)]:
            if other not in self._typed:
                self._drop(other, f"sweep.{path} replaces it")
        self.entries[path] = values
        self._typed.add(path)

    def _switch_off(self, path: str) -> None:
        matches = [other for other in self.entries if not path or f"{other}.".startswith(f"{path}.")]
        if path and not matches:
            raise ConfigError(f"sweep.{path}", unknown("swept key", path, self.entries))
        for other in matches:
            del self.entries[other]

    def _drop(self, path: str, reason: str) -> None:
        del self.entries[path]
        self.notes.append(f"the experiment's sweep.{path} is dropped: {reason}")


def put_in_each(nodes: list[Any], key: str, value: Any) -> None:
    """Set a key of a group that is swept as a whole, in every option that has it."""
    group, _, inner = key.partition(".")
    if not (fitting := [node for node in nodes if takes(node, inner.split("."))]):
        raise ConfigError(key, f"is not a key of any option in sweep.{group}")
    for node in fitting:
        put(node, inner, value)


def _key(path: str) -> str:
    return path.removeprefix(f"{PAIRED}.")


def _flat(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict) and not {"from", "to"} & set(node):
        for key, child in node.items():
            yield from _flat(child, f"{path}.{key}" if path else str(key))
    else:
        yield path, node
