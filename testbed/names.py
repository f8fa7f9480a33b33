"""Components by the names that `testbed list` shows. Each is a file among the packaged configs."""

from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import BeforeValidator

from testbed.config import TARGET, build, label, locate
from testbed.errors import ConfigError, unknown
from testbed.yaml_file import read_yaml

COMPONENTS = ("plant", "controller", "attack", "detectors")


def named(group: str) -> BeforeValidator:
    """For the field of this group, which then takes names as well as objects."""
    return BeforeValidator(lambda value: resolved(group, value))


def resolved(group: str, value: Any) -> Any:
    """`value` with a component in place of each name."""
    if group == "detectors":
        return _detectors(value)
    if group == "attack" and isinstance(value, list | tuple) and all(isinstance(x, str) for x in value):
        return build(combined(value, _component))
    return _component(group, value) if isinstance(value, str) else value


def combined(names: Sequence[str], option: Callable[[str, str], Any]) -> dict[str, Any] | None:
    """The config of several attacks at once. `option` says what a name in a group stands for. A part that is
    listed again is called NAME_2, NAME_3 and so on."""
    parts = {}
    for position, name in enumerate(names):
        count = names[: position + 1].count(name)
        if part := option("attack", name):
            parts[name if count == 1 else f"{name}_{count}"] = part
    return {TARGET: "attacks.Combined", "parts": parts} if parts else None


def is_plant_file(group: str, name: str) -> bool:
    return group == "plant" and name.lower().endswith((".yaml", ".yml"))


def _detectors(value: Any) -> Any:
    def one(item: Any) -> Any:
        return _component("detectors", item) if isinstance(item, str) else item

    if value is None or isinstance(value, Mapping):
        return {name: one(item) for name, item in (value or {}).items()}
    if not isinstance(items := [value] if isinstance(value, str) else value, list | tuple):
        return value
    found = {item if isinstance(item, str) else label(type(item)): one(item) for item in items}
    if len(found) < len(items):
        raise ConfigError("", "two are of one class or name; name them in a dict")
    return found


def _component(group: str, name: str) -> Any:
    if is_plant_file(group, name):
        return _plant_file(name)
    files = {path.stem: path for path in Path(str(resources.files("experiments.conf")), group).glob("*.yaml")}
    if name not in files:
        raise ConfigError("", unknown(group.removesuffix("s"), name, sorted(files)))
    tree = read_yaml(files[name]).tree
    if TARGET in tree:
        return build(tree)
    return tree[group] if group in tree else _plant_file(files[name])


def _plant_file(path: str | Path) -> Any:
    return locate("plants.AffinePlant").read(path)
