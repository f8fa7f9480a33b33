"""What was run, with the values that were used in place of those that the config leaves open."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import yaml

from experiments.report.page import Code, Folded, Terms
from testbed.config import TARGET
from testbed.views import text
from testbed.views.cells import Cell
from testbed.views.dimensions import Dimension, attacked_signals, dimensions
from testbed.views.stored import Stored

_SWEPT = "swept"


def folded(study: Stored) -> Folded:
    config = _resolved(study)
    versions = ", ".join(f"{name} {version}" for name, version in study.results.manifest["versions"].items())
    if study.kind == "benchmark":
        entries = [*_detectors(study, config), *_extent(study, config)]
        entries.append(("Replay", Cell(study.replay_command(0, 0), code=True)))
    else:
        entries = [*_loop(study, config), *_detectors(study, config), *_extent(study, config)]
    remarks = dict.fromkeys(line for setup in study.setups for line in setup["remarks"])
    lead = "Keys without a value are left out. The file config.yaml has them all, as they were given."
    whole = Folded("All settings", [lead, as_yaml(config)])
    return Folded("What was run", [Terms([*entries, ("Versions", Cell(versions))]), *remarks, whole])


def as_yaml(config: Mapping[str, Any]) -> Code:
    return Code(yaml.safe_dump(_without_nulls(config), sort_keys=False, allow_unicode=True))


def _resolved(study: Stored) -> dict[str, Any]:
    config, values = study.config, [point["values"] for point in study.points]
    if study.kind != "benchmark":
        for key, first in values[0].items():  # a sweep overrides the config, even with a single value
            constant = all(other[key] == first for other in values)
            config = _overridden(config, key.split("."), first if constant else _SWEPT)
        if span := study.results.manifest.get("search", {}).get("span"):
            config = _overridden(config, span["key"].split("."), "searched")
        config = config | {"attack": _with_signal(study, config.get("attack"))}
    if len(horizons := {setup["horizon"] for setup in study.setups}) == 1:
        config = config | {"horizon": horizons.pop()}
    return dict(_without_nulls(config))


def _with_signal(study: Stored, node: Any) -> Any:
    """Also in the members of a combined attack."""
    if isinstance(node, list):
        return [_with_signal(study, member) for member in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_signal(study, value) for key, value in node.items()}
    if node.get("signal") is None:
        found = {tuple(signal["name"] for signal in attacked_signals(node, setup)) for setup in study.setups}
        if len(found) == 1 and (names := found.pop()):
            node["signal"] = names[0] if len(names) == 1 else list(names)
    return node


def _without_nulls(node: Any) -> Any:
    """In a list, each entry keeps its place."""
    if isinstance(node, dict):
        return {
            key: _without_nulls(value) for key, value in node.items() if value is not None and value != {}
        }
    if isinstance(node, list):
        return ["none" if value is None else _without_nulls(value) for value in node]
    return node


def _loop(study: Stored, config: Mapping[str, Any]) -> Iterator[tuple[str, Cell]]:
    yield "Plant", _component(config["plant"])
    if "controller" in config:
        yield "Controller", _component(config["controller"])
    yield "Attack", _component(config.get("attack", "none"))
    if study.finished and study.attacked and study.kind != "search":
        yield "Attack's start", Cell(_starts(study))
    if "links" in config:
        yield "Links", Cell(text.shortened(text.assignments(config["links"]), 600))


def _starts(study: Stored) -> str:
    """As it came out in the runs, whether it was given, drawn or waited for."""
    times = study.results.read("runs", ["attack_start"])["attack_start"].dropna()
    return (
        " to ".join(dict.fromkeys(map(text.elapsed, (times.min(), times.max())))) if len(times) else "never"
    )


def _detectors(study: Stored, config: Mapping[str, Any]) -> Iterator[tuple[str, Cell]]:
    nodes = config.get("detectors", {})
    for name in study.detectors:
        own = [setup for setup in study.setups if name in setup["thresholds"]]
        thresholds = _distinct(text.plain(setup["thresholds"][name]) for setup in own)
        calibrated = any(name in setup.get("calibrated", ()) for setup in own)
        cell = _component(nodes.get(name, _SWEPT) if isinstance(nodes, dict) else _SWEPT)
        yield (
            f"Detector {name}",
            replace(cell, details=[*cell.details, f"threshold {thresholds}{', calibrated' * calibrated}"]),
        )


def _extent(study: Stored, config: Mapping[str, Any]) -> Iterator[tuple[str, Cell]]:
    runs = _distinct(f"{point['runs']:,}" for point in study.points)
    if study.kind == "search":
        options = {k: v for k, v in study.results.manifest["search"].items() if v not in ("", [])}
        yield "Search", _component({TARGET: options.pop("kind"), **_without_nulls(options)})
    each = " in each case" if study.kind == "benchmark" else " at each point" * (len(study.points) > 1)
    if study.kind != "search":
        yield "Runs", Cell(runs + each)
    if "calibrate" in config:
        yield "Calibration", Cell(f"to a false-alarm rate of {text.value(config['calibrate'])} per run")
    yield "Seed", Cell(text.value(config["seed"]))
    for title, key in (("Horizon", "horizon"), ("Sample period", "period")):
        yield title, Cell(_distinct(text.elapsed(setup[key]) for setup in study.setups))
    if study.kind in ("study", "recording"):
        yield from (("Sweep", _swept(dimension)) for dimension in dimensions(study))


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
        return Cell(text.value(node))
    settings = {key: value for key, value in node.items() if key != TARGET}
    return Cell(
        node.get(TARGET, ""), details=[text.shortened(text.assignments(settings), 600)] if settings else []
    )


def _swept(dimension: Dimension) -> Cell:
    values = [", ".join(map(text.value, _without_nulls(list(row)))) for row in dimension.values]
    paired = len(dimension.keys) > 1
    listed = _distinct(f"({value})" if paired else value for value in values)
    return Cell(f"{', '.join(dimension.keys)}: {len(values):,} {'paired ' * paired}values", details=[listed])


def _distinct(values: Iterable[str]) -> str:
    items = list(dict.fromkeys(values))
    return ", ".join(items if len(items) <= 12 else [*items[:8], "…", items[-1]])
