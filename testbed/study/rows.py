"""The rows of the `runs` table, from a finished loop."""

import numpy as np
import pyarrow as pa

from testbed.engine.loop import Loop
from testbed.engine.tally import Tally
from testbed.jit import Floats
from testbed.study import recordings


def run_rows(loop: Loop) -> pa.Table:
    """One row per run and detector, ordered by run."""
    tables = [_detector_rows(loop, name, tally) for name, tally in loop.tallies.items()]
    by_run = np.arange(len(tables) * len(loop.runs)).reshape(len(tables), -1).T.ravel()
    return pa.concat_tables(tables).take(by_run).combine_chunks()


def _detector_rows(loop: Loop, name: str, tally: Tally) -> pa.Table:
    fate, size = loop.fate, len(loop.runs)
    failed, diverged = np.isfinite(tally.failed_at), np.isfinite(fate.diverged_at)
    # An attack that blows the state up within one step has started, though no later sample was judged.
    attacked = loop.intruder.started <= np.where(diverged, fate.diverged_at, fate.last_sample)
    start = np.where(attacked, loop.intruder.started, np.inf)
    stopped_at = np.minimum(tally.failed_at, fate.diverged_at)
    detected, false_alarm = np.isfinite(tally.detected_at), tally.first_alarm < start
    score = np.where(attacked, tally.peak[1], tally.peak[0])
    peak = tally.peak.max(axis=0)
    diagnosis = np.where(detected, tally.diagnosis[1], tally.diagnosis[0])
    delay = np.subtract(tally.detected_at, start, out=np.full(size, np.inf), where=detected)
    due = np.full(size, np.inf)
    if (referee := loop.referees.get(name)) is not None:
        due = np.where(referee.magnitude > referee.guarantee.magnitude, loop.alarm_due(name), np.inf)
    late = tally.detected_at > due
    rows = pa.table(
        {
            "run": loop.runs,
            "detector": pa.repeat(name, size),
            "status": _text(["ok", "diverged", "failed"], np.where(failed, 2, diverged.astype(int))),
            "attack_start": _time(start),
            "first_alarm": _time(tally.first_alarm),
            # Silence says nothing about the part of a run that was never judged.
            "false_alarm": pa.array(false_alarm, mask=~false_alarm & (stopped_at < start)),
            "detected": pa.array(detected, mask=~detected & (~attacked | failed | diverged)),
            "delay": _time(delay.round(9)),
            "unsafe_at": _time(fate.unsafe_at),
            "score": pa.array(score, mask=score == -np.inf),
            "peak": pa.array(peak, mask=peak == -np.inf),
            "diagnosis": _text(list(tally.monitor.diagnoses), diagnosis),
            "alarm_due": _time(due),
            "guarantee_violated": pa.array(late, mask=np.isinf(due) | (late & (stopped_at <= due))),
            "stopped_at": _time(stopped_at),
            "error": _errors(tally),
        }
    )
    return rows if loop.recorded is None else recordings.scored(rows, loop, tally)


def _errors(tally: Tally) -> pa.Array:
    messages: list[str | None] = [None] * len(tally.failed_at)
    for run in np.flatnonzero(np.isfinite(tally.failed_at)).tolist():
        messages[run] = tally.reason(run)
    return pa.array(messages, pa.string())


def _time(seconds: Floats) -> pa.Array:
    return pa.array(seconds, mask=np.isinf(seconds))


def _text(labels: list[str], codes: np.ndarray) -> pa.Array:
    return pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0))
