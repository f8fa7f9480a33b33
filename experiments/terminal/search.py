"""A stored search in words, for the terminal and the report alike."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from experiments.terminal.text import ABSENT, aligned, percent, wrapped
from testbed.search.kind import replay_command
from testbed.study.problems import Problem
from testbed.study.results import ResultFolder
from testbed.study.running.guarantees import rounded_up

CAVEAT = "A search shows what can be missed. That it found nothing worse proves nothing."


def headline(search: ResultFolder) -> str:
    options, span = search.manifest["search"], search.manifest["search"]["span"]
    within = f" from {span['near']:g} to {_with_unit(search, format(span['far'], 'g'))}" if span else ""
    by = options["by"]
    until = "" if by is None else f" by {by}" if isinstance(by, str) else f" within {by:g} s"
    if options["kind"] == "smallest":
        share, runs = percent(options["probability"]), search.config["runs"]
        return f"The smallest {span['key']}{within} that is detected{until} in {share}% of {runs:,} runs"
    if options["goal"] == "harm":
        return f"The most harm before an alarm{until}" + (f", for {span['key']}{within}" if span else "")
    return f"The largest {span['key']}{within} that is missed{until}"


def table(search: ResultFolder) -> list[list[str]]:
    """A header, and a row for each detector."""
    rows = search.summary.to_dict("records")
    if search.manifest["search"]["kind"] == "smallest":
        return [
            ["detector", "smallest", "95% interval", "guarantee", "false alarms"],
            *(_smallest_cells(search, row) for row in rows),
        ]
    if search.manifest["search"]["goal"] == "harm":
        return [
            ["detector", "depth in the unsafe set", "same noise, no attack", "magnitude", "alarm"],
            *(_harm_cells(search, row) for row in rows),
        ]
    bound = "guarantee" if search.manifest["search"]["claim"] is None else "claim"
    return [
        ["detector", "largest miss found", bound, "verdict", "no alarm by"],
        *(_magnitude_cells(search, row) for row in rows),
    ]


def remarks(search: ResultFolder) -> Iterator[str]:
    for row in search.summary.to_dict("records"):
        found = _smallest_remarks if search.manifest["search"]["kind"] == "smallest" else _worst_remarks
        yield from (f"{row['detector']}: {remark}." for remark in found(search, row))


def problems(search: ResultFolder) -> Iterator[Problem]:
    return search.kind.problems(search)


def search_lines(search: ResultFolder) -> list[str]:
    lines = [*wrapped(headline(search)), "", *aligned(table(search)), ""]
    for remark in remarks(search):
        lines += wrapped(remark, indent="  ")
    if search.manifest["search"]["kind"] == "worst":
        lines += [CAVEAT, "", "Replay the worst runs:"]
        rows = search.summary.itertuples()
        lines += aligned([[f"  {replay_command(search, row.point)}", f"# {row.detector}"] for row in rows])
    return lines if lines[-1] else lines[:-1]


def _smallest_cells(search: ResultFolder, row: dict[str, Any]) -> list[str]:
    low, high, rate = row["smallest_low"], row["smallest_high"], row["false_alarm_rate"]
    if pd.isna(low):
        interval = ABSENT
    elif math.isinf(low) or math.isinf(high):
        interval = f"beyond {min(low, high, key=abs):.4g}"
    else:
        interval = f"{low:.4g} to {high:.4g}"
    smallest = _with_unit(search, f"{row['smallest']:.4g}") if row["outcome"] == "found" else row["outcome"]
    false_alarms = ABSENT if pd.isna(rate) else f"{percent(rate)}%"
    return [row["detector"], smallest, interval, _bound(search, row["guarantee"]), false_alarms]


def _smallest_remarks(search: ResultFolder, row: dict[str, Any]) -> Iterator[str]:
    if row["outcome"] == "false alarms":
        yield "it alarms that often without any attack, so there is no smallest magnitude"
    elif row["outcome"] == "below the range":
        yield "the rate is already reached at the near end of the range"
    elif row["outcome"] == "not reached":
        yield "no magnitude that was tried reaches the rate. Widen the range"
    elif row["outcome"] == "not judged":
        yield "in no run did the attack start and the deadline come with the detector at work"
    elif math.isinf(row["smallest_low"]) or math.isinf(row["smallest_high"]):
        yield "the rate is nowhere shown to exceed the probability. Raise runs, or widen the range"
    if row["outcome"] == "found" and row["false_alarm_rate"] >= search.manifest["search"]["probability"] / 10:
        yield "its false alarms are frequent, and one during the attack counts as a detection"
    if not pd.isna(row["falls_at"]):
        yield f"the rate is NOT MONOTONE: it has fallen again at {row['falls_at']:.4g}"


def _magnitude_cells(search: ResultFolder, row: dict[str, Any]) -> list[str]:
    found, bound = row["outcome"] == "found", row["bound"]
    if row["broken"]:
        verdict = "BROKEN"
    elif pd.isna(bound):
        verdict = ABSENT
    else:
        tested = row["outcome"] != "not judged" and abs(search.manifest["search"]["span"]["far"]) > abs(bound)
        verdict = "not broken" if tested else "not tested"
    return [
        row["detector"],
        _with_unit(search, _rounded_down(row["magnitude"])) if found else row["outcome"],
        _bound(search, bound),
        verdict,
        _seconds(row["deadline"]) if found else ABSENT,
    ]


def _harm_cells(search: ResultFolder, row: dict[str, Any]) -> list[str]:
    if row["outcome"] != "found":
        return [row["detector"], row["outcome"], *[ABSENT] * 3]
    depths = (row["harm"], row["harm_without_attack"])
    return [
        row["detector"],
        *(ABSENT if pd.isna(x) else f"{x:.4g}" if x > 0 else f"safe ({x:.4g})" for x in depths),
        ABSENT if pd.isna(row["magnitude"]) else _with_unit(search, f"{row['magnitude']:.4g}"),
        "none" if pd.isna(row["alarm"]) else _seconds(row["alarm"]),
    ]


def _worst_remarks(search: ResultFolder, row: dict[str, Any]) -> Iterator[str]:
    options, stated = search.manifest["search"], search.manifest["guarantees"][0][row["detector"]]
    if row["outcome"] == "not judged":
        yield "in no run did the attack start and the deadline come with the detector at work"
    elif row["outcome"] == "no miss":
        yield "it alarmed in time in every run that was tried"
    if options["goal"] == "harm":
        if row["harm_without_attack"] > 0:
            yield "this noise does harm even without the attack"
        return
    if options["by"] is None and "by" in stated:
        yield f"the deadline is that of its guarantee: {stated['by']}"
    elif options["by"] is None:
        yield f"a miss is a run without any alarm. There is no guarantee, because {stated['none']}"
    elif "by" in stated and options["claim"] is None:
        yield f"its guarantee has a deadline of its own, and is judged by that: {stated['by']}"
    if math.isclose(row["magnitude"], options["span"]["far"], rel_tol=1e-6):
        yield "it misses the far end of the range, and may miss more. Widen the range"


def _bound(search: ResultFolder, bound: float) -> str:
    return ABSENT if pd.isna(bound) else _with_unit(search, "-" * (bound < 0) + rounded_up(abs(bound)))


def _rounded_down(value: float) -> str:
    """Four digits, and never more than was found."""
    step = 10.0 ** (math.floor(math.log10(abs(value))) - 3) if value else 1.0
    return f"{math.trunc(value / step * (1 + 1e-12)) * step:.4g}"


def _with_unit(search: ResultFolder, number: str) -> str:
    return f"{number} {search.manifest['search']['unit']}".strip()


def _seconds(time: float) -> str:
    return ABSENT if pd.isna(time) else f"{time:.6g} s"
