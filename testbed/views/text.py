"""The one way to write a number, a rate, a time and a name. It imports nothing that is slow to load."""

import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

ABSENT = "-"
WIDTH = 100
"""Of plain text, in characters."""


class Named(str):
    """A swept value that is stored as JSON, with the short `name` under which it is shown."""

    name: str


def missing(x: Any) -> bool:
    return x is None or (isinstance(x, float) and math.isnan(x))


def number(x: float, digits: int = 4) -> str:
    """To `digits` significant digits, or to a whole number if that has more."""
    return f"{x:.0f}" if 10 ** (digits - 1) <= abs(x) < 1e12 else f"{x:.{digits}g}"


def rough(x: float) -> str:
    """Three significant digits and no more, for an estimate of any size."""
    return f"{float(f'{x:.3g}'):g}"


def rounded_down(value: float, digits: int = 4) -> str:
    """Never more than was found."""
    step = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits) if value else 1.0
    return (number if digits > 3 else rough)(math.trunc(value / step * (1 + 1e-12)) * step)


def percent(share: float) -> str:
    """In percent, with enough digits that only 0 reads as 0 and only 1 as 100."""
    margin = round(100 * min(share, 1 - share), 12)
    decimals = max(1, 1 - math.floor(math.log10(margin))) if margin > 0 else 1
    return f"{100 * share:.{decimals}f}".rstrip("0").removesuffix(".")


def difference(x: float, of_shares: bool, sign: bool = True) -> str:
    """Of shares, in percentage points."""
    digits = percent(abs(x)) if of_shares else number(abs(x))
    return ("-" if x < 0 else "+" * (sign and x > 0)) + digits


def decimals(x: float, marks: Sequence[float] = (0, 1)) -> str:
    """Three, or as many as it takes not to read as one of the `marks` that it is not."""
    x, places = round(x, 12), 3
    while round(x, places) in marks and x not in marks:
        places += 1
    return f"{x:.{places}f}"


def p_value(p: float) -> str:
    return ABSENT if missing(p) else "<0.001" if p < 0.001 else decimals(p, marks=[0.05])


def plain(x: Any) -> str:
    if isinstance(x, bool):
        return "yes" if x else "no"
    return number(x, 6) if isinstance(x, float) else f"{x:,}" if isinstance(x, int) else str(x)


def quantity(digits: str, unit: str) -> str:
    return f"{digits}%" if unit == "%" else f"{digits} {unit}".strip()


def rate(share: float) -> str:
    return ABSENT if missing(share) else quantity(percent(share), "%")


def seconds(time: float) -> str:
    return ABSENT if missing(time) else quantity(number(time, 6), "s")


def duration(time: float) -> str:
    """For a recording, whose rows may lie hours apart."""
    for unit, size, least in (("d", 86_400, 10), ("h", 3600, 1), ("min", 60, 10)):
        if time >= least * size:
            return quantity(number(time / size), unit)
    return seconds(time)


def elapsed(time: float) -> str:
    """For a sentence: in seconds, until there are too many to read."""
    return duration(time) if time >= 1e5 else seconds(time)


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def value(setting: Any) -> str:
    """A config value, as one would type it."""
    if isinstance(setting, Named):
        return setting.name
    if isinstance(setting, float):
        return f"{setting:.12g}"
    return setting if isinstance(setting, str) else json.dumps(setting, ensure_ascii=False, default=str)


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value(setting)}" for key, setting in values.items())


def point_name(point: Mapping[str, Any]) -> str:
    return f"point {point['point']}" + (f": {assignments(point['values'])}" if point["values"] else "")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def shortened(name: str, length: int = 40) -> str:
    """One line for a figure. The middle gives way, since similar names tend to differ at their ends."""
    name = " ".join(name.split())
    half = length // 2
    return name if len(name) <= length else f"{name[:half]}…{name[1 - half :]}"


def spread(items: Sequence[T], most: int) -> list[T]:
    """At most `most` items at even steps, the first and the last among them."""
    steps = min(most, len(items)) - 1
    return [items[round(k * (len(items) - 1) / max(steps, 1))] for k in range(steps + 1)]


def wrapped(text: str, lead: str = "", indent: str | None = None) -> list[str]:
    """`text` after `lead`, its further lines indented alike."""
    indent = " " * len(lead) if indent is None else indent
    whole: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, WIDTH, initial_indent=lead, subsequent_indent=indent, **whole)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
