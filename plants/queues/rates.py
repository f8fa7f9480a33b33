"""What follows from the rates alone: the load, and how long the queues get."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.toolkit import Floats

_CYCLES = 50
"""Enough for the start to have had its effect."""


@dataclass(frozen=True, eq=False)
class Rates:
    """The paper's lambda, mu and gamma, each of the shape (queues,). In tandem, what is served in one queue
    joins the next."""

    arrival: Floats
    service: Floats
    setup: Floats
    tandem: bool

    def slowest(self, jitter: float) -> "Rates":
        """The corner of the jitter's bounds at which every queue is longest."""
        return replace(self, arrival=self.arrival * (1 + jitter), service=self.service * (1 - jitter))

    def serving(self, queue: int) -> Floats:
        """What serving `queue` adds to the drift of all queues."""
        drift = np.zeros(len(self.service))
        drift[queue] = -self.service[queue]
        if self.tandem and queue + 1 < len(drift):
            drift[queue + 1] = self.service[queue]
        return drift

    @property
    def shares(self) -> Floats:
        """The share of the server's time that each queue needs. Their sum is the load."""
        return (np.cumsum(self.arrival) if self.tandem else self.arrival) / self.service

    @property
    def stable(self) -> bool:
        return bool(self.shares.sum() < 1 - 1e-12)

    def longest_queue(self, x0: Floats) -> float:
        """The peak on the way from `x0` and in the limit cycle; without one, that of the first cycle."""
        x, clearing, peak = x0.copy(), self.service - self.arrival, 0.0
        if self.stable:
            peak = (clearing * self.shares).max() * self.setup.sum() / (1 - self.shares.sum())
        for _ in range(_CYCLES if self.stable else 1):
            for i, setup in enumerate(self.setup):
                x += self.arrival * setup
                peak = max(peak, x[i])
                x += (self.arrival + self.serving(i)) * (x[i] / clearing[i])
        return float(max(peak, x.max()))
