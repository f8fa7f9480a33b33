"""Discrete events of a batch, as parallel arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.jit import Bools, Floats, Ints


@dataclass(frozen=True, slots=True)
class Events:
    """Discrete events in a batch of runs, such as a switch of mode, as three arrays of equal length.

    The entries of one run are in order. `len(events)` is their number.

    Attributes:
        run: (events,): the position in the batch of the run in which each happened.
        event: (events,): its position in `model.events`. An attack also sees -1, for a forced switch that
            the model has no transition for.
        time: (events,): when it happened, in seconds. For a detector this is a timestamp, which may be off.

    Examples:
        >>> import numpy as np
        >>> from testbed import Events
        >>> events = Events(run=np.array([0, 2]), event=np.array([1, 0]), time=np.array([4.5, 4.6]))
        >>> events.where(events.event == 0).run.tolist()
        [2]
    """

    run: Ints
    event: Ints
    time: Floats

    def __len__(self) -> int:
        return len(self.run)

    def where(self, keep: Bools) -> "Events":
        """Select some of the events.

        Args:
            keep: (events,) of bool: which to keep.
        """
        return Events(self.run[keep], self.event[keep], self.time[keep])

    @staticmethod
    def joined(parts: Sequence["Events"]) -> "Events":
        """Put several sets of events one after the other.

        Args:
            parts: The sets, in order. An empty list gives no events.
        """
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else NO_EVENTS
        return Events(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("run", "event", "time"))
        )


FORCED = -1
"""The event of a forced switch that the model has no transition for. It is unobservable."""

NO_EVENTS = Events(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
