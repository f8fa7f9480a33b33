"""The tables of a search for a rare event, and of a calibration that used its method."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from testbed.study.rare.estimates import FOUND, REASONS
from testbed.views import text
from testbed.views.cells import Cell, Column, Record
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_BRACKETS = {"Brackets": "The 95% interval, from independent repeats."}
_DETECTOR, _RUNS = Column("Detector", "detector"), Column("Runs", "runs")
_PROBABILITY = Column("Probability", "probability", write=lambda p: f"{p:.3g}")
_MEAN_TIME = Column("Mean time", "mean_time", "s", write=lambda seconds: f"{seconds:.3g}")
_THRESHOLD = Column("Threshold", "threshold")


def holds(study: Stored) -> bool:
    return bool(study.results.manifest["search"]["kind"] == "rare")


def headline(study: Stored) -> str:
    options = study.results.manifest["search"]
    if options["mean_time"] is not None:
        return f"The threshold for a mean time of {text.duration(options['mean_time'])} between false alarms"
    if options["probability"] is not None:
        return f"The threshold for a probability of {options['probability']:g} of {_event(study)}"
    return f"The probability of {_event(study)}"


def curve_caption(study: Stored) -> str:
    options = study.results.manifest["search"]
    if options["event"] == "harm":
        return f"The probability of coming this near to {_event(study)}"
    event = "a first false alarm in the second half of a run" if options["quarters"] else _event(study)
    return f"The probability of {event} at each threshold"


def overview(study: Stored) -> Iterator[tuple[str, Table]]:
    options, rows = study.results.manifest["search"], study.results.summary.to_dict("records")
    if options["mean_time"] is not None:
        columns = [_THRESHOLD, _MEAN_TIME]
    else:
        columns = [_PROBABILITY, _THRESHOLD] if options["probability"] is None else [_THRESHOLD, _PROBABILITY]
    notes = [f"{row['detector']}: {REASONS[row['outcome']]}." for row in rows if row["outcome"] != FOUND]
    if options["mean_time"] is not None:
        notes.append(
            f"The rate of false alarms is measured from {text.seconds(options['quarters'][1])} on, and taken "
            "to be constant. Alarms at start-up do not count."
        )
    records = [_record(columns[0], row) for row in rows]
    columns = [_DETECTOR, *columns, _RUNS]
    yield "summary", tabulate(headline(study), columns, records, notes=notes, legend=_BRACKETS)


def calibration(study: Stored) -> Iterator[tuple[str, Table]]:
    records = [
        _record(_THRESHOLD, _with_floats(row)) | {"point": int(baseline)}
        for baseline, setup in study.results.manifest["setups"].items()
        for row in setup.get("calibration", {}).values()
    ]
    if records:
        columns = [_DETECTOR, _THRESHOLD, replace(_PROBABILITY, title="False alarms per run"), _RUNS]
        title = f"Calibration to {study.config['calibrate']:g}"
        points = study.points if len(study.setups) > 1 else ()
        yield "calibration", tabulate(title, columns, records, points, legend=_BRACKETS)


def _with_floats(row: Record) -> Record:
    """A manifest holds None for a number that is missing or infinite."""
    open_ended = row["outcome"] == FOUND and row["threshold_high"] is None
    return {key: math.nan if v is None else v for key, v in row.items()} | dict.fromkeys(
        ["threshold_high"] * open_ended, math.inf
    )


def _record(answer: Column, row: Record) -> dict[str, Any]:
    """Where there is no estimate, the answer's cell says why, and gives the bound if there is one."""
    stops = [f"{n:,} {how}" for how in ("diverged", "failed") if (n := row[f"{how}_runs"])]
    record = {**row, "detector": Cell(row["detector"], notes=stops)}
    record["threshold"] = replace(_THRESHOLD, write=partial(text.number, digits=_digits(row))).cell(row)
    if row["outcome"] != FOUND:
        bound = row["probability_high"]
        below = "" if text.missing(bound) else f": below {rounded_up(bound):.2g}"
        record[answer.key] = replace(answer.cell(row), text=row["outcome"] + below, interval="")
    return record


def _digits(row: Record) -> int:
    """Enough for two digits of the way from a threshold to its interval's ends, and for 0.99999998 not to
    read as 1."""
    value, digits = row["threshold"], 5
    if not value or not math.isfinite(value):
        return digits
    gaps = [abs(row.get(f"threshold_{end}", value) - value) for end in ("low", "high")]
    gap = min((gap for gap in gaps if gap > 0), default=math.inf)
    while digits < 17:
        shown = float(text.number(value, digits))
        looks_round = shown == float(f"{value:.2g}") and not math.isclose(shown, value, rel_tol=1e-14)
        if gap >= 10.0 ** (math.floor(math.log10(abs(value))) + 2 - digits) and not looks_round:
            break
        digits += 1
    return digits


def rounded_up(bound: float) -> float:
    step = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return math.ceil(bound / step) * step


def until(by: str | float | None) -> str:
    """A search's deadline in words, after a space."""
    return "" if by is None else f" by {by}" if isinstance(by, str) else f" within {text.seconds(by)}"


def _event(study: Stored) -> str:
    options = study.results.manifest["search"]
    by = until(options["by"])
    return {
        "false_alarm": f"a false alarm within {text.seconds(study.setups[0]['horizon'])}",
        "miss": f"no alarm{by or ' at all'} under the attack",
        "harm": f"harm before an alarm{by}",
    }[options["event"]]
