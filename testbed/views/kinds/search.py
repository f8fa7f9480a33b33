"""The tables of a search."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from testbed.search.kind import replay_command
from testbed.views import guarantees, limits, text
from testbed.views.cells import Cell, Column, Record
from testbed.views.kinds import rare
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_CAVEAT = "A search shows what can be missed. That it found nothing worse proves nothing."
_FOUND = "Unless it is exact, the true limit may be larger."
_OUTCOMES = {
    "false alarms": "it alarms that often without any attack, so there is no smallest magnitude",
    "below the range": "the rate is already reached at the near end of the range",
    "not reached": "no magnitude that was tried reaches the rate. Widen the range",
    "not judged": "in no run did the attack start and the deadline come with the detector at work",
    "no miss": "it alarmed in time in every run that was tried",
}
_DETECTOR = Column("Detector", "detector")


def headline(study: Stored) -> str:
    options = study.results.manifest["search"]
    if rare.holds(study):
        return rare.headline(study)
    span, by = options["span"], rare.until(options["by"])
    within = (
        f" from {span['near']:g} to {text.quantity(format(span['far'], 'g'), options['unit'])}"
        if span
        else ""
    )
    if options["kind"] == "smallest":
        share, runs = text.rate(options["probability"]), text.count(study.config["runs"], "run")
        return f"The smallest {span['key']}{within} that is detected{by} in {share} of {runs}"
    if options["goal"] == "harm":
        return f"The most harm before an alarm{by}" + (f", for {span['key']}{within}" if span else "")
    return f"The largest {span['key']}{within} that is missed{by}"


def overview(study: Stored) -> Iterator[tuple[str, Table]]:
    options, rows = study.results.manifest["search"], study.results.summary.to_dict("records")
    worst = options["kind"] == "worst"
    columns = _worst_columns(options) if worst else _smallest_columns(options["unit"])
    notes = [f"{row['detector']}: {remark}." for row in rows for remark in _remarks(study, row)]
    for row in rows:
        stops = [f"{n:,} {how}" for how in ("diverged", "failed") if (n := row.get(f"{how}_runs"))]
        row["detector"] = Cell(row["detector"], notes=stops)
        if not text.missing(limit := row.get("detection_limit")):
            row["limit"] = limits.cell(limit, options["unit"], row["detection_limit_exact"])
            if math.isclose(row["magnitude"], limit, rel_tol=1e-9):  # the pair's, so it reads the same
                row["magnitude"] = Cell(text.quantity(limits.written(limit), options["unit"]), data=[limit])
        if said := verdict(options, row):
            row["verdict"] = said
    records = [_with_outcome(columns[1], row) for row in rows]
    yield "summary", tabulate(headline(study), columns, records, notes=notes + [_CAVEAT] * worst)
    if worst:
        commands = (Cell(replay_command(study.results, row["point"]), code=True) for row in rows)
        records = [row | {"replay": command} for row, command in zip(rows, commands, strict=True)]
        yield "replays", tabulate("The worst runs", [_DETECTOR, Column("Replay", "replay")], records)


def _smallest_columns(unit: str) -> list[Column]:
    return [
        _DETECTOR,
        Column("Smallest", "smallest", unit, "With its 95% interval in brackets.", write=text.number),
        Column("Guarantee", "guarantee", unit, write=guarantees.written),
        Column("False alarms", "false_alarm_rate", "%"),
    ]


def _worst_columns(options: Record) -> list[Column]:
    unit, bound = options["unit"], "Guarantee" if options["claim"] is None else "Claim"
    if options["goal"] == "harm":
        return [
            _DETECTOR,
            Column("Depth in the unsafe set", "harm", write=_depth),
            Column("Same noise, no attack", "harm_without_attack", write=_depth),
            Column("Magnitude", "magnitude", unit, write=text.number),
            Column("Alarm", "alarm", "s", "A dash if there was none."),
        ]
    return [
        _DETECTOR,
        Column("Largest miss found", "magnitude", unit, write=text.rounded_down),
        Column("Detection limit", "limit", meaning=f"{limits.MEANING} {_FOUND}"),
        Column(bound, "bound", unit, write=guarantees.written),
        Column("Verdict", "verdict"),
        Column("No alarm by", "deadline", "s"),
    ]


def _with_outcome(answer: Column, row: dict[str, Any]) -> dict[str, Any]:
    """Where nothing was found, the answer's cell says why, and the nearest run's numbers are left out."""
    if row["outcome"] == "found":
        return row
    row = row | dict.fromkeys(("magnitude", "deadline", "harm", "harm_without_attack", "alarm"), math.nan)
    return row | {answer.key: replace(answer.cell(row), text=row["outcome"])}


def verdict(options: Record, row: Record) -> str:
    """On the guarantee or the claim. Empty if there is none."""
    if row.get("broken"):
        return "BROKEN"
    if options.get("goal") != "magnitude" or pd.isna(row["bound"]):
        return ""
    tested = row["outcome"] != "not judged" and abs(options["span"]["far"]) > abs(row["bound"])
    return "not broken" if tested else "not tested"


def _remarks(study: Stored, row: Record) -> Iterator[str]:
    options, stated = (
        study.results.manifest["search"],
        study.results.manifest["guarantees"][0][row["detector"]],
    )
    if row["outcome"] in _OUTCOMES:
        yield _OUTCOMES[row["outcome"]]
    if options["kind"] == "smallest":
        found = row["outcome"] == "found"
        if found and (math.isinf(row["smallest_low"]) or math.isinf(row["smallest_high"])):
            yield "the rate is nowhere shown to exceed the probability. Raise runs, or widen the range"
        if found and row["false_alarm_rate"] >= options["probability"] / 10:
            yield "its false alarms are frequent, and one during the attack counts as a detection"
        if not pd.isna(row["falls_at"]):
            yield f"the rate is NOT MONOTONE: it has fallen again at {text.number(row['falls_at'])}"
    elif options["goal"] == "harm":
        if row["harm_without_attack"] > 0:
            yield "this noise does harm even without the attack"
    else:
        if options["by"] is None and "by" in stated:
            yield f"the deadline is that of its guarantee: {stated['by']}"
        elif options["by"] is None:
            yield f"a miss is a run without any alarm. There is no guarantee, because {stated['none']}"
        elif "by" in stated and options["claim"] is None:
            yield f"its guarantee has a deadline of its own, and is judged by that: {stated['by']}"
        if isinstance(reason := row.get("no_limit_reason"), str):
            yield f"there is no detection limit, because {reason}"
        elif (
            options["by"] is None
            and not row["broken"]
            and abs(row.get("detection_limit", math.nan)) > abs(row["bound"])
        ):
            yield (
                "the bound lies below the detection limit. So it is wrong for another start or other "
                "parameters within the model, or the detector can raise false alarms"
            )
        if math.isclose(row["magnitude"], options["span"]["far"], rel_tol=1e-6):
            yield "it misses the far end of the range, and may miss more. Widen the range"
        elif abs(row["magnitude"]) < 0.999 * abs(row.get("detection_limit", math.nan)):
            yield (
                "the miss is below the detection limit. The detector may alarm in both runs of the pair, or "
                "the pair may need another start or other parameters than this plant has"
            )


def _depth(depth: float) -> str:
    return text.number(depth) if depth > 0 else f"safe ({text.number(depth)})"
