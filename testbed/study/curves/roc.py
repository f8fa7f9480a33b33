"""The ROC curve: the summary's detection rate against its false-alarm rate, at every threshold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from testbed.jit import Bools, Floats, Ints
from testbed.study.curves.case import Case, with_own
from testbed.study.summary import MOST_UNKNOWN, named

_MOST_ROWS = 500


def roc(case: Case, thresholds: Sequence[float] | None) -> dict[str, Any]:
    """An attacked run counts from its attack's start on, and an attack-free one as a whole."""
    attacked, free = case.attacked, case.free
    score, peak, quiet = (
        rows[key].fillna(-np.inf).to_numpy(float)
        for rows, key in ((attacked, "score"), (attacked, "peak"), (free, "peak"))
    )
    highest, note = case.valid()
    wanted = spanning(quiet, score, peak) if thresholds is None else np.array(thresholds, dtype=float)
    levels, own = with_own(wanted, case, highest)
    excused = np.isfinite(case.excused_from)
    rates = {
        "false_alarm_rate": _rate(quiet, levels, np.isfinite(case.left_at), case.free_cut_short),
        "detection_rate": _rate(score, levels, excused, case.cut_short),
        "alarm_rate": _rate(peak, levels, excused, case.cut_short),
    }
    columns = {key: values for name, rate in rates.items() for key, values in named(name, rate).items()}
    for key in (key for key in columns if key in case.summary):
        columns[key][own] = case.summary[key]
    if highest < case.threshold:  # its scores do not say when it alarmed
        alarmed = attacked["first_alarm"].notna().to_numpy(float)
        columns |= named("alarm_rate", _rate(alarmed, np.zeros(1), excused, case.cut_short))
    unknown = np.isnan(columns["false_alarm_rate"] + columns["detection_rate"])
    notes = np.where(unknown, case.why_no_rate, np.where(own, note, ""))
    return {"threshold": levels, "operating_point": own, **columns, "note": notes}


def above(scores: Floats, levels: Floats, strictly: bool = True) -> Ints:
    """For each level, the number of `scores` that would be an alarm."""
    return len(scores) - np.sort(scores).searchsorted(levels, "right" if strictly else "left")


def spanning(*scores: Floats) -> Floats:
    """The thresholds at which a rate changes. Of very many, those at evenly spread ranks, and closer
    together towards both ends."""
    found = [np.array([-np.inf])]
    for own in scores:
        if len(own := np.unique(own)) > _MOST_ROWS:
            ends = np.geomspace(1, len(own), _MOST_ROWS // 8).astype(int)
            even = np.linspace(0, len(own) - 1, _MOST_ROWS // 4).astype(int)
            own = own[np.concatenate([even, ends - 1, -ends])]
        found.append(own)
    return np.concatenate(found)


def exact_interval(least: Floats, most: Floats, trials: Ints | int) -> tuple[Floats, Floats]:
    """Clopper-Pearson: the lower limit for the `least` successes, and the upper one for the `most`."""
    low = np.where(least > 0, betaincinv(least, trials - least + 1, 0.025), 0.0)
    return low, np.where(most < trials, betaincinv(most + 1, trials - most, 0.975), 1.0)


def _rate(scores: Floats, levels: Floats, excused: Bools, cut_short: Bools) -> list[Floats]:
    """As the summary has it. The alarm of an `excused` run is unknown, as is silence in one `cut_short`."""
    runs, true = max(len(scores), 1), above(scores[~excused], levels).astype(float)
    unknown = above(scores[excused], levels) + cut_short.sum() - above(scores[cut_short], levels)
    known = (unknown <= MOST_UNKNOWN * runs) & bool(len(scores))
    return [np.where(known, x, np.nan) for x in (true / runs, *exact_interval(true, true + unknown, runs))]
