"""The axes of a sweep's grid, and their units."""

import math
from dataclasses import dataclass
from typing import Any

from testbed.config import TARGET
from testbed.study.definition.sweep import PAIRED, expand
from testbed.views.stored import Stored

_ATTACK_UNITS = {"attack.size": "{}", "attack.limit": "{}", "attack.slope": "{}/s"} | {
    f"attack.{key}": "s"
    for key in ("start", "end", "duration", "rise", "every", "delay", "period", "length", "dwell")
}


@dataclass(frozen=True)
class Dimension:
    """One swept key, or the paired keys, with its distinct values in the order given."""

    keys: tuple[str, ...]
    values: list[tuple[Any, ...]]

    def at(self, point: dict[str, Any]) -> tuple[Any, ...]:
        return tuple(point["values"][key] for key in self.keys)

    @property
    def numbers(self) -> list[float]:
        """The values that lie on a scale, in rising order. Seeds and rows of paired lists do not."""
        if len(self.keys) > 1 or self.keys == ("seed",):
            return []
        numbers = sorted(x for (x,) in self.values if type(x) in (int, float) and math.isfinite(x))
        return numbers if len(numbers) > 1 else []


def dimensions(study: Stored) -> list[Dimension]:
    """The axes of the grid. A key that keeps one value is left out."""
    sweep = study.config.get("sweep") or {}
    paired = expand({key: node for key, node in sweep.items() if str(key).split(".")[0] == PAIRED})[0]
    values = [point["values"] for point in study.points]
    varying = [key for key in values[0] if any(other[key] != values[0][key] for other in values)]
    groups = [(key,) for key in varying if key not in paired] + [tuple(k for k in varying if k in paired)]
    return [
        Dimension(keys, list(dict.fromkeys(tuple(row[key] for key in keys) for row in values)))
        for keys in groups
        if keys
    ]


def unit_of(study: Stored, key: str) -> str:
    """Settings carry no unit, so only the horizon and the built-in attacks' keys get one."""
    if key == "horizon":
        return "s"
    attack, swept = study.config.get("attack") or {}, study.points[0]["values"]
    if not attack.get(TARGET, "").startswith("attacks.") or {"plant", "attack", "attack.signal"} & set(swept):
        return ""
    pattern = _ATTACK_UNITS.get(key, "")
    if "{}" not in pattern:
        return pattern
    signals = study.setup(0)["sensors"] + study.setup(0)["inputs"]
    unit = next((s["unit"] for s in signals if attack.get("signal", "") in (None, s["name"])), "")
    return pattern.format(unit).replace("/s/s", "/s²") if unit else ""
