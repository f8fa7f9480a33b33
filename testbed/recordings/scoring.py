"""Alarms against labels, row by row. The score S is that of Taormina et al. 2018 (BATADAL):

S = (S_TTD + S_CM) / 2     S_TTD = 1 - mean(rows until the alarm / rows of the attack)
                           S_CM = (true positive rate + true negative rate) / 2
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from testbed.errors import ConfigError, below
from testbed.jit import Bools, Floats, Ints
from testbed.settings import File, Positive, Real, validated
from testbed.tables.cells import MOST_CELLS
from testbed.tables.labels import NORMAL, UNKNOWN, Marker, Marks, Unit, unknown_labels
from testbed.tables.source import Format, Source
from testbed.tables.stamps import SECOND, parsed_stamps
from testbed.tables.table import read_table
from testbed.tables.timeline import Timeline, from_zero


@dataclass(frozen=True)
class Scores:
    """How well a detector's alarms match the labels of a recording.

    A share is NaN if there is no row to take it of. Unlabelled rows count in `alarm_share` only.

    Attributes:
        s_score: BATADAL's score S. 1 is perfect; always alarming gives 0.75, and never 0.25.
        false_alarm_share: Of the normal rows, those with an alarm.
        missed_share: Of the attacked rows, those without one.
        alarm_share: Of all rows, those with one.
        attack_delays: Seconds from each attack's first row to the first alarm within it; NaN if it was
            missed.
        remarks: What was assumed about the files.
    """

    s_score: float
    false_alarm_share: float
    missed_share: float
    alarm_share: float
    attack_delays: tuple[float, ...]
    remarks: tuple[str, ...] = ()


def attack_rows(marks: Ints) -> list[Ints]:
    """The rows of each attack."""
    rows = np.flatnonzero(marks > NORMAL)
    return np.split(rows, np.flatnonzero(np.diff(marks[rows])) + 1) if len(rows) else []


def scores_of(alarm: Bools, marks: Ints, time: Floats) -> Scores:
    waits, delays = [], []
    for rows in attack_rows(marks):
        hits = np.flatnonzero(alarm[rows])
        waits.append(hits[0] / len(rows) if len(hits) else 1.0)
        delays.append(float(from_zero(time[rows])[hits[0]]) if len(hits) else math.nan)
    false, missed = _mean(alarm[marks == NORMAL]), _mean(~alarm[marks > NORMAL])
    s = (1 - _mean(np.array(waits)) + 1 - (false + missed) / 2) / 2
    return Scores(s, false, missed, _mean(alarm), tuple(delays))


def score(
    alarms: str | PathLike[str] | Sequence[Sequence[Any]],
    labels: str | PathLike[str] | Sequence[Sequence[Any]],
    *,
    data: str | PathLike[str] | None = None,
    start: str | float | None = None,
    end: str | float | None = None,
    step: float | None = None,
    alarms_in: Unit | None = None,
    labels_in: Unit | None = None,
    format: Format | None = None,
    alarms_format: Format | None = None,
    labels_format: Format | None = None,
) -> Scores:
    """Score alarms that were made elsewhere against labels, row by row.

    The rows are those of `data`, or else lie `step` seconds apart from `start` to `end`.

    Args:
        alarms: A file, the name of a column of `data`, or a list of intervals (first, last).
        labels: The true attacks, in any of these forms.
        data: The file of the recording.
        start: The time of the first row: a date, or seconds.
        end: That of the last.
        step: Seconds between two rows.
        alarms_in: Whether the numbers in an interval of `alarms` count "rows", from 0, or "seconds".
        labels_in: The same for `labels`.
        format: How to read `data` and the dates, where that cannot be guessed.
        alarms_format: The same for a file of alarms.
        labels_format: The same for a file of labels.

    Examples:
        An attack lasts from 2 s to 5 s, and the alarm begins at 3 s:

        >>> import testbed
        >>> scores = testbed.score([(3, 5)], [(2, 5)], start=0, end=9, step=1)
        >>> scores.attack_delays, scores.missed_share, scores.false_alarm_share
        ((1.0,), 0.25, 0.0)
    """
    notes: list[str] = []
    own = validated("format", format or Format(), Format)
    if [value is None for value in (start, end, step)] != [data is not None] * 3:
        raise ConfigError("data", "give the period either as data=FILE, or as start, end and step")
    if data is None:
        table, timeline = None, _grid(start, end, validated("step", step, Positive), own, notes)
    else:
        path = validated("data", data, File)
        with below("data"):
            table = read_table(path, own)
            timeline = table.timeline
    marks = []
    for key, given, unit, form in (
        ("alarms", alarms, alarms_in, alarms_format),
        ("labels", labels, labels_in, labels_format),
    ):
        unit = validated(f"{key}_in", unit, Unit | None)
        form, given = validated(f"{key}_format", form or Format(), Format), validated(key, given, Marks)
        with below(key):
            marks.append(Marker(timeline, table, key, unit, form, notes).read(given))
    if silent := np.count_nonzero(marks[0] == UNKNOWN):
        notes.append(f"{silent:,} rows for which the alarms say nothing count as without an alarm")
    notes = [*(table.source.notes if table else ()), *notes, *unknown_labels(marks[1])]
    return replace(scores_of(marks[0] > NORMAL, marks[1], timeline.seconds), remarks=tuple(notes))


def _grid(start: Any, end: Any, step: float, format: Format, notes: list[str]) -> Timeline:
    origin = None
    if all(isinstance(value, int | float) for value in (start, end)):
        first, last = validated("start", start, Real), validated("end", end, Real)
    else:
        source = Source(Path("start and end"), format, "format")
        stamps, _ = parsed_stamps(source, "of dates", pd.Series([str(start), str(end)]), np.array([1, 2]))
        origin, first, last = stamps[0], 0.0, (stamps[1] - stamps[0]) / SECOND
        notes.extend(source.notes)
    if last <= first:
        raise ConfigError("end", "should come after the start")
    if (last - first) / step > MOST_CELLS:
        raise ConfigError("step", f"gives more than {MOST_CELLS:,} rows")
    rows = np.arange(math.floor((last - first) / step + 1e-9) + 1)
    dates = None if origin is None else origin + np.round(rows * step * 1e6).astype("timedelta64[us]")
    return Timeline(rows, first + rows * step, dates)


def _mean(values: Bools | Floats) -> float:
    return float(values.mean()) if len(values) else math.nan
