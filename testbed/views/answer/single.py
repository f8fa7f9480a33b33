"""The answer of a study without a sweep."""

import math
from collections.abc import Iterator, Sequence

from testbed.views import text
from testbed.views.answer.wording import each, interval, named, sentence, shares, span
from testbed.views.cells import Record
from testbed.views.stored import Stored

NO_LIMITS = "the plant has no safety limits, so harm was not measured"


def sentences(study: Stored) -> Iterator[str]:
    rows = study.results.summary.query("point == 0").to_dict("records")
    if not any(row["runs"] for row in rows):
        yield from ("The runs of this study failed.", "So it gives no rates.")
    elif not study.detectors:
        yield sentence(_harm(study, rows))
        yield from _control(study, rows[0])
        yield "No detector watched these runs."
    elif not study.attacked:
        yield false_alarms(study, rows)
        yield sentence(_harm(study, rows))
        yield from _control(study, rows[0])
    elif not any(row["attacked_runs"] for row in rows) and study.outcomes(0)["attack_start"].isna().all():
        yield f"The attack never started in {text.count(rows[0]['runs'], 'run')}, so none could be detected."
        yield false_alarms(study, rows)
    else:
        yield _detection(study, rows)
        yield false_alarms(study, rows)
        yield sentence(_delay(study, rows), _harm(study, rows, _caught(study, rows)))


def false_alarms(study: Stored, rows: Sequence[Record]) -> str:
    """The rows share their attack-free runs."""
    known = [row for row in rows if not text.missing(row["false_alarm_rate"])]
    rates = shares(known, "false_alarm_rate", "attack_free_runs", "attack-free run", "for", study.detectors)
    horizon = text.elapsed(study.setup(rows[0]["point"])["horizon"])
    ends = {interval(row, "false_alarm_rate", runs=row["attack_free_runs"]) for row in known}
    if all(row["false_alarm_rate"] == 0 for row in rows) and len(ends) == 1 and "unknown" not in min(ends):
        runs = text.count(rows[0]["attack_free_runs"], "attack-free run")
        return f"There was no false alarm within {horizon} in {runs}{min(ends)}."
    return sentence(
        rates and f"a false alarm came within {horizon} {rates}",
        _unknown(study, rows, "false_alarm_rate", "false-alarm rate"),
    )


def alarms_anyway(row: Record) -> bool:
    """Whether false alarms could account for much of the detection rate: they are at least half as frequent,
    or the two intervals overlap."""
    if not (row["false_alarm_rate"] > 0 and row["detection_rate"] > 0):
        return False
    overlap = row["detection_rate_low"] <= row["false_alarm_rate_high"]
    return bool(overlap or 2 * row["false_alarm_rate"] >= row["detection_rate"])


def _detection(study: Stored, rows: Sequence[Record]) -> str:
    loud = [row for row in rows if alarms_anyway(row)]
    quiet = [row for row in rows if not (text.missing(row["detection_rate"]) or alarms_anyway(row))]
    rates = shares(quiet, "detection_rate", "attacked_runs", "attacked run", "by", study.detectors)
    return sentence(
        rates and f"the attack was detected {rates}",
        _overlap(quiet),
        f"an alarm came from {named((row['detector'] for row in loud), study.detectors)} in "
        f"{span(row['detection_rate'] for row in loud)} of the attacked runs, but also in "
        f"{span(row['false_alarm_rate'] for row in loud)} of the attack-free ones" * bool(loud),
        _unknown(study, rows, "detection_rate", "detection rate"),
    )


def _overlap(rows: Sequence[Record]) -> str:
    """The rates are listed from the largest down, which reads as a ranking."""
    best = max(rows, key=lambda row: row["detection_rate"], default={})
    rivals = [
        row["detector"]
        for row in rows
        if row["detection_rate"] < best["detection_rate"]
        and row["detection_rate_high"] >= best["detection_rate_low"]
    ]
    return f"the highest rate's interval overlaps with that of {named(rivals)}" * bool(rivals)


def _unknown(study: Stored, rows: Sequence[Record], key: str, name: str) -> str:
    names = [row["detector"] for row in rows if text.missing(row[key])]
    return f"too many outcomes are unknown to give a {name} for {named(names, study.detectors)}" * bool(names)


def _telling(rows: Sequence[Record]) -> list[Record]:
    """Those whose alarms are owed to the attack."""
    return [row for row in rows if row["detection_rate"] > 0 and not alarms_anyway(row)]


def _delay(study: Stored, rows: Sequence[Record]) -> str:
    ordered = sorted(_telling(rows), key=lambda row: row["delay_median"])
    delays = {row["detector"]: text.elapsed(study.sampled(0, row["delay_median"])) for row in ordered}
    return f"in the detected runs, the median delay was {each(delays, 'for', study.detectors)}" * bool(delays)


def _harm(study: Stored, rows: Sequence[Record], caught: str = "") -> str:
    if study.without_limits:
        return NO_LIMITS
    row = max(rows, key=lambda row: row["attacked_runs"])
    if text.missing(row["harm_rate"]):
        return "too many outcomes are unknown to say how often the plant became unsafe"
    rate, anyway = text.rate(row["harm_rate"]), row.get("attack_free_harm_rate", 0)
    if study.detectors and study.attacked:
        runs = "the attacked runs"
    elif row["attacked_runs"]:
        runs = text.count(row["attacked_runs"], "attacked run") + interval(row, "harm_rate")
    else:
        runs = text.count(row["runs"], "run") + " without an attack" + interval(row, "harm_rate")
    also = "; it was unsafe in" if caught else ", and in"
    also = f"{also} {text.rate(anyway)} of the attack-free ones" * bool(study.attacked and anyway > 0)
    return f"the plant became unsafe in {rate} of {runs}{caught}{also}"


def _caught(study: Stored, rows: Sequence[Record]) -> str:
    """Goes on from the clause on harm."""
    known = [row for row in _telling(rows) if not text.missing(row["caught_before_harm"])]
    if not known or not rows[0]["harm_rate"] > 0:
        return ""
    if always := [row["detector"] for row in known if row["caught_before_harm"] == 1]:
        return f", each time after {named(always, study.detectors)} had alarmed"
    caught = {row["detector"]: row["caught_before_harm"] for row in known}
    best = [name for name, share in caught.items() if share == max(caught.values())]
    return f", and {named(best, study.detectors)} alarmed earlier in {text.rate(caught[best[0]])} of those"


def _control(study: Stored, row: Record) -> Iterator[str]:
    if not text.missing(cost := row.get("control_cost", math.nan)):
        free = row["attack_free_control_cost"]
        against = "" if text.missing(free) else f", against {text.number(free)} without the attack"
        yield f"The mean control cost was {text.number(cost)}{against * study.attacked}."
