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
    def merged(parts: Sequence["Events"]) -> "Events":
        """All entries of `parts`, in order of time."""
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else NO_EVENTS
        run, event, time = (np.concatenate([getattr(p, name) for p in parts]) for name in Events.__slots__)
        order = np.argsort(time, kind="stable")
        return Events(run[order], event[order], time[order])


NO_EVENTS = Events(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
