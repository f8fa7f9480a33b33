"""The mean delay against the mean time between false alarms, at every threshold."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.errors import ConfigError
from testbed.jit import Bools, Floats
from testbed.study.curves.case import Case, with_own
from testbed.study.curves.times import CUT_SHORT, NO_ALARM, UNKNOWN, UNSTEADY, Mean, mean_time
from testbed.study.summary import MOST_UNKNOWN, named

NO_RECORDS = "A benchmark or an older folder keeps no records of the scores. Run a study into a new folder."
_LEVELS = 24
_ENOUGH_TO_TEST = 10
"""With fewer alarms, a rate that is not steady would not show."""
_MISSED = "runs missed the attack"


def tradeoff(case: Case, thresholds: Sequence[float] | None) -> dict[str, Any]:
    if case.source.manifest["format_version"] < 3:
        raise ConfigError("kind", NO_RECORDS)
    highest, note = case.valid() if case.has_records else (-math.inf, NO_RECORDS)
    wanted = spanning(case, _LEVELS) if thresholds is None else np.array(thresholds, dtype=float)
    levels, own = with_own(wanted, case, highest)
    lengths, delays = run_lengths(case, levels), _delays(case, levels)
    notes = [
        " ".join(filter(None, [bounded("run length", length), bounded("delay", delay), note * bool(is_own)]))
        for length, delay, is_own in zip(lengths, delays, own, strict=True)
    ]
    recorded = (case.attacked["run"] < case.passages.runs).sum()
    return {
        "threshold": levels,
        "operating_point": own,
        **named("mean_run_length", np.transpose([mean.after(case.period) for mean in lengths])),
        **named("mean_delay", np.transpose([mean.after(0.0) for mean in delays])),
        "attack_free_runs": np.where(own, len(case.free), case.free_passages.runs),
        "attacked_runs": np.where(own, len(case.attacked), recorded),
        "note": notes,
    }


def spanning(case: Case, count: int) -> Floats:
    """Thresholds whose run lengths are spread about evenly on a logarithmic axis. The n-th highest record
    is passed by about n runs, or by all within a time that falls with n."""
    scores = np.sort(case.free_passages.scores)
    if not len(scores := scores[np.isfinite(scores)]):
        return scores
    peaks = np.sort([own[-1] for own in case.free_passages.rows["scores"] if len(own)])
    rare = peaks[-np.geomspace(1, len(peaks), count // 2).round().astype(int)]
    often = scores[scores <= rare[-1]]
    common = often[np.linspace(0, len(often) - 1, count // 2).astype(int)] if len(often) else often
    levels = np.unique(np.append(common, rare))
    return levels[np.isfinite(levels)]


def run_lengths(case: Case, levels: Floats) -> list[Mean]:
    """For ascending `levels`. Where the alarms are too few to tell, the verdict on their rate is that of the
    last level at which they were enough."""
    key = (case.point["baseline"], case.detector, levels.tobytes())
    if key in case.source.shared:
        return case.source.shared[key]
    free, passages, found, unsteady = case.free, case.free_passages, [], False
    until, stopped = free["watched_until"].to_numpy(float), case.free_cut_short
    for level in levels:
        if level == case.threshold:  # as in the summary
            known = free["false_alarm"].isna().sum() <= MOST_UNKNOWN * len(free)
            mean = mean_time(free["first_alarm"].to_numpy(float), until, case.period, known)
        else:
            alarm, runs = passages.at(level), slice(passages.runs)
            unknown = (alarm > until[runs]) | (np.isnan(alarm) & stopped[runs])
            mean = mean_time(alarm, until[runs], case.period, unknown.sum() <= MOST_UNKNOWN * len(alarm))
            if unsteady and 0 < mean.tail < _ENOUGH_TO_TEST:
                mean = mean_time(alarm, until[runs], case.period, False)._replace(doubt=UNSTEADY, tail=0)
        if _ENOUGH_TO_TEST <= mean.tail < math.inf:
            unsteady = mean.doubt == UNSTEADY
        found.append(mean)
    case.source.shared[key] = found
    return found


def bounded(what: str, mean: Mean) -> str:
    """The note for a mean that has no value."""
    if not mean.doubt:
        return ""
    return f"The {what} {'is unknown' if math.isnan(mean.low) else 'has only a lower bound'}: {mean.doubt}."


def _delays(case: Case, levels: Floats) -> list[Mean]:
    runs = case.attacked
    if not len(runs):
        return [Mean(*UNKNOWN, case.why_no_rate.lower().rstrip("."))] * len(levels)
    numbers, start = runs["run"].to_numpy(), runs["attack_start"].to_numpy(float)
    watched = runs["watched_until"].to_numpy(float)
    until = np.minimum(watched, case.excused_from - case.period / 2) - start
    # In a run that is over before the horizon, perhaps through the attack, no later alarm can come.
    over = ~(np.minimum(watched, case.excused_from) > case.setup["horizon"] - case.period * (1 + 1e-6))
    found = []
    for level in levels:
        if level == case.threshold:
            delay = runs["delay"].where(case.detected.fillna(False)).to_numpy(float)
            found.append(mean_delay(delay, np.fmax(until, delay), over, case.period))
        else:
            kept = numbers < case.passages.runs
            delay = case.passages.at(level)[numbers[kept]] - start[kept]
            found.append(mean_delay(delay, until[kept], over[kept], case.period))
    return found


def mean_delay(delay: Floats, until: Floats, over: Bools, period: float) -> Mean:
    """An attack may grow or end, so a steady rate of alarms is assumed only for the lesser part of the runs,
    and never for a bound."""
    missed = ~(delay <= until)
    if (missed & over).sum() > MOST_UNKNOWN * missed.sum():
        return mean_time(delay, until, period, False)._replace(doubt=f"{CUT_SHORT} without an alarm")
    mean = mean_time(delay, until, period, 2 * missed.sum() <= len(missed))
    if mean.doubt in (NO_ALARM, CUT_SHORT) or mean.tail < _ENOUGH_TO_TEST:
        return mean_time(delay, until, period, False)._replace(doubt=_MISSED)
    return mean
