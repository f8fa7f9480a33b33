"""What was run."""

from collections.abc import Iterable, Iterator
from typing import Any

import yaml

from testbed.config import TARGET
from testbed.views import text
from testbed.views.figures.sweep import Dimension, dimensions
from testbed.views.page import Cell, Code, Folded, Section, Terms
from testbed.views.stored import Stored


def sections(study: Stored) -> Iterator[Section]:
    config, values = study.config, [point["values"] for point in study.points]
    for key, first in values[0].items():  # a sweep overrides the config, even with a single value
        constant = all(other[key] == first for other in values)
        config = _overridden(config, key.split("."), first if constant else "swept")
    detectors = config["detectors"] if isinstance(config["detectors"], dict) else dict.fromkeys(study.looks)
    runs = _distinct(f"{point['runs']:,}" for point in study.points)
    entries: list[tuple[str, Cell | str]] = [
        ("Plant", _component(config["plant"])),
        ("Attack", _component(config.get("attack"))),
        *((f"Detector {name}", _component(node or "swept")) for name, node in detectors.items()),
        ("Runs", runs + (" at each point" if len(values) > 1 else "")),
        ("Seed", text.value(config["seed"])),
        ("Horizon", _distinct(text.seconds(setup["horizon"]) for setup in study.setups)),
        *(("Sweep", _swept(dimension)) for dimension in dimensions(study)),
        ("Versions", ", ".join(f"{name} {v}" for name, v in study.results.manifest["versions"].items())),
    ]
    remarks = dict.fromkeys(line for setup in study.setups for line in setup["remarks"])
    full = Code(yaml.safe_dump(study.config, sort_keys=False, allow_unicode=True))
    yield Section("What was run", [Terms(entries), *remarks, Folded("Full config", [full])])


def _overridden(node: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    if isinstance(node, list):
        return [_overridden(x, path[1:], value) if str(k) == path[0] else x for k, x in enumerate(node)]
    if isinstance(node, dict):
        return node | {path[0]: _overridden(node.get(path[0]), path[1:], value)}
    return node


def _component(node: Any) -> Cell | str:
    if not isinstance(node, dict):
        return "none" if node is None else text.value(node)
    settings = {key: value for key, value in node.items() if key != TARGET}
    return Cell(node.get(TARGET, ""), [text.shortened(text.assignments(settings), 600)] if settings else [])


def _swept(dimension: Dimension) -> Cell:
    values = [", ".join(map(text.value, row)) for row in dimension.values]
    paired = len(dimension.keys) > 1
    listed = _distinct(f"({value})" if paired else value for value in values)
    return Cell(f"{', '.join(dimension.keys)}: {len(values):,} {'paired ' * paired}values", [listed])


def _distinct(values: Iterable[str]) -> str:
    items = list(dict.fromkeys(values))
    return ", ".join(items if len(items) <= 12 else [*items[:8], "…", items[-1]])
