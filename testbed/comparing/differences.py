"""Every difference between two sides, with its interval and its test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from testbed.benchmark import statistics
from testbed.benchmark.outcomes import Outcomes, outcomes_of
from testbed.comparing import matching, measures
from testbed.comparing.measures import DELAY, FALSE_ALARMS, OF_A_DETECTOR, OF_THE_PLANT, Measured
from testbed.study.results import ResultFolder
from testbed.study.rows import NO_DETECTOR

Row = dict[str, Any]
CUT = "cut"
"""A further column, for the notes: whether delays were cut to the time that the other side watched."""


@dataclass(frozen=True)
class Question:
    """What is compared. Within one result, `second` is `first`.

    points  the pairs of points. None for the detectors at each point of one study, and for benchmarks
    within  whether the sides are the detectors of one study, which watch the very same runs
    chosen  whether the user chose the points
    """

    first: ResultFolder
    second: ResultFolder
    points: Sequence[tuple[int, int]] | None
    detector: str | None
    rival: str | None
    measures: Sequence[str]
    within: bool
    chosen: bool

    def pairs(self, first: Sequence[str], second: Sequence[str]) -> list[tuple[str, str]]:
        return matching.detector_pairs(first, None if self.within else second, self.detector, self.rival)


def differences(question: Question) -> pd.DataFrame:
    """With the columns that `testbed.compare` lists. It has none if there is nothing to compare."""
    rows = _of_benchmarks(question) if question.first.kind.name == "benchmark" else _of_studies(question)
    frame = pd.DataFrame(rows)
    if len(frame):
        tested = frame["p_value"].notna()
        frame.loc[tested, "p_adjusted"] = statistics.holm(frame.loc[tested, "p_value"].to_numpy())
    return frame


def failed_points(results: ResultFolder) -> set[int]:
    """Those whose runs, or whose attack-free runs, are not all there."""
    points = results.manifest["points"]
    lost = {(failure["point"], failure["attack_free"]) for failure in results.manifest["failures"]}
    return {
        point["point"]
        for point in points
        if (point["point"], False) in lost
        or (point["baseline"], points[point["baseline"]]["attacked"]) in lost
    }


def seed_at(results: ResultFolder, point: int) -> int:
    return int(results.manifest["points"][point]["values"].get("seed", results.manifest["seed"]))


def _sharing(question: Question, points: Sequence[int]) -> tuple[bool, list[int]]:
    """Whether the two points are paired, and how many runs of each count. Runs of one seed and number draw
    the same random numbers, whatever the plant does with them, so an unpaired test would be wrong."""
    sides = list(zip((question.first, question.second), points, strict=True))
    runs = [results.manifest["points"][point]["runs"] for results, point in sides]
    paired = seed_at(*sides[0]) == seed_at(*sides[1])
    return paired, [min(runs)] * 2 if paired else runs


def _of_studies(question: Question) -> Iterator[Row]:
    first, second = question.first, question.second
    points = question.points or [(k, k) for k in range(len(first.manifest["points"]))]
    lost, done = (failed_points(first), failed_points(second)), set()
    for a, b in (pair for pair in points if pair[0] not in lost[0] and pair[1] not in lost[1]):
        paired, runs = _sharing(question, (a, b))
        own = cache(partial(measures.of_point, first, a, runs=runs[0]))
        other = own if question.within else cache(partial(measures.of_point, second, b, runs=runs[1]))
        at = first.manifest["points"][a], second.manifest["points"][b]
        place = {"point": a, "rival_point": b, **at[1]["values"], **at[0]["values"]}
        baselines = at[0]["baseline"], at[1]["baseline"]
        skipped = [FALSE_ALARMS] * (baselines in done)  # several points share these runs
        done.add(baselines)
        names = matching.detectors_of(first, a), matching.detectors_of(second, b)
        for detector, rival in question.pairs(*names):
            if wanted := [m for m in question.measures if m in OF_A_DETECTOR and m not in skipped]:
                for row in _tested(own(detector), other(rival), wanted, paired):
                    yield place | {"detector": detector, "rival": rival} | row
        if not question.within and (wanted := [m for m in question.measures if m in OF_THE_PLANT]):
            sides = own([*names[0], NO_DETECTOR][0]), other([*names[1], NO_DETECTOR][0])
            for row in _tested(*sides, wanted, paired):
                yield place | {"detector": None, "rival": None} | row


def _of_benchmarks(question: Question) -> Iterator[Row]:
    """Overall and on each plant, over the cases that both detectors have."""
    first = _by_detector(question.first)
    second = first if question.within else _by_detector(question.second)
    plants = [
        p
        for p in question.first.manifest["suite"]["plants"]
        if p in question.second.manifest["suite"]["plants"]
    ]
    paired, runs = _sharing(question, (0, 0))
    for plant in [None] * (len(plants) > 1) + [*plants]:
        # Seconds on one plant are not those on another.
        wanted = [m for m in question.measures if m in OF_A_DETECTOR and (plant or m != DELAY)]
        for detector, rival in question.pairs(list(first), list(second)):
            if cases := [key for key in first[detector] if key in second[rival] and plant in (None, key[0])]:
                own = measures.of_cases([first[detector][key] for key in cases], runs[0])
                other = measures.of_cases([second[rival][key] for key in cases], runs[1])
                place = {"plant": plant, "plants": len({key[0] for key in cases}), "cases": len(cases)}
                for row in _tested(own, other, wanted, paired):
                    yield place | {"detector": detector, "rival": rival} | row


def _by_detector(results: ResultFolder) -> dict[str, dict[tuple[str, str], Outcomes]]:
    found: dict[str, dict[tuple[str, str], Outcomes]] = {
        n: {} for n in results.manifest["suite"]["detectors"]
    }
    for outcomes in outcomes_of(results):
        found[outcomes.detector][outcomes.plant, outcomes.case] = outcomes
    return found


def _tested(own: Measured, other: Measured, wanted: Sequence[str], paired: bool) -> Iterator[Row]:
    for measure in (m for m in wanted if m in own.observed and m in other.observed):
        first, second = own.observed[measure], other.observed[measure]
        cut = False
        if measure == DELAY:
            first, second = whole = measures.censored(own, own), measures.censored(other, other)
            if paired or not measures.watch_alike(own, other):
                first, second = measures.censored(own, other), measures.censored(other, own)
                cut = first.mean < whole[0].mean or second.mean < whole[1].mean
        found = statistics.difference(first, second, paired)
        if own.repeated and other.repeated:
            found = statistics.Difference(found.value)
        yield {
            "measure": measure,
            "value": first.mean,
            "rival_value": second.mean,
            "difference": found.value,
            "difference_low": found.low,
            "difference_high": found.high,
            "p_value": found.p,
            "p_adjusted": np.nan,
            "paired": paired,
            "test": found.test,
            "runs": int(first.weights.any(axis=0).sum()),
            "rival_runs": int(second.weights.any(axis=0).sum()),
            CUT: cut,
        }
