"""The mean delay against the mean time between false alarms, at every threshold."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.engine.tally import RECORD_STEP
from testbed.errors import ConfigError
from testbed.jit import Bools, Floats
from testbed.study.curves.case import Case, with_own
from testbed.study.curves.times import ENOUGH_TO_TEST, IF_ALIKE, UNKNOWN, Mean, mean_delay, mean_time
from testbed.study.summary import MOST_UNKNOWN, named, run_length, suspicion

NO_RECORDS = "A benchmark or an older folder keeps no records of the scores. Run a study into a new folder."
_LEVELS = 24


def tradeoff(case: Case, thresholds: Sequence[float] | None) -> dict[str, Any]:
    if case.source.manifest["format_version"] < 3:
        raise ConfigError("kind", NO_RECORDS)
    highest, note = case.valid() if case.has_records else (-math.inf, NO_RECORDS)
    wanted = spanning(case, _LEVELS) if thresholds is None else np.array(thresholds, dtype=float)
    levels, own = with_own(wanted, case, highest)
    lengths, delays = run_lengths(case, levels), _delays(case, levels)
    notes = [
        " ".join(filter(None, [length_note(case, length), _bounded("delay", delay), note * bool(is_own)]))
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
    free, passages, found, verdict = case.free, case.free_passages, [], ""
    until, stopped = (
        free["watched_until"].to_numpy(float)[: passages.runs],
        case.free_cut_short[: passages.runs],
    )
    draws = case.setup.get("draws", False)
    suspected = suspicion(free, case.period, draws)
    for level in levels:
        if level == case.threshold:
            mean = run_length(free, case.period, draws)
        else:
            alarm = passages.at(level)
            known = ((alarm > until) | (np.isnan(alarm) & stopped)).sum() <= MOST_UNKNOWN * len(alarm)
            mean = mean_time(alarm, until, case.period, known, suspected)
            if verdict and not mean.doubt and mean.tail < ENOUGH_TO_TEST:
                mean = mean_time(alarm, until, case.period, known, verdict)
            mean = _allowing_for(passages.merged(level), alarm, until, mean)
        if ENOUGH_TO_TEST <= mean.tail < math.inf:
            verdict = mean.doubt
        found.append(mean)
    case.source.shared[key] = found
    return found


def length_note(case: Case, mean: Mean) -> str:
    if not mean.doubt and mean.tail < math.inf and case.setup.get("draws"):
        return IF_ALIKE
    return _bounded("run length", mean)


def _bounded(what: str, mean: Mean) -> str:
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
            mean = mean_delay(delay, until[kept], over[kept], case.period)
            found.append(_allowing_for(case.passages.merged(level)[numbers[kept]], delay, until[kept], mean))
    return found


def _allowing_for(merged: Bools, times: Floats, until: Floats, mean: Mean) -> Mean:
    """The lower limit comes down by as much as the `merged` records can be late."""
    watched = np.nan_to_num(np.fmin(times, until)).clip(0)
    if not (doubtful := watched[merged].sum()):
        return mean
    return mean._replace(low=mean.low * (1 - doubtful / watched.sum() * (1 - 1 / RECORD_STEP)))
