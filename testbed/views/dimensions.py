"""The axes of a sweep's grid, and their units."""

import math
from dataclasses import dataclass
from typing import Any

from testbed.config import TARGET
from testbed.study.definition.sweep import PAIRED, expand
from testbed.views import text
from testbed.views.stored import Stored

_TIMES = ("start", "end", "duration", "rise", "every", "delay", "period", "length", "dwell")
_FIRST_SIGNAL = "Bias Pulse Ramp Sinusoid Freeze Delay Replay Scaling AddedNoise DenialOfService"
_REACH = {
    **{f"attacks.{name}": (("sensors", "inputs"), 1) for name in _FIRST_SIGNAL.split()},
    "attacks.Covert": (("inputs",), 1),
    "attacks.Eigenvector": (("sensors",), None),
    "attacks.UnderThreshold": (("sensors",), None),
    "attacks.ZeroDynamics": (("inputs",), None),
}
"""The kinds of signal that each built-in attack can act on, and how many it takes if none is given."""
_OF_SIGNAL = {"attack.size": "{}", "attack.limit": "{}", "attack.slope": "{}/s"}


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


def attacked_signals(attack: dict[str, Any], setup: dict[str, Any]) -> list[dict[str, Any]]:
    """Those of the setup that a built-in attack's config names, or takes by default. Of any other, none."""
    kinds, most = _REACH.get(attack.get(TARGET, ""), ((), None))
    signals = [(kind, signal) for kind in kinds for signal in setup[kind]]
    if (given := attack.get("signal")) is None:
        return [signal for _, signal in signals[:most]]
    names = given if isinstance(given, list) else [given]
    groups = {"sensors": "sensors", "inputs": "actuators"}
    return [signal for kind, signal in signals if signal["name"] in names or groups[kind] in names]


def unit_of(study: Stored, key: str) -> str:
    """Settings carry no unit, so only the horizon and the built-in attacks' keys get one, if it is sure."""
    if key == "horizon":
        return "s"
    attack, swept = study.config.get("attack") or {}, study.points[0]["values"]
    if attack.get(TARGET, "").rpartition(".")[0] != "attacks" or {"attack", f"attack.{TARGET}"} & set(swept):
        return ""
    if key in (f"attack.{name}" for name in _TIMES):
        return "" if isinstance(swept.get(key), text.Named) else "s"
    if key not in _OF_SIGNAL or any(other.startswith("attack.signal") for other in swept):
        return ""
    units = {signal["unit"] for setup in study.setups for signal in attacked_signals(attack, setup)}
    unit = units.pop() if len(units) == 1 else ""
    return _OF_SIGNAL[key].format(unit).replace("/s/s", "/s²") if unit else ""
