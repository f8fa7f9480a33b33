"""The parts that the answers' sentences share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from testbed.study.summary import binomial_interval
from testbed.views import text
from testbed.views.cells import Record

MOST_CLAUSES, _MOST_NAMES = 4, 4


def joined(items: Sequence[str]) -> str:
    """With a comma before the last one if the items are phrases that could run together."""
    if len(items) < 2:
        return "".join(items)
    comma = "," * any(" and " in item or " by " in item or " for " in item for item in items)
    return f"{', '.join(items[:-1])}{comma} and {items[-1]}"


def named(names: Iterable[str], among: Sequence[str] = ()) -> str:
    """Some detectors. If they are all of `among`, their number."""
    names = list(names)
    if len(names) == len(among) > 1:
        return "both detectors" if len(names) == 2 else f"all {len(names)} detectors"
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[: _MOST_NAMES - 1])} and {len(names) - _MOST_NAMES + 1} more"
    return joined(names)


def grouped(phrases: Mapping[str, str]) -> dict[str, list[str]]:
    """The detectors by what is said of them, in the order given."""
    groups: dict[str, list[str]] = {}
    for name, phrase in phrases.items():
        groups.setdefault(phrase, []).append(name)
    return groups


def each(phrases: Mapping[str, str], link: str, among: Sequence[str] = ()) -> str:
    """Such as "3 s for a and b, and 5 s for c". Beyond a few phrases it only counts the detectors."""
    groups = list(grouped(phrases).items())
    shown = groups if len(groups) <= MOST_CLAUSES else groups[: MOST_CLAUSES - 1]
    rest = sum(len(names) for _, names in groups[len(shown) :])
    clauses = [f"{phrase} {link} {named(names, among)}" for phrase, names in shown]
    return joined(clauses) + f" (the table has {rest} more detectors)" * bool(rest)


def span(values: Iterable[float], write: Callable[[float], str] = text.rate) -> str:
    """From the least to the largest of those that are known. Empty if none is."""
    known = sorted(x for x in values if not math.isnan(x))
    return " to ".join(dict.fromkeys(map(write, known[:1] + known[-1:])))


def interval(row: Record, key: str, titled: bool = True, runs: int = 0) -> str:
    """Of a share, in brackets after a space. Given the number of `runs`, it says if it has been widened for
    outcomes that are unknown."""
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    if text.missing(low) or text.missing(high):
        return ""
    widened = runs and high > binomial_interval(round(row[key] * runs), runs)[1] * (1 + 1e-9)
    ends = f"{text.percent(low)} to {text.rate(high)}"
    return f" ({'95% interval ' * titled}{ends}{', as some outcomes are unknown' * bool(widened)})"


def shares(rows: Sequence[Record], key: str, of: str, noun: str, link: str, among: Sequence[str]) -> str:
    """Such as "in 90% of 10 runs (95% interval 55.5 to 99.7%) by a, and in 0% (0 to 30.8%) by b". The rows
    have a known share `key` of as many runs as `of` says. The largest comes first."""
    groups: dict[tuple[float, str, int], list[Record]] = {}
    for row in sorted(rows, key=lambda row: -row[key]):
        groups.setdefault((row[key], interval(row, key), row[of]), []).append(row)
    shown = list(groups.values())
    shown, rest = (shown, []) if len(shown) < MOST_CLAUSES else (shown[:2], shown[2:])
    clauses, counted = list[str](), None
    for own in shown:
        row, who = own[0], named((row["detector"] for row in own), among)
        runs = f" of {text.count(row[of], noun)}" * (row[of] != counted)
        ends = interval(row, key, not clauses, row[of])
        clauses.append(f"in {text.rate(row[key])}{runs}{ends} {link} {who}")
        counted = row[of]
    if others := [row for own in rest for row in own]:
        who = named(row["detector"] for row in others)
        clauses.append(f"in {span(row[key] for row in others)} {link} {who}")
    return joined(clauses)


def sentence(*clauses: str) -> str:
    """Of those clauses that are not empty. Each begins in lower case, and not with a user's name."""
    words = "; ".join(filter(None, clauses))
    return f"{words[0].upper()}{words[1:]}."
