"""The table of a comparison, with what a reader must know of its tests."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from testbed.comparing import matching
from testbed.comparing.differences import CUT, Question, failed_points, seed_at
from testbed.comparing.measures import CAUGHT, DELAY, DETECTED, FALSE_ALARMS, HARM
from testbed.study.control import COST
from testbed.study.results import ResultFolder
from testbed.views import text
from testbed.views.cells import Cell, Column, Record, Row
from testbed.views.table import Table

_HEADER = ["Measure", "First", "Second", "Difference", "p", "Corrected p"]
_TITLES = {
    DETECTED: "Detected",
    FALSE_ALARMS: "False alarms",
    DELAY: "Delay with misses",
    CAUGHT: "Caught before harm",
    HARM: "Harm",
    COST: "Control cost",
}
_LISTED = 6


@dataclass(frozen=True, repr=False)
class Comparison(Table):
    """What `testbed.compare` returns."""

    _frame: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)

    def to_frame(self) -> pd.DataFrame:
        """One row for each test, unrounded, with the columns that `testbed.compare` lists."""
        return self._frame.copy()


def comparison(question: Question, frame: pd.DataFrame) -> Comparison:
    rows = [Row(_cells(record), heading=_heading(question, record)) for record in frame.to_dict("records")]
    legend = {
        "Difference": "The first less the second. For rates, in percentage points.",
        "Brackets": "The 95% interval of that one difference.",
        "Corrected p": "Below 0.05, a difference is unlikely to be chance. Above, there may still be one.",
    }
    notes = [
        *_pairing(question, frame),
        *_differences(question),
        *_left_out(question),
        *_cautions(question, frame),
    ]
    notes.append(f"The correction is Holm's, for {text.count(frame['p_value'].count(), 'test')}.")
    return Comparison(_title(question), _HEADER, rows, notes, legend, frame.drop(columns=CUT))


def _title(question: Question) -> str:
    if question.within:
        return "The detectors against each other"
    if question.first is question.second and question.points and len(set(question.points[0])) > 1:
        return "Point {} against point {}".format(*question.points[0])
    kind = question.first.kind.name
    return f"The first {kind} against the second"


def _heading(question: Question, record: Record) -> str:
    if question.first.kind.name == "benchmark":
        overall = text.missing(record["plant"])
        place = f"over {text.count(record['plants'], 'plant')}" if overall else record["plant"]
    else:
        sides = (question.first, record["point"]), (question.second, record["rival_point"])
        place = _against(text.assignments(side.manifest["points"][k]["values"]) for side, k in sides)
    who = "the plant" if text.missing(record["detector"]) else _against([record["detector"], record["rival"]])
    return f"{place}: {who}" if place else who


def _against(names: Iterable[str]) -> str:
    return " against ".join(dict.fromkeys(filter(None, names)))


def _cells(record: Record) -> list[Cell]:
    unit = {DELAY: "s", COST: ""}.get(record["measure"], "%")
    sides = Column("", "", unit, write=text.percent if unit == "%" else text.number)
    value, low, high = ends = [record[f"difference{end}"] for end in ("", "_low", "_high")]
    shown, interval = text.ABSENT, ""
    if not math.isnan(value):
        shown = text.quantity(text.difference(value, unit == "%"), unit.replace("%", "points"))
    if not math.isnan(low):
        interval = f"[{', '.join(text.difference(end, unit == '%', sign=False) for end in (low, high))}]"
    return [
        Cell(_TITLES[record["measure"]]),
        *(replace(sides, key=key).cell(record) for key in ("value", "rival_value")),
        Cell(shown, interval, data=ends),
        *(Cell(text.p_value(record[key]), data=[record[key]]) for key in ("p_value", "p_adjusted")),
    ]


def _pairing(question: Question, frame: pd.DataFrame) -> Iterator[str]:
    if question.within:
        yield "The tests are paired: all detectors watch the same runs."
        return
    first, second = question.first, question.second
    seeds, runs = [], []
    for a, b in question.points or [(0, 0)]:
        seeds.append((seed_at(first, a), seed_at(second, b)))
        if len(set(seeds[-1])) == 1:
            runs.append((first.manifest["points"][a]["runs"], second.manifest["points"][b]["runs"]))
    if not frame["paired"].all():
        a, b = next(pair for pair in seeds if pair[0] != pair[1])
        yield (
            f"The tests are not paired: the seeds differ ({a} and {b}), so the runs share no noise. With one "
            "seed, a smaller difference would show."
        )
        return
    yield "The tests are paired: both sides have the same seed, so runs of one number share their noise."
    if unequal := [pair for pair in runs if pair[0] != pair[1]]:
        a, b = unequal[0]
        yield f"The sides have {a:,} and {b:,} runs. Only the first {min(a, b):,} of each count here."


def _differences(question: Question) -> Iterator[str]:
    found = matching.differing_settings(question.first, question.second)
    shown = [
        f"{key} ({' and '.join(text.shortened('none' if x is None else text.value(x), 30) for x in pair)})"
        for key, pair in found.items()
    ]
    if shown:
        yield f"The settings differ in {_listed(shown)}."


def _left_out(question: Question) -> Iterator[str]:
    sides = (question.first, question.second)
    names = [matching.detectors_of(results) for results in sides]
    for k, where in enumerate([""] if question.within else [" of the first", " of the second"]):
        points = set(range(len(sides[k].manifest["points"])))
        used = {pair[k] for pair in question.points} if question.points else points
        if failed := sorted(failed_points(sides[k]) & used):
            yield f"These points{where} failed, and are left out: {_listed(failed)}."
        if not question.chosen and (unmatched := sorted(points - used)):
            yield f"These points{where} have no match, and are left out: {_listed(unmatched)}."
        if not question.within and question.detector is None and question.rival is None:
            met = {pair[k] for pair in question.pairs(*names)}
            if alone := [name for name in names[k] if name not in met]:
                yield f"These detectors{where} have no namesake, and are left out: {_listed(alone)}."


def _cautions(question: Question, frame: pd.DataFrame) -> Iterator[str]:
    first, second, measures = question.first, question.second, set(frame["measure"])
    pairs = set(zip(frame["point"], frame["rival_point"], strict=True)) if "point" in frame else set()
    setups = [(_setup(first, a), _setup(second, b)) for a, b in pairs]
    if DELAY in measures:
        yield (
            "Delay with misses is a mean, in which a miss counts with the whole time from the attack's start "
            "to the horizon. Its interval is approximate, and too narrow if misses are rare."
        )
    if FALSE_ALARMS in measures and len({(id(a), id(b)) for a, b in setups}) < len(setups):
        yield "Points that differ only in the attack share their false alarms, which are tested once."
    if any(a["horizon"] != b["horizon"] for a, b in setups):
        yield "The horizons differ. Rates are per run, and grow with it. Delays are cut to the shorter one."
    elif frame[CUT].any():
        yield "The attacks start at different times, so delays are cut to the time that both sides watched."
    if COST in measures:
        yield "Each control cost has the weights of its own controller. Compare them only if those agree."
    if any(setup.get("calibrated") for side in (first, second) for setup in side.manifest["setups"].values()):
        yield "The tests hold for the thresholds that calibration gave. Another seed would give others."
    if first.kind.name == "recording":
        yield (
            "The tests cover what the injected attack draws at random, and say nothing of other recordings. "
            "Runs that are all alike get no test."
        )
    elif first.kind.name == "benchmark":
        yield "Rates are counted as in the leaderboard, over the cases that both sides have."
    elif 1 in (first.manifest["format_version"], second.manifest["format_version"]):
        yield "Runs of format 1 are counted by today's rules, so a rate may differ from their summary's."
    if frame[["value", "rival_value"]].isna().any(axis=None):
        yield "A side with too many unknown outcomes has no value, and gets no test."


def _setup(results: ResultFolder, point: int) -> Record:
    return results.manifest["setups"][str(results.manifest["points"][point]["baseline"])]


def _listed(items: Sequence[object]) -> str:
    more = f" and {len(items) - _LISTED:,} more" * (len(items) > _LISTED)
    return ", ".join(map(str, items[:_LISTED])) + more
