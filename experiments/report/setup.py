"""What was run."""

from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from experiments.report.page import Code, Folded, Section, Terms
from testbed.config import TARGET
from testbed.views import text
from testbed.views.cells import Cell
from testbed.views.dimensions import Dimension, dimensions
from testbed.views.stored import Stored


def section(study: Stored) -> Section:
    versions = ", ".join(f"{name} {version}" for name, version in study.results.manifest["versions"].items())
    entries = _settings(study) if study.kind in ("study", "recording") else []
    if study.kind == "benchmark":
        entries = [("Replay", Cell(study.replay_command(0, 0), code=True))]
    remarks = dict.fromkeys(line for setup in study.setups for line in setup["remarks"])
    terms = Terms([*entries, ("Versions", Cell(versions))])
    return Section("What was run", [terms, *remarks, Folded("Full config", [as_yaml(study.config)])])


def as_yaml(config: Mapping[str, Any]) -> Code:
    return Code(yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _settings(study: Stored) -> list[tuple[str, Cell]]:
    config, values = study.config, [point["values"] for point in study.points]
    for key, first in values[0].items():  # a sweep overrides the config, even with a single value
        constant = all(other[key] == first for other in values)
        config = _overridden(config, key.split("."), first if constant else "swept")
    detectors = (
        config["detectors"] if isinstance(config["detectors"], dict) else dict.fromkeys(study.detectors)
    )
    runs = _distinct(f"{point['runs']:,}" for point in study.points)
    return [
        ("Plant", _component(config["plant"])),
        *([("Controller", _component(config["controller"]))] if config.get("controller") else []),
        ("Attack", _component(config.get("attack"))),
        *((f"Detector {name}", _component(node or "swept")) for name, node in detectors.items()),
        ("Runs", Cell(runs + (" at each point" if len(values) > 1 else ""))),
        ("Seed", Cell(text.value(config["seed"]))),
        ("Horizon", Cell(_distinct(text.seconds(setup["horizon"]) for setup in study.setups))),
        *(("Sweep", _swept(dimension)) for dimension in dimensions(study)),
    ]


def _overridden(node: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    if isinstance(node, list):
        return [_overridden(x, path[1:], value) if str(k) == path[0] else x for k, x in enumerate(node)]
    if isinstance(node, dict):
        return node | {path[0]: _overridden(node.get(path[0]), path[1:], value)}
    return node


def _component(node: Any) -> Cell:
    if not isinstance(node, dict):
        return Cell("none" if node is None else text.value(node))
    settings = {key: value for key, value in node.items() if key != TARGET}
    return Cell(
        node.get(TARGET, ""), details=[text.shortened(text.assignments(settings), 600)] if settings else []
    )


def _swept(dimension: Dimension) -> Cell:
    values = [", ".join(map(text.value, row)) for row in dimension.values]
    paired = len(dimension.keys) > 1
    listed = _distinct(f"({value})" if paired else value for value in values)
    return Cell(f"{', '.join(dimension.keys)}: {len(values):,} {'paired ' * paired}values", details=[listed])


def _distinct(values: Iterable[str]) -> str:
    items = list(dict.fromkeys(values))
    return ", ".join(items if len(items) <= 12 else [*items[:8], "…", items[-1]])
