"""The config of a component or of the detectors: choosing one by name, and setting its keys."""

import copy
import os
from pathlib import Path
from typing import Any

from experiments.composition.catalog import choice
from experiments.composition.loader import Loader
from testbed.config import TARGET, locate
from testbed.errors import ConfigError, unknown
from testbed.names import combined, is_plant_file
from testbed.settings import parameters

_ABSENT = {
    "plant": "no plant is chosen",
    "controller": "no controller is chosen",
    "attack": "the attack is none",
}
"""The groups that hold one component."""


class Options:
    """What each name means, given an experiment. The experiment's own choice keeps the settings that it made;
    any other starts afresh from its file."""

    def __init__(self, loader: Loader, experiment: dict[str, Any], chosen: dict[str, Any]) -> None:
        self._loader = loader
        self._known = {(group, chosen.get(group)): experiment.get(group) for group in _ABSENT}
        self._known.pop(("attack", "none"), None)  # the experiment may have described an attack in its place
        detectors = (experiment.get("detectors") or {}).items()
        self._detectors = {
            name: node for name, node in detectors if isinstance(node, dict) and TARGET in node
        }
        self._known |= {("detectors", name): {name: node} for name, node in self._detectors.items()}
        self._known = copy.deepcopy(self._known)

    def select(self, group: str, names: Any) -> Any:
        if names is None:
            return None
        if group != "detectors":
            if group == "attack" and isinstance(names, list):
                return combined([str(name) for name in names], self._option)
            if isinstance(names, list):
                raise ConfigError(group, f"takes one name. To compare several, write sweep.{group}=[A,B]")
            return self._option(group, str(names))
        options = [self._option(group, str(name)) for name in (names if isinstance(names, list) else [names])]
        return {name: node for option in options for name, node in (option or {}).items()}

    def _option(self, group: str, name: str) -> Any:
        if is_plant_file(group, name):
            return self._loader.plant(Path(os.path.expanduser(name)))
        if (group, name) not in self._known:
            self._loader.catalog.require(group, name, tuple(self._detectors) if group == "detectors" else ())
            self._known[group, name] = self._loader.tree([choice(group, name)])[0].get(group)
        return copy.deepcopy(self._known[group, name])


def takes(node: Any, path: list[str]) -> bool:
    """Whether the component or set of detectors `node` has a place for the key at `path`."""
    if not isinstance(node, dict):
        return False
    if TARGET not in node:
        return path[0] in node and (len(path) == 1 or takes(node[path[0]], path[1:]))
    try:
        accepted = parameters(locate(str(node[TARGET])))
    except (ConfigError, TypeError, ValueError):  # reported when the study is built
        return True
    return path[0] in accepted or any(p.kind is p.VAR_KEYWORD for p in accepted.values())


def put(tree: Any, key: str, value: Any) -> None:
    """Set the dotted `key`. Another `_target_` is another component, so it keeps none of the old keys."""
    *parents, last = key.split(".")
    for part in parents:
        slot = _slot(tree, part, key)
        if not isinstance(tree.get(slot) if isinstance(tree, dict) else tree[slot], dict | list):
            tree[slot] = {}
        tree = tree[slot]
    if last == TARGET and isinstance(tree, dict) and tree.get(TARGET, value) != value:
        tree.clear()
    tree[_slot(tree, last, key)] = value


def remove(tree: Any, key: str) -> None:
    for part in key.split("."):
        if not isinstance(tree, dict | list):
            raise ConfigError(key, "is not set, so it cannot be removed")
        parent, slot = tree, _slot(tree, part, key)
        if isinstance(tree, dict) and slot not in tree:
            raise ConfigError(key, f"cannot be removed: {unknown('key', part, tree)}")
        tree = tree[slot]
    del parent[slot]


def refuse_orphans(config: dict[str, Any], keys: list[str], detector_names: list[str]) -> None:
    """Refuse settings, in `config` or among `keys`, of a component that is not part of the study."""
    detectors = config.get("detectors") or {}
    owners = {group: config.get(group) for group in _ABSENT}
    owners |= {f"detectors.{name}": node for name, node in detectors.items()}
    present = {owner for owner, node in owners.items() if isinstance(node, dict) and TARGET in node}
    stored = [f"{owner}.{key}" for owner, node in owners.items() if isinstance(node, dict) for key in node]
    for key in keys + stored:
        group, *path = key.removeprefix("sweep.").removeprefix("paired.").split(".")
        if group in _ABSENT and path and group not in present:
            raise ConfigError(
                key, f"{_ABSENT[group]}, so there is nothing to set. Choose one with {group}=NAME"
            )
        if group == "detectors" and len(path) > 1 and f"detectors.{path[0]}" not in present:
            name, selected = path[0], [name for name in detectors if f"detectors.{name}" in present]
            if name in detector_names:
                listed = ",".join([*selected, name])
                raise ConfigError(key, f"'{name}' is not selected. Select it with detectors=[{listed}]")
            problem = unknown("detector", name, selected)
            raise ConfigError(key, f"{problem} A new one needs +detectors.{name}._target_=MODULE.CLASS")


def _slot(node: Any, part: str, key: str) -> Any:
    if isinstance(node, dict):
        return next((slot for slot in node if str(slot) == part), part)
    if not part.isdecimal() or int(part) >= len(node):
        raise ConfigError(key, f"'{part}' is not a position in a list of {len(node)} items")
    return int(part)
