"""Which points and detectors are set against which."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

from testbed.config import TARGET, UNSTORED, label
from testbed.errors import ConfigError, unknown
from testbed.study.definition.sweep import lookup
from testbed.study.results import ResultFolder
from testbed.study.running.identity import leaves

_NO_SETTINGS = ("runs", "seed", "traces", "limit", "sweep")
"""Keys that change no run, or whose difference is told apart from the others."""


def matched_points(first: ResultFolder, second: ResultFolder) -> list[tuple[int, int]]:
    """Those with the same value of every key that either study sweeps, in the first's order."""
    keys = list(swept(first) | swept(second))
    waiting = defaultdict(list)
    for point in second.manifest["points"]:
        waiting[_place(second, point, keys, first)].append(point["point"])
    pairs = [
        (point["point"], others.pop(0))
        for point in first.manifest["points"]
        if (others := waiting[_place(first, point, keys, second)])
    ]
    if not pairs:
        raise ConfigError(
            "points",
            f"no point of {first.folder} has the same {', '.join(keys)} as a point of {second.folder}. "
            "Choose a point of each by its number",
        )
    return pairs


def swept(results: ResultFolder) -> dict[str, Any]:
    return dict(results.manifest["points"][0]["values"])


def detector_pairs(
    first: Sequence[str], second: Sequence[str] | None, detector: str | None, rival: str | None
) -> list[tuple[str, str]]:
    """Without a `second` list, the pairs within the first. Otherwise each detector meets its namesake, and
    only if there is none, all the others."""
    own = [name for name in first if detector in (None, name)]
    rivals = [name for name in (first if second is None else second) if rival in (None, name)]
    if second is None and detector is None and rival is None:
        return list(combinations(first, 2))
    if second is None:
        return [(a, b) for a, b in product(own, rivals) if a != b]
    return [(name, name) for name in own if name in rivals] or list(product(own, rivals))


def detectors_of(results: ResultFolder, point: int | None = None) -> list[str]:
    """At that point, or at any."""
    setups = results.manifest["setups"]
    chosen = setups if point is None else [str(results.manifest["points"][point]["baseline"])]
    return list(dict.fromkeys(name for key in chosen for name in setups[key]["thresholds"]))


def require_detector(key: str, name: str | None, results: ResultFolder) -> None:
    if name is not None and name not in (known := detectors_of(results)):
        raise ConfigError(key, unknown("detector", name, known))


def differing_settings(first: ResultFolder, second: ResultFolder) -> dict[str, tuple[Any, Any]]:
    """By dotted key, the two values. Swept keys are left out, and so are detectors that only one has. Of two
    components of different classes, only the classes are given."""
    skipped = {*_NO_SETTINGS, *swept(first), *swept(second)}
    skipped |= {f"detectors.{name}" for name in set(detectors_of(first)) ^ set(detectors_of(second))}
    found: dict[str, tuple[Any, Any]] = {}

    def walk(a: Any, b: Any, path: str) -> None:
        if path in skipped or path.endswith(UNSTORED):
            return
        if isinstance(a, Mapping) and isinstance(b, Mapping) and _class(a) == _class(b):
            for key in (key for key in {**a, **b} if key != TARGET):
                if (key in a and key in b) or TARGET not in a:  # releases add settings to a component
                    walk(a.get(key), b.get(key), f"{path}.{key}".removeprefix("."))
        elif _text(a) != _text(b):
            found[path] = (_class(a) or a, _class(b) or b)

    walk(_settings(first), _settings(second), "")
    return found


def _settings(results: ResultFolder) -> dict[str, Any]:
    """The same whether the command line, Python or a release of format 1 wrote them."""
    config = {"stop_at_harm": False} | results.config
    return config | {"controller": None} if _class(config.get("controller")) == "own" else config


def _place(results: ResultFolder, point: Mapping[str, Any], keys: list[str], other: ResultFolder) -> str:
    """A key that this study does not sweep has the value of its config."""
    values = point["values"]
    return _text([values[key] if key in values else _setting(results, key, other) for key in keys])


def _setting(results: ResultFolder, key: str, other: ResultFolder) -> Any:
    """As the column of the `other` study, which sweeps this key, would hold it."""
    try:
        value = lookup(results.config, key)
    except (ConfigError, TypeError):
        return UNSTORED
    column = [point["values"][key] for point in other.manifest["points"]]
    if value is None:
        return None if None in column or "none" not in column else "none"
    if not isinstance(value, Mapping | list):
        return value
    if (whole := json.dumps(value)) in column or not (name := _class(value)):
        return whole
    return dict(value).get("name") or name


def _class(node: Any) -> str:
    return label(node[TARGET]) if isinstance(node, Mapping) and TARGET in node else ""


def _text(tree: Any) -> str:
    """The same for 2 and 2.0, and for 0.3 and 0.1 + 0.2."""
    return repr([(key, f"{x:.12g}" if isinstance(x, float) else str(x)) for key, x in leaves(tree)])
