"""A recording's ROC curve, which sets rows against their labels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.errors import ConfigError
from testbed.study.curves import tradeoff
from testbed.study.curves.case import Case, with_own
from testbed.study.curves.roc import above, spanning
from testbed.study.storage.layout import FREE_RECORDS
from testbed.tables.labels import NORMAL


def roc(case: Case, thresholds: Sequence[float] | None) -> dict[str, Any]:
    """Of the first run without an injected attack. Every alarm counts here and not only the first, so a
    detector that reacts to its alarms has no other threshold."""
    own_point = case.summary["false_alarm_share"], 1 - case.summary["missed_share"]
    if case.setup["recording"]["attacks"] is None:
        raise ConfigError("kind", "the ROC curve of a recording needs labels. Set plant.labels")
    highest, note = case.valid(every_alarm=True) if case.has_records else (-math.inf, tradeoff.NO_RECORDS)
    normal = attacked = np.zeros(0)
    if highest == math.inf and len(case.free_passages.rows):
        where = {"point": case.point["baseline"], "detector": case.detector}
        scores, labels = case.source.results.read(FREE_RECORDS, ["all_scores", "labels"], **where).iloc[0]
        normal, attacked = scores[labels == NORMAL], scores[labels > NORMAL]
    wanted = spanning(normal, attacked) if thresholds is None else np.array(thresholds, dtype=float)
    if math.isnan(sum(own_point)):
        highest, note = -math.inf, "The detector failed, or the labels have no normal rows or no attack."
    levels, own = with_own(wanted, case, highest)
    false, true = (
        np.where(own, share, above(scores, levels) / max(len(scores), 1))
        for share, scores in zip(own_point, (normal, attacked), strict=True)
    )
    shares = {"false_alarm_share": false, "detected_share": true}
    return {"threshold": levels, "operating_point": own, **shares, "note": np.where(own, note, "")}
