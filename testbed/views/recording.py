"""What the terminal and the report both say of a recording."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from testbed.study.results import ResultFolder

OPEN_LOOP = (
    "The attack is injected in open loop: the recorded plant does not react to it. It counts as detected at "
    "the first alarm that the recording does not raise by itself. Intervals cover what the runs draw at "
    "random, on this one recording; runs that are all alike get none."
)
SCORES = (
    "False alarms: the share of normal rows with an alarm. Missed: the share of attacked rows without one. "
    "S is BATADAL's score; always alarming gives 0.750."
)


def is_recording(results: ResultFolder) -> bool:
    return any("recording" in setup for setup in results.manifest["setups"].values())


def duration(seconds: float) -> str:
    for unit, size, least in (("d", 86_400, 10), ("h", 3600, 1), ("min", 60, 10)):
        if seconds >= least * size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds:.4g} s"


def delay(seconds: float) -> str:
    return "missed" if pd.isna(seconds) else duration(seconds)


def instant(recording: Mapping[str, Any], seconds: float) -> str:
    """On the clock of the first row, if that has a date."""
    if recording["origin"] is None:
        return f"{seconds:,.12g} s"
    return str(pd.Timestamp(recording["origin"]) + pd.Timedelta(seconds=round(seconds, 6)))


def caught(delays: Any) -> str | None:
    return f"{pd.notna(list(delays)).sum()} of {len(delays)}" if len(delays) else None
