"""Columns of dates and times, however they are spelled."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from testbed.jit import Floats, Ints
from testbed.tables.kinds import CLOCK, COMPACT, MONTHS, STAMP
from testbed.tables.numbers import tidy
from testbed.tables.source import Source

Stamps = NDArray[np.datetime64]
SECOND = np.timedelta64(1_000_000, "us")
_ORDERS = {"day first": "cba", "month first": "cab", "year first": "abc"}
"""Which of a date's three fields are its year, month and day."""


def after(origin: str, seconds: Floats) -> Stamps:
    return np.datetime64(origin, "us") + np.round(seconds * 1e6).astype("timedelta64[us]")


def parsed_stamps(
    source: Source, name: str, cells: pd.Series, lines: Ints, within: tuple[Any, Any] | None = None
) -> tuple[Stamps, Floats]:
    """The times as written, and the seconds by which each is ahead of UTC (0 if it does not say).
    `within`, a first and a last time, settles the order of day and month if only one order falls there."""

    def refuse(bad: Any, why: str) -> None:
        if (where := np.flatnonzero(bad)).size:
            advice = f"Mend it, or set {source.key('time_format')} or {source.key('time')}"
            raise source.error(
                f"'{cells.iloc[where[0]]}' in the column {name} {why}. {advice}", int(lines[where[0]])
            )

    if "%" in (pattern := source.format.time_format or ""):
        try:
            read = pd.to_datetime(cells, format=pattern, errors="coerce", utc=True)
        except ValueError as error:
            raise source.error(f"{source.key('time_format')} is no strptime pattern: {error}") from None
        refuse(read.isna(), f"does not match {pattern}")
        return read.dt.tz_localize(None).to_numpy("datetime64[us]"), np.zeros(len(cells))
    text = tidy(cells).astype(object).str.replace(COMPACT, r"\1-\2-\3 ", regex=True).str.strip()
    fields = text.str.extract(f"^{STAMP}$")
    refuse(fields["a"].isna(), "is not a date and time")
    seconds = clock_seconds(fields)
    refuse(~(seconds <= 86_400), "has no valid time of day")
    readings = {order: _dates(fields, order) for order in _ORDERS}
    valid = {
        order: dates + after("1970", seconds).astype("timedelta64[us]")
        for order, dates in readings.items()
        if not np.isnat(dates).any()
    }
    if (day_first := source.format.day_first) is not None:
        wanted, other = ("day first", "month first") if day_first else ("month first", "day first")
        if (fields["a"].str.len() < 4).any():
            refuse(np.isnat(readings[wanted]), f"is not a date with the {wanted}")
            valid = {wanted: valid[wanted]}
        valid.pop(other, None)
    if not valid:
        refuse(
            np.isnat(min(readings.values(), key=lambda dates: np.isnat(dates).sum())), "is not a valid date"
        )
    order = _likeliest(valid, seconds, within)
    if order is None:
        k = int(np.argmax(valid["day first"] != valid["month first"]))
        key = source.key("day_first")
        raise source.error(
            f"'{cells.iloc[k]}' may have the day or the month first. Set {key} to true or false",
            int(lines[k]),
        )
    if day_first is None and (fields["a"].str.len() < 3).any() and fields["b"].str.isdecimal().all():
        source.assume(f"dates have the {order}", "day_first")
    zone = fields["zone"].fillna("").str.extract(r"([-+])(\d\d):?(\d\d)?").fillna("0")
    return valid[order], np.where(zone[0] == "-", -1.0, 1.0) * (
        3600 * zone[1].astype(float) + 60 * zone[2].astype(float)
    ).to_numpy()


def clock_seconds(fields: pd.DataFrame) -> Floats:
    """Since midnight; NaN for a minute or second that is out of range."""
    hour, minute, second = (
        fields[key].fillna("0").str.replace(",", ".").to_numpy(dtype=float)
        for key in ("hour", "minute", "second")
    )
    hour = np.where(fields["half"].isna(), hour, hour % 12 + 12 * (fields["half"] == "pm").to_numpy(bool))
    return np.where((minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, np.nan)


def times_of_day(cells: pd.Series) -> Floats | None:
    """None unless every cell is a time without a date."""
    fields = tidy(cells).astype(object).str.extract(f"^{CLOCK}$")
    return None if fields["hour"].isna().any() else clock_seconds(fields)


def _dates(fields: pd.DataFrame, order: str) -> Stamps:
    """NaT where a date is not valid in this order. A four-digit year in front, or a month's name, settles
    the order of its own date."""
    names = {field: fields[field].str[:3].map({m: k for k, m in enumerate(MONTHS, 1)}) for field in "ab"}
    numbers = {
        f: pd.to_numeric(fields[f], errors="coerce").fillna(names.get(f, np.nan)).to_numpy(float)
        for f in "abc"
    }
    year_first = (fields["a"].str.len() == 4).to_numpy(bool) & names["a"].isna().to_numpy()
    own = np.select(
        [year_first, names["a"].notna(), names["b"].notna()], ["abc", "cab", "cba"], _ORDERS[order]
    )
    year, month, day = (
        np.select([own == o for o in _ORDERS.values()], [numbers[o[k]] for o in _ORDERS.values()])
        for k in range(3)
    )
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    parts = pd.DataFrame(
        {"year": year, "month": np.where(month <= 12, month, 0), "day": np.where(day <= 31, day, 0)}
    )
    return pd.to_datetime(parts, errors="coerce").to_numpy("datetime64[us]")


def _likeliest(valid: dict[str, Stamps], seconds: Floats, within: tuple[Any, Any] | None) -> str | None:
    """The only reading, or the only one in the expected period, or the only one in which a record with
    several samples a day runs on from one day to the next."""
    left = dict(valid)
    if within is not None:
        inside = {order: ((within[0] <= s) & (s <= within[1])).sum() for order, s in left.items()}
        left = {order: stamps for order, stamps in left.items() if inside[order] == max(inside.values())}
    elif len(np.unique(seconds)) > 1:
        travel = {order: np.abs(np.diff(stamps) / SECOND).sum() for order, stamps in left.items()}
        left = {order: stamps for order, stamps in left.items() if travel[order] <= 5 * min(travel.values())}
    if len(left) > 1:
        left.pop("year first", None)
    first, *others = left
    return first if all((left[other] == left[first]).all() for other in others) else None
