"""The answer of a sweep. It speaks of the values that were tried, and of none between them."""

from collections.abc import Collection, Iterator
from itertools import groupby
from typing import Any

import pandas as pd

from testbed.views import text
from testbed.views.answer.single import NO_LIMITS, alarms_anyway, false_alarms
from testbed.views.answer.wording import each, grouped, joined, named, sentence, span
from testbed.views.dimensions import dimensions, unit_of
from testbed.views.stored import Stored

_RELIABLE, _QUIET = 0.9, 0.1
"""The least detection rate and the largest false-alarm rate of a detector that is said to find the attack."""


class Places:
    """Says in words which of the sweep's points are meant. Those without an attack count only if all are."""

    def __init__(self, study: Stored) -> None:
        swept = dimensions(study)
        self.points = [point["point"] for point in study.points if point["attacked"] or not study.attacked]
        keys = [key for dimension in swept for key in dimension.keys]
        self._values: dict[int, Any] = {}
        self._unit = ""
        if len(keys) == 1:
            self._values = {point: study.points[point]["values"][keys[0]] for point in self.points}
            self._unit = unit_of(study, keys[0])
        self._on_scale = bool(self._values) and set(self._values.values()) <= set(swept[0].numbers)
        self._noun = "value" if self._values else "combination"
        self._size = len(set(self._values.values())) or len(self.points)
        self.whole = f"{text.count(self._size, self._noun)} of {joined(keys)}"
        if self._on_scale:
            self.whole += f" from {span(self._values.values(), self._written)}"
        summary = study.results.summary
        self.rows = summary[summary["point"].isin(self.points)]

    def covered(self, chosen: Collection[int]) -> tuple[Any, ...]:
        """The values, or of several keys the points. One that was tried twice counts if both points do."""
        if not self._values:
            return tuple(sorted(chosen))
        failing = {value for point, value in self._values.items() if point not in chosen}
        return tuple(value for value in dict.fromkeys(self._values.values()) if value not in failing)

    def __call__(self, chosen: Collection[int]) -> str:
        number = len(values := self.covered(chosen))
        if number in (0, self._size):
            return f"at {'every' if number else 'no'} {self._noun}"
        if self._on_scale:
            tried = sorted(set(self._values.values()))
            stretches = [list(own) for inside, own in groupby(tried, lambda x: x in values) if inside]
            if len(stretches) <= 2:
                return " or ".join(self._stretch(own, tried) for own in stretches)
        elif self._values and number <= 3:
            return f"at {joined([self._written(value) for value in values])}"
        return f"at {number:,} {self._noun}{'s' * (number > 1)}"

    def _stretch(self, own: list[float], tried: list[float]) -> str:
        first, last = self._written(own[0]), self._written(own[-1])
        if len(own) == 1:
            return f"at {first}"
        if own[-1] == tried[-1]:
            return f"at {first} and above"
        return f"at {last} and below" if own[0] == tried[0] else f"from {first} to {last}"

    def _written(self, value: Any) -> str:
        if type(value) in (int, float):
            return text.quantity(text.value(value), self._unit)
        return "none" if value is None else text.shortened(text.value(value))


def sentences(study: Stored) -> Iterator[str]:
    places = Places(study)
    if not study.detectors:
        yield sentence(f"over {places.whole}, {_harm(study, places)}")
        yield "No detector watched these runs."
        return
    if study.attacked:
        yield detection(study, places)
    yield _false_alarms(study, "" if study.attacked else f"over {places.whole}, ")
    yield sentence(_harm(study, places), _caught(study, places.rows))


def detection(study: Stored, places: Places, attack: str = "attack") -> str:
    """The detectors that find it at most points come first."""
    rows = places.rows
    found, unknown = rows["detection_rate"] >= _RELIABLE, rows["detection_rate"].isna()
    if loud := study.kind == "study" and bool((found & ~(rows["false_alarm_rate"] <= _QUIET)).any()):
        unknown |= found & rows["false_alarm_rate"].isna()
        found &= rows["false_alarm_rate"] <= _QUIET
    if rows["detection_rate"].isna().all():
        return (
            f"Over {places.whole}, there is no detection rate: no run was attacked, or too many outcomes "
            "are unknown."
        )
    stopped = rows.reindex(columns=["diverged_runs", "failed_runs"]).sum(axis=1) > 0
    counted = rows[(rows["attacked_runs"] > 0) | ((rows["runs"] > 0) & ~stopped)]
    sizes = span(counted.groupby("point")["attacked_runs"].max(), lambda runs: f"{runs:,}")
    lead = f"Over {places.whole}, with {sizes} attacked run{'s' * (sizes != '1')} each,"
    often = f"in at least {text.rate(_RELIABLE)} of the runs"
    quietly = f" with false alarms in at most {text.rate(_QUIET)}" * loud
    if not found.any():
        top = (
            rows.sort_values(
                ["detection_rate", "false_alarm_rate"] if study.kind == "study" else "detection_rate",
                ascending=False,
            )
            .iloc[0]
            .to_dict()
        )
        best = f"; the highest rate was {text.rate(top['detection_rate'])}" * (not loud)
        if best and study.kind == "study" and alarms_anyway(top):
            best += f", from a detector with false alarms in {text.rate(top['false_alarm_rate'])}"
        return f"{lead} no detector found the {attack} {often}{quietly}{_gaps(rows, unknown)}{best}."
    points = {name: set(rows.loc[found & (rows["detector"] == name), "point"]) for name in study.detectors}
    phrases = {
        name: places(points[name]) + _gaps(rows, unknown & (rows["detector"] == name))
        for name in sorted(points, key=lambda name: -len(points[name]))
    }
    for names in grouped(phrases).values():  # equal counts need not be of the same places
        if len({places.covered(points[name]) for name in names}) > 1:
            phrases |= {name: f"{phrases[name]} each, though not the same ones," for name in names}
    listed = each(phrases, "by", study.detectors)
    return f"{lead} the {attack} was detected {often}{f',{quietly},' * loud} {listed}."


def _gaps(rows: pd.DataFrame, unknown: pd.Series) -> str:
    points = rows.loc[unknown, "point"].nunique()
    return f" (no rate at {text.count(points, 'point')})" * bool(points)


def _false_alarms(study: Stored, lead: str) -> str:
    summary = study.results.summary
    rows = summary[summary["point"].isin({point["baseline"] for point in study.points})]
    if len(study.setups) == 1:  # any point that did not fail has them
        point = summary["point"][summary["runs"].idxmax()]
        return false_alarms(study, summary[summary["point"] == point].to_dict("records"))
    rates = rows.groupby("detector", sort=False)["false_alarm_rate"]
    known = rates.max().dropna().sort_values(ascending=False, kind="stable").index
    unknown = rows["false_alarm_rate"].isna()
    phrases = {
        name: span(rates.get_group(name)) + _gaps(rows, unknown & (rows["detector"] == name))
        for name in known
    }
    gaps = [name for name in rows["detector"].unique() if name not in phrases]
    return sentence(
        f"{lead}the false-alarm rate per run was {each(phrases, 'for', study.detectors)}" * bool(phrases),
        f"there is no false-alarm rate for {named(gaps, study.detectors)}" * bool(gaps),
    )


def _harm(study: Stored, places: Places) -> str:
    bare = study.without_limits & set(places.points)
    if (rows := places.rows[~places.rows["point"].isin(bare)]).empty:
        return NO_LIMITS
    rates = rows.groupby("point")["harm_rate"].max()
    if rates.isna().all():
        return "too many outcomes are unknown to say how often the plant became unsafe"
    remarks = [f"no rate at {text.count(int(rates.isna().sum()), 'point')}"] * bool(rates.isna().any())
    remarks += [f"the plant has no safety limits {places(bare)}"] * bool(bare)
    if study.attacked and (anyway := rows.get("attack_free_harm_rate", pd.Series([0])).max()) > 0:
        remarks.append(f"up to {text.rate(anyway)} are unsafe without the attack")
    runs, harmful = "attacked runs" if study.attacked else "runs", rates[rates > 0]
    if len(harmful):
        words = f"the plant became unsafe in {span(harmful)} of the {runs} {places(set(harmful.index))}"
    else:
        words = f"none of the {runs} was seen to become unsafe"
    return words + f" ({', and '.join(remarks)})" * bool(remarks)


def _caught(study: Stored, rows: pd.DataFrame) -> str:
    """Only of detectors with few false alarms, since one that always alarms is never late."""
    harmed = rows[rows["harmed_runs"] > 0]
    if harmed.empty or not (harmed["harm_rate"] > 0).any():
        return ""
    early = (harmed["caught_before_harm"] == 1) & (harmed["false_alarm_rate"] <= _QUIET)
    always = early.groupby(harmed["detector"], sort=False).sum() == harmed["point"].nunique()
    if always.any():
        return f"each time, {named(always.index[always], study.detectors)} had alarmed before"
    late = (harmed["caught_before_harm_high"] < 1).groupby(harmed["detector"]).any()
    return "each detector was too late or silent in some of those runs" * bool(late.all())
