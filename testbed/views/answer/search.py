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
    if low == "-inf":
        return " (95% interval unbounded)" if high == "inf" else f" (95% interval {high} and below)"
    return f" (95% interval {low} {'and above' if high == 'inf' else f'to {high}'})"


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
        listed = each(certain, "for", study.detectors)
        yield f"An alarm by the detector's own deadline is guaranteed beyond {listed}."
    elif not caveats:
        yield "That holds under random noise, and is no guarantee."


def _worst(study: Stored, rows: Sequence[Record], cells: dict[str, Cell]) -> Iterator[str]:
    options, found = study.results.manifest["search"], [row for row in rows if row["outcome"] == "found"]
    if options["goal"] == "harm":
        yield sentence(*_harm(study, found), *_others(study, rows, _WORST))
    else:
        sizes = {
            row["detector"]: f"{cells[row['detector']].text} (no alarm by {text.seconds(row['deadline'])})"
            for row in found
        }
        largest = f"the largest {options['span']['key']} that was found to be missed is "
        misses = largest + each(sizes, "for", study.detectors)
        yield sentence(misses * bool(sizes), *_others(study, rows, _WORST))
        yield from _verdicts(study, rows)
    yield "A search shows what can happen, and does not prove that nothing worse can."


def _harm(study: Stored, rows: Sequence[Record]) -> Iterator[str]:
    before = f"before an alarm{rare.until(study.results.manifest['search']['by'])}"
    harmed = [row for row in rows if row["harm"] > 0]
    if depths := {row["detector"]: text.number(row["harm"]) for row in harmed}:
        listed = each(depths, "for", study.detectors)
        yield f"the greatest depth in the unsafe set that was found {before} is {listed}"
    if anyway := [row["detector"] for row in harmed if row["harm_without_attack"] > 0]:
        yield f"the same noise does harm without the attack for {named(anyway, study.detectors)}"
    if safe := [row["detector"] for row in rows if row["detector"] not in depths]:
        yield f"no run was found that gets into the unsafe set {before} for {named(safe, study.detectors)}"


def _verdicts(study: Stored, rows: Sequence[Record]) -> Iterator[str]:
    options = study.results.manifest["search"]
    bound = "guarantee" if options["claim"] is None else "claim"
    unit = options["unit"]
    verdicts = {
        row["detector"]: f"of {text.quantity(guarantees.written(row['bound']), unit)} was {verdict.lower()}"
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
        below = "" if text.missing(bound) else f", only a 95% interval up to {rare.rounded_up(bound):.2g}"
        reasons[row["detector"]] = f"({row['outcome']}){below}"
    if reasons:
        clauses = [f"for {named(names, study.detectors)} {why}" for why, names in grouped(reasons).items()]
        yield f"There is no estimate {joined(clauses)}."
    yield f"The search simulated {text.count(sum(row['runs'] for row in rows), 'run')}."
