"""The answer of a study on a recording."""

from collections.abc import Iterator, Sequence

import pandas as pd

from testbed.views import text
from testbed.views.answer import sweep
from testbed.views.answer.wording import each, named, sentence, shares, span
from testbed.views.cells import Record
from testbed.views.dimensions import dimensions
from testbed.views.stored import Stored


def sentences(study: Stored) -> Iterator[str]:
    summary = study.results.summary
    own = summary[summary["point"].isin({point["baseline"] for point in study.points})]
    rows = {name: own[own["detector"] == name].to_dict("records") for name in study.detectors}
    if study.attacked:
        yield _injected(study)
    yield _as_it_is(study, rows)
    if any(setup["recording"]["attacks"] is not None for setup in study.setups):
        yield "The scores against the labels come from one recording, and have no confidence interval."
    else:
        yield "It has no labels, so its own alarms cannot be judged."


def _as_it_is(study: Stored, rows: dict[str, list[Record]]) -> str:
    """The false alarms share a sentence with the attacks found, since always alarming finds them all."""
    scored = {name: own for name, own in rows.items() if span(row["alarm_share"] for row in own)}
    found = {name: _attacks(own) for name, own in scored.items() if any(len(r["attack_delays"]) for r in own)}
    key, rows_meant = "false_alarm_share", "normal rows"
    if not any(span(row[key] for row in own) for own in scored.values()):
        key, rows_meant = "alarm_share", "rows"
    alarms = {name: share for name, own in scored.items() if (share := span(row[key] for row in own))}
    parts = [f"the share of {rows_meant} with an alarm was {each(alarms, 'for', study.detectors)}"]
    if found:
        parts.insert(0, f"an alarm came in {each(found, 'for', study.detectors)}")
    lead = "in the recording as it is, " + f"over {len(study.setups)} settings, " * (len(study.setups) > 1)
    failed = [name for name in rows if name not in scored]
    return sentence(
        (lead + "; ".join(parts)) * bool(scored),
        f"there are no scores for {named(failed, study.detectors)}, which did not finish" * bool(failed),
    )


def _attacks(rows: Sequence[Record]) -> str:
    delays = [row["attack_delays"] for row in rows if len(row["attack_delays"])]
    found, total = span((pd.notna(own).sum() for own in delays), str), span(map(len, delays), str)
    return f"{found} of {total} labelled attack{'s' * (total != '1')}"


def _injected(study: Stored) -> str:
    if dimensions(study):
        return sweep.detection(study, sweep.Places(study), "injected attack")
    rows = study.results.summary.query("point == 0").to_dict("records")
    known = [row for row in rows if not text.missing(row["detection_rate"])]
    unknown = [row["detector"] for row in rows if text.missing(row["detection_rate"])]
    rates = shares(known, "detection_rate", "attacked_runs", "run", "by", study.detectors)
    return sentence(
        rates and f"the injected attack was detected {rates}",
        f"there is no detection rate for {named(unknown, study.detectors)}" * bool(unknown),
    )
