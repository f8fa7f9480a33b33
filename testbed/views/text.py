"""Numbers and names as a reader sees them."""

import json
import math
from typing import Any

import pandas as pd

ABSENT = "\N{EN DASH}"


def percent(rate: float) -> str:
    """A share with enough digits that only 0 reads as 0% and only 1 as 100%."""
    if pd.isna(rate):
        return ABSENT
    margin = 100 * min(rate, 1 - rate)
    decimals = max(1, 1 - math.floor(math.log10(margin))) if margin > 0 else 1
    return f"{100 * rate:.{decimals}f}".rstrip("0").removesuffix(".") + "%"


def seconds(time: float) -> str:
    if pd.isna(time):
        return ABSENT
    return f"{time:,.1f}".removesuffix(".0") + " s" if abs(time) >= 1000 else f"{time:.5g} s"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def value(setting: Any) -> str:
    """A config value, as one would type it."""
    if isinstance(setting, float):
        return f"{setting:.12g}"
    return setting if isinstance(setting, str) else json.dumps(setting, ensure_ascii=False, default=str)


def assignments(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value(setting)}" for key, setting in values.items())


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def shortened(name: str, length: int = 40) -> str:
    """One line for a figure. The middle gives way, since similar names tend to differ at their ends."""
    name = " ".join(name.split())
    half = length // 2
    return name if len(name) <= length else f"{name[:half]}…{name[1 - half :]}"
