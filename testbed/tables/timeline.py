"""Putting a table's rows in order of time, through clock changes and repeated stamps."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from testbed.jit import Floats, Ints
from testbed.tables.source import Source
from testbed.tables.stamps import SECOND, Stamps

_HOUR = 3600.0


@dataclass(frozen=True)
class Timeline:
    """The times of a table's rows. Get it as `table.timeline`.

    Attributes:
        rows: Positions in the table, in order of time.
        seconds: The time of each of those, strictly rising. Dates count from the first, and other times are
            as the file has them.
        stamps: The date of each as written, in `datetime64`, if the file has dates.
    """

    rows: Ints
    seconds: Floats
    stamps: Stamps | None = None

    @property
    def step(self) -> float:
        """The usual seconds between two rows."""
        return float(np.median(np.diff(self.seconds))) if len(self.seconds) > 1 else 1.0

    def seconds_at(self, stamps: Stamps) -> Floats:
        """Turn dates into `seconds`. One in an hour that a clock change repeats is taken at its first pass.

        Args:
            stamps: An array of `datetime64` on the file's own clock. The file must have dates.
        """
        assert self.stamps is not None
        nearest = np.searchsorted(np.maximum.accumulate(self.stamps), stamps).clip(max=len(self.stamps) - 1)
        return self.seconds[nearest] + (stamps - self.stamps[nearest]) / SECOND


def slack(seconds: Floats) -> float:
    """Times that differ by less are the same: a microsecond, or at most a hundredth of the usual step."""
    steps = np.diff(seconds)
    steps = steps[steps > 4 * np.spacing(np.abs(seconds).max(initial=0.0))]
    return min(1e-6, float(np.median(steps)) / 100) if len(steps) else 1e-6


def steps_of(seconds: Floats) -> Floats:
    """From each time to the next, without rounding error. Times that are evenly spaced stay so, even if their
    step has no short decimal form."""
    steps = _rounded(np.diff(_rounded(seconds - seconds[0], seconds)), seconds)
    if len(steps) and np.ptp(steps):
        step = (seconds[-1] - seconds[0]) / len(steps)
        errors = np.abs(seconds - seconds[0] - step * np.arange(len(seconds)))
        if errors.max() <= min(1e-14 * np.abs(seconds).max(), 1e-7 * step):
            return np.full(len(steps), step)
    return steps


def from_zero(seconds: Floats) -> Floats:
    """The seconds since the first, likewise."""
    if len(steps := steps_of(seconds)) and not np.ptp(steps) and steps[0] != _rounded(steps, seconds)[0]:
        return steps[0] * np.arange(len(seconds))
    return _rounded(seconds - seconds[0], seconds)


def _rounded(spans: Floats, seconds: Floats) -> Floats:
    return spans.round(round(-math.log10(slack(seconds))))


def elapsed(source: Source, stamps: Stamps, ahead: Floats) -> Floats:
    """True seconds, from times as written and their offsets from UTC."""
    seconds = (stamps - stamps.min()) / SECOND - ahead
    if ahead.any() or len(stamps) < 3:
        return seconds
    backwards = slice(None, None, -1 if np.median(np.diff(seconds)) < 0 else 1)
    return seconds + _clock_changes(source, stamps[backwards], seconds[backwards])[backwards]


def ordered(
    source: Source, seconds: Floats, stamps: Stamps | None, cells: pd.DataFrame, lines: Ints
) -> Timeline:
    rows = np.argsort(seconds, kind="stable")
    if (np.diff(rows) < 0).any():
        source.assume("the rows are not in order of time, and are sorted")
    again = np.flatnonzero(np.diff(seconds[rows]) < slack(seconds[rows])) + 1
    for k in again:
        if not cells.iloc[rows[k]].equals(cells.iloc[rows[k - 1]]):
            raise source.error(
                f"has the same time as line {lines[rows[k - 1]]}, and other values. If that is a clock "
                f"change, set {source.key('timezone')}; to go by rows, set {source.key('time')}=false and "
                f"{source.key('period')}",
                int(lines[rows[k]]),
            )
    if len(again):
        source.assume(
            f"rows that repeat another are dropped, {len(again)} in all, first line {lines[rows[again[0]]]}"
        )
    rows = np.delete(rows, again)
    if stamps is None:
        return Timeline(rows, seconds[rows])
    return Timeline(rows, (seconds[rows] - seconds[rows[0]]).round(6), stamps[rows])


def _clock_changes(source: Source, stamps: Stamps, seconds: Floats) -> Floats:
    """What to add to each local time so that it runs evenly."""
    index = pd.DatetimeIndex(stamps)
    second_pass = index.duplicated() | (seconds < np.maximum.accumulate(seconds))
    if (zone := source.format.timezone) is not None:
        try:
            local = index.tz_localize(zone, ambiguous=~second_pass, nonexistent="raise")
        except Exception as error:  # the kind depends on the version of pandas
            raise source.error(f"{source.key('timezone')}={zone} does not fit: {error}") from None
        return np.asarray((local.tz_convert(None) - index).total_seconds())
    shift, steps = np.zeros(len(index)), np.diff(seconds)
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    night = (index.day_of_week == 6) & (index.hour <= 3) & index.month.isin([3, 4, 9, 10, 11])
    for day in index[second_pass & night].normalize().unique():
        again = np.flatnonzero(second_pass & (index.normalize() == day))
        hour = index[again].min().floor("h")
        if index[again].max() <= hour + pd.Timedelta(hours=1) and len(again) * usual >= 0.75 * _HOUR:
            later = np.asarray(index >= hour + pd.Timedelta(hours=1)) & (np.arange(len(index)) > again[0])
            later[again] = True
            shift += _HOUR * later
            source.assume(f"the hour repeated on {day.date()} is a clock change", "timezone")
    if shift.any():  # then it is local time, and also skips an hour each year
        for k in np.flatnonzero(
            (steps > _HOUR) & (steps <= _HOUR + usual) & night[1:] & (index.hour[1:] >= 2)
        ):
            shift[k + 1 :] -= _HOUR
            source.assume(f"the hour skipped on {index[k].date()} is a clock change", "timezone")
    return shift
