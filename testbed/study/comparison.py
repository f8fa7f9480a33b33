"""A replayed run beside its stored rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from testbed import rounding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORES = ("score", "peak")


@dataclass(frozen=True)
class Replay:
    """One run again: its rows of `runs`, `traces` and `events`, and the stored rows.

    matches     whether the two are the same but for rounding
    difference  how they differ, in words; None if they agree to the last bit
    """

    rows: pd.DataFrame
    trace: pd.DataFrame
    events: pd.DataFrame
    stored: pd.DataFrame
    matches: bool
    difference: str | None = None
    _plot: "Callable[..., Figure] | None" = field(default=None, repr=False, compare=False)
    _display: "Callable[[Replay], Any] | None" = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return self._display(self).as_text() if self._display else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return self._display(self).as_html() if self._display else None

    def plot(
        self,
        kind: str | None = None,
        *,
        detectors: str | Sequence[str] | None = None,
        signals: str | Sequence[str] | None = None,
        time: tuple[float, float] | None = None,
        width: float | str = "column",
    ) -> "Figure":
        """Draw the run, or both runs of a pair, as `Results.plot` does.

        Args:
            kind: For a single run, `estimates` shows what the detectors estimated instead.
            detectors: The names of those to show.
            signals: Of a run, only the plots of these states, sensors and inputs, or of `mode`.
            time: The start and the end of the part to show, in seconds.
            width: `column` (3.5 inches), `text` (7.2 inches), or from 3 to 20 inches.

        Returns:
            A Matplotlib figure.
        """
        assert self._plot is not None
        return self._plot(self, kind, detectors, signals, time, width)


def compared(rows: pd.DataFrame, trace: pd.DataFrame, events: pd.DataFrame, stored: pd.DataFrame) -> Replay:
    """Judged by the columns that both have, since an older release stored fewer. Its detectors also padded
    their thresholds otherwise, so its scores agree to fewer digits."""
    if len(rows) != len(stored):
        difference = f"more than rounding: {len(stored)} rows are stored, and the replay gives {len(rows)}"
        return Replay(rows, trace, events, stored, False, difference)
    shared = [column for column in rows if column in stored]
    real, rounded = [], []
    for name, now, then in zip(rows["detector"], _values(rows[shared]), _values(stored[shared]), strict=True):
        for column, a, b in zip(shared, now, then, strict=True):
            if a == b:
                continue
            share, limit = np.inf, rounding.DOUBLE
            if isinstance(a, float) and isinstance(b, float):
                scores = trace.get(f"{name}.score", []) if column in _SCORES else []
                share = float(rounding.relative(a, b, rounding.typical(scores)))
                if rounding.in_single_precision(scores) or (
                    column in _SCORES and len(shared) < rows.shape[1]
                ):
                    limit = rounding.SINGLE
            if share <= limit:
                rounded.append((share, f"{column} of {name}"))
            else:
                real.append(f"{column} of {name} was {b} and is now {a}")
    if real:
        return Replay(rows, trace, events, stored, False, f"more than rounding: {real[0]}")
    if rounded:
        share, place = max(rounded)
        return Replay(rows, trace, events, stored, True, f"only rounding: {share:.0e} of the {place}")
    return Replay(rows, trace, events, stored, True)


def _values(rows: pd.DataFrame) -> list[list[Any]]:
    return [[None if pd.isna(value) else value for value in row] for row in rows.itertuples(index=False)]
