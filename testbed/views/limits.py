"""A detection limit in words."""

import math

from testbed.limits import CEILING
from testbed.study.storage.manifest import Limit, size_of
from testbed.views import text
from testbed.views.cells import Cell

MEANING = (
    "The largest attack that gives the same readings as some run without it, up to the deadline. No detector "
    "that is free of false alarms can guarantee less."
)
_VERDICTS = {
    "missed": "The detector misses that attack, so its guarantee is WRONG.",
    "false alarm": "The detector alarms with and without that attack, so it is not free of false alarms.",
    "detected": "The detector alarms in time, and the same readings raise no false alarm without the attack. "
    "So rounding or chance decides, or the run without the attack leaves the model.",
    "not judged": "That does not refute the guarantee, since the pair breaks an assumption or the detector "
    "fails in it.",
    "too large": "So the guarantee is wrong, or the detector can raise false alarms. It is too large to try.",
}


ALL_TRIED = "all sizes tried"
"""In place of a number, where the search reached its ceiling."""


def kind(exact: bool) -> str:
    return "exact" if exact else "largest found"


def written(limit: float) -> str:
    """A signed limit to four digits, rounded toward 0 so that no more is said to hide than does. The pair
    keeps a hair inside the bounds, which is not to show."""
    if math.isinf(limit):
        return "any size"
    return text.rounded_down(limit * (1 + 1e-5))


def signed(limit: Limit) -> float:
    """What is known to hide, which at the search's ceiling is not the limit."""
    return limit["sign"] * (math.inf if limit["unbounded"] else limit["magnitude"]) or 0.0


def period(limit: Limit) -> str:
    start, deadline = text.seconds(limit["start"]), text.seconds(limit["deadline"])
    return f"at {start}" if start == deadline else f"from {start} until {deadline}"


def sentence(limit: Limit) -> str:
    if "none" in limit:
        return f"There is no detection limit, because {limit['none']}."
    if limit.get("ceiling"):
        return f"No detection limit was found, because {CEILING} {period(limit)}."
    if limit["unbounded"]:
        return f"An attack of any size can hide {period(limit)}."
    size = text.quantity(written(signed(limit)), limit["unit"])
    return f"An attack of {size} can hide {period(limit)} (the detection limit, {kind(limit['exact'])})."


def size(limit: Limit, unit: str = "", signs: tuple[str, str] = ("at least", "at or below")) -> str:
    """In a few words. One that is only the largest found is a bound, and gets the first of the `signs`
    if it is positive, or else the second."""
    if limit.get("ceiling"):
        return ALL_TRIED
    if limit["unbounded"]:
        return written(math.inf)
    bound = "" if limit["exact"] else signs[limit["sign"] < 0] + " "
    return bound + text.quantity(written(signed(limit)), unit)


def cell(limit: float, unit: str, exact: bool) -> Cell:
    if math.isinf(limit):
        return Cell(written(limit), data=[limit])
    return Cell(f"{text.quantity(written(limit), unit)} ({kind(exact)})", data=[limit])


def cells(limit: Limit, guarantee: float | None) -> dict[str, Cell | float]:
    """For the table of guarantees."""
    if not limit or "none" in limit:
        return {}
    hiding, ratio = size_of(limit), Cell(text.ABSENT, data=[math.nan])
    if guarantee is not None and 0 < hiding < math.inf:
        times = "at most " * (not limit["exact"]) + text.number(guarantee / hiding, 3)
        ratio = Cell(times, data=[guarantee / hiding])
    shown = Cell(size(limit, limit["unit"]), data=[limit["sign"] * hiding])
    return {"limit": shown, "until": limit["deadline"], "ratio": ratio}


def remarks(limit: Limit, guaranteed: bool) -> list[str]:
    """What those cells leave unsaid."""
    if "none" in limit or limit.get("ceiling"):
        return [sentence(limit)]
    return [_VERDICTS[limit["verdict"]]] if "verdict" in limit and guaranteed else []
