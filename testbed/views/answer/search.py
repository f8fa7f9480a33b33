"""The answer of a search."""

import math
from collections.abc import Iterator, Sequence

from testbed.views import guarantees, text
from testbed.views.answer.wording import each, grouped, joined, named, sentence
from testbed.views.cells import Cell, Record
from testbed.views.kinds import rare, search
from testbed.views.stored import Stored

_SMALLEST = {
    "false alarms": "attack-free runs already alarm that often for {}",
    "below the range": "the near end of the range already has that rate for {}",
    "not reached": "no magnitude that was tried has that rate for {}",
    "not judged": "too few runs could be judged for {}",
}
_WORST = {"no miss": "the search found no miss for {}", "not judged": "no run could be judged for {}"}


def sentences(study: Stored) -> Iterator[str]:
    options, rows = study.results.manifest["search"], study.results.summary.to_dict("records")
    table = next((rare if rare.holds(study) else search).overview(study))[1]
    # The table's first figure is the answer, rounded to the safe side.
    cells = {row["detector"]: shown.cells[1] for row, shown in zip(rows, table.rows, strict=True)}
    found = [row for row in rows if row["outcome"] == "found"]
    answer = {"smallest": _smallest, "worst": _worst, "rare": _rare}[options["kind"]]
    yield from answer(study, rows, {row["detector"]: cells[row["detector"]] for row in found})


def _estimates(study: Stored, cells: dict[str, Cell]) -> str:
    """The headline, with each detector's figure and its interval."""
    if not cells:
        return f"{search.headline(study)} was not found."
    phrases = {name: cell.text + _interval(cell) for name, cell in cells.items()}
    listed = each(phrases, "for", study.detectors)
    return f"{search.headline(study)} is estimated at {listed}."


def _interval(cell: Cell) -> str:
    if not cell.interval:
        return ""
    low, high = cell.interval.strip("[]").split(", ")
    ends = (
        f"{high} and below" if low == "-inf" else f"{low} and above" if high == "inf" else f"{low} to {high}"
    )
    return f" (95% interval {'unbounded' if (low, high) == ('-inf', 'inf') else ends})"


def _others(study: Stored, rows: Sequence[Record], outcomes: dict[str, str]) -> list[str]:
    groups = grouped({row["detector"]: row["outcome"] for row in rows if row["outcome"] != "found"})
    return [outcomes[outcome].format(named(names, study.detectors)) for outcome, names in groups.items()]


def _smallest(study: Stored, rows: Sequence[Record], cells: dict[str, Cell]) -> Iterator[str]:
    options = study.results.manifest["search"]
    yield _estimates(study, cells)
    found = [row for row in rows if row["outcome"] == "found"]
    falling = [row["detector"] for row in found if not text.missing(row["falls_at"])]
    loud = [row["detector"] for row in found if row["false_alarm_rate"] >= options["probability"] / 10]
    caveats = [
        *_others(study, rows, _SMALLEST),
        *[f"the rate falls again at a larger magnitude for {named(falling)}"] * bool(falling),
        *[f"frequent false alarms count as detections for {named(loud)}"] * bool(loud),
    ]
    if caveats:
        yield sentence(*caveats)
    certain = {
        row["detector"]: text.quantity(guarantees.written(row["guarantee"]), options["unit"])
        for row in rows
        if not text.missing(row["guarantee"])
    }
    if certain:
        yield f"An alarm by the detector's own deadline is guaranteed beyond {each(certain, 'for', study.detectors)}."
    elif not caveats:
        yield "That holds under random noise, and is no guarantee."


def _worst(study: Stored, rows: Sequence[Record], cells: dict[str, Cell]) -> Iterator[str]:
    options = study.results.manifest["search"]
    if options["goal"] == "harm":
        depths = {name: cell.data[0] for name, cell in cells.items()}
        phrases = {name: f"{text.number(x)} deep" for name, x in depths.items() if x > 0}
        safe = [name for name in depths if name not in phrases]
        anyway = [r["detector"] for r in rows if r["detector"] in phrases and r["harm_without_attack"] > 0]
        until = rare.until(options["by"])
        found = [
            f"before any alarm{until}, the worst run that was found went into the unsafe set "
            + each(phrases, "for", study.detectors)
        ] * bool(phrases)
        found += [f"the same noise does harm without the attack for {named(anyway)}"] * bool(anyway)
        found += [
            f"no run was found that is unsafe before an alarm{until} for {named(safe, study.detectors)}"
        ] * bool(safe)
    else:
        phrases = {name: cell.text for name, cell in cells.items()}
        until = rare.until(options["by"]) or " until the detector's deadline"
        found = [
            f"with the worst noise that was found, there is no alarm{until} at an {options['span']['key']} of "
            + each(phrases, "for", study.detectors)
        ] * bool(phrases)
    yield sentence(*found, *_others(study, rows, _WORST))
    if options["goal"] == "magnitude":
        yield from _verdicts(study, rows)
    yield "A search shows what can happen, and does not prove that nothing worse can."


def _verdicts(study: Stored, rows: Sequence[Record]) -> Iterator[str]:
    options = study.results.manifest["search"]
    bound = "guarantee" if options["claim"] is None else "claim"
    said = {"BROKEN": "was broken", "not broken": "was not broken", "not tested": "was not tested"}
    verdicts = {
        row[
            "detector"
        ]: f"{said[verdict]} at {text.quantity(guarantees.written(row['bound']), options['unit'])}"
        for row in sorted(rows, key=lambda row: not row["broken"])
        if (verdict := search.verdict(options, row))
    }
    if verdicts:
        yield f"The {bound} {each(verdicts, 'for', study.detectors)}."


def _rare(study: Stored, rows: Sequence[Record], cells: dict[str, Cell]) -> Iterator[str]:
    options = study.results.manifest["search"]
    yield _estimates(study, cells)
    asks_probability = options["probability"] is None and options["mean_time"] is None
    reasons = {}
    for row in (row for row in rows if row["outcome"] != "found"):
        bound = row["probability_high"] if asks_probability else math.nan
        below = "" if text.missing(bound) else f", only an upper bound of {rare.rounded_up(bound):.2g}"
        reasons[row["detector"]] = f"({row['outcome']}){below}"
    if reasons:
        groups = grouped(reasons).items()
        yield f"There is no estimate {joined([f'for {named(names, study.detectors)} {why}' for why, names in groups])}."
    yield f"The search simulated {text.count(sum(row['runs'] for row in rows), 'run')}."
