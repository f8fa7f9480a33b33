"""Discrete events of a batch, as parallel arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.jit import Bools, Floats, Ints


@dataclass(frozen=True, slots=True)
class Events:
    """Entry i says that `model.events[event[i]]` happened in run `run[i]` of the batch at `time[i]`.
    The entries of one run are in order."""

    run: Ints
    event: Ints
    time: Floats

    def __len__(self) -> int:
        return len(self.run)

    def where(self, keep: Bools) -> "Events":
        return Events(self.run[keep], self.event[keep], self.time[keep])

    @staticmethod
    def joined(parts: Sequence["Events"]) -> "Events":
        """The entries of `parts`, one part after the other."""
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else NO_EVENTS
        return Events(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("run", "event", "time"))
        )


FORCED = -1
"""The event of a forced switch that the model has no transition for. It is unobservable."""

NO_EVENTS = Events(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
