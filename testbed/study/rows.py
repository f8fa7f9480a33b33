"""The rows of the `runs` table, from a finished loop."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from testbed.engine.contracts import Assumption, Monitor, Observation, Verdict
from testbed.engine.loop import Loop
from testbed.engine.status import RunStatus
from testbed.engine.tally import Tally
from testbed.jit import Floats
from testbed.study.control import control_columns

NO_DETECTOR = "none"
"""In the column `detector` of a study that has none."""


def run_rows(loop: Loop) -> pa.Table:
    """One row per run and detector, ordered by run. Without detectors there is one per run."""
    tables = [_detector_rows(loop, name, tally) for name, tally in loop.tallies.items()] or [_unwatched(loop)]
    for name, column in control_columns(loop).items():
        tables = [table.append_column(name, column) for table in tables]
    by_run = np.arange(len(tables) * len(loop.runs)).reshape(len(tables), -1).T.ravel()
    return pa.concat_tables(tables).take(by_run).combine_chunks()


def _unwatched(loop: Loop) -> pa.Table:
    rows = _detector_rows(loop, NO_DETECTOR, Tally(_Absent(), loop.model, len(loop.runs)))
    for name in ("false_alarm", "detected", "false_alarm_samples"):
        rows = rows.set_column(rows.column_names.index(name), name, pa.nulls(len(rows), rows[name].type))
    return rows


class _Absent(Monitor):
    def step(self, seen: Observation) -> Verdict:
        return Verdict(np.full(len(seen.measured), -np.inf))


def _detector_rows(loop: Loop, name: str, tally: Tally) -> pa.Table:
    status, size = loop.status, len(loop.runs)
    failed, diverged = np.isfinite(tally.failed_at), np.isfinite(status.diverged_at)
    # An attack that blows the state up within one step has started, though no later sample was judged.
    attacked = loop.intruder.started <= np.where(diverged, status.diverged_at, status.last_sample)
    start = np.where(attacked, loop.intruder.started, np.inf)
    stopped_at = np.minimum(tally.failed_at, status.diverged_at)
    cut_at = np.where(status.cut, status.last_sample, np.inf)
    detected, early = np.isfinite(tally.detected_at), tally.first_alarm < start
    left_at = status.left_at(_relied_on(loop, name))
    excused = early & (tally.first_alarm >= left_at)
    if loop.scenario.attack is None:
        harmed = np.isfinite(status.unsafe_at)
        harm_unknown = diverged
    else:
        harmed = np.isfinite(status.harmed_at)
        harm_unknown = (
            diverged | ~attacked | status.unsafe
        )  # the last was unsafe before the attack, and still is
    code = np.select([failed, diverged, np.isfinite(status.ended_at)], [1, 2, 3], 0)
    score = np.where(attacked, tally.peak[1], tally.peak[0])
    peak = tally.peak.max(axis=0)
    diagnosis = np.where(detected, tally.diagnosis[1], tally.diagnosis[0])
    due = np.full(size, np.inf)
    if (referee := loop.referees.get(name)) is not None:
        due = np.where(referee.magnitude > referee.guarantee.magnitude, loop.alarm_due(name), np.inf)
    late = tally.detected_at > due
    return pa.table(
        {
            "run": loop.runs,
            "detector": pa.repeat(name, size),
            "status": _text(["ok", "failed", "diverged", "ended"], code),
            "attack_start": _time(start),
            "first_alarm": _time(tally.first_alarm),
            # Silence says nothing about the part of a run that was never judged.
            "false_alarm": pa.array(
                early, mask=excused | (~early & (np.minimum(stopped_at, cut_at) < start))
            ),
            "detected": pa.array(detected, mask=~detected & (~attacked | failed | diverged)),
            "delay": _delay(loop, start, tally.detected_at),
            "unsafe_at": _time(status.unsafe_at),
            "score": pa.array(score, mask=score == -np.inf),
            "peak": pa.array(peak, mask=peak == -np.inf),
            "diagnosis": _text(list(tally.monitor.diagnoses), diagnosis),
            "alarm_due": _time(due),
            "guarantee_violated": pa.array(late, mask=np.isinf(due) | (late & (stopped_at <= due))),
            "stopped_at": _time(np.min([stopped_at, status.ended_at, cut_at], axis=0)),
            "error": _errors(status, tally),
            "harmed": pa.array(harmed, mask=~harmed & harm_unknown),
            "harm_delay": _delay(loop, start, status.harmed_at),
            "left_model_at": _time(status.left_at()),
            "left_model_reason": _text(*status.departures()),
            "watched_until": _time(_watched_until(loop, tally, left_at)),
            "judged_samples": tally.samples[0].copy(),
            "false_alarm_samples": pa.array(tally.samples[1].copy(), mask=early & (left_at < start)),
        }
    )


def _watched_until(loop: Loop, tally: Tally, left_at: Floats) -> Floats:
    """The last sample at which an alarm would have counted. Leaving the model is no excuse under attack."""
    stop = tally.failed_at if loop.scenario.attack is not None else np.minimum(tally.failed_at, left_at)
    last = loop.status.last_sample.copy()
    if (short := stop <= last).any():
        times = loop.model.sampling.times(loop.scenario.horizon)
        last[short] = np.append(-np.inf, times)[np.searchsorted(times, stop[short])]
    return last


def _relied_on(loop: Loop, name: str) -> Collection[Assumption]:
    left = name in loop.tallies and np.isfinite(loop.status.left_at()).any()
    return loop.scenario.detectors[name].relies_on(loop.model) if left else ()


def _delay(loop: Loop, start: Floats, time: Floats) -> pa.Array:
    seconds = np.subtract(time, start, out=np.full(len(start), np.inf), where=np.isfinite(time))
    return _time(loop.model.sampling.tidy(seconds))


def _errors(status: RunStatus, tally: Tally) -> pa.Array:
    messages: list[str | None] = [None] * len(tally.failed_at)
    for run, reason in status.reasons.items():
        messages[run] = reason
    for run in np.flatnonzero(np.isfinite(tally.failed_at)).tolist():
        messages[run] = tally.reason(run)
    return pa.array(messages, pa.string())


def _time(seconds: Floats) -> pa.Array:
    return pa.array(seconds, mask=np.isinf(seconds))


def _text(labels: list[str], codes: np.ndarray) -> pa.Array:
    return pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0))
