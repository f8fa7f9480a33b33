"""Section 3: between two events the nominal system is an affine map, and so is the time that it takes.

Modes are positions in the cycle, and event q is the one that ends mode q.
"""

from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.cycle import Cycle
from testbed.jit import Floats


class Step(NamedTuple):
    """From the state x just before one event, a later one comes C x + c seconds on, at the state A x + a."""

    A: Floats
    a: Floats
    C: Floats
    c: float

    def over(self, units: Floats) -> "Step":
        """The same step for the state x / `units`."""
        return Step(self.A * units / units[:, None], self.a / units, self.C * units, self.c)


def at_all_events(cycle: Cycle, q: int) -> Step:
    """(12): from event q to the next, for the state with its timer."""
    following, unit = (q + 1) % len(cycle.k), np.eye(cycle.f.shape[1])
    f, k = cycle.f[following], cycle.k[following]
    C = unit[k] / -f[k]
    A = unit + np.outer(f / -f[k], unit[k])
    return Step(A, cycle.alpha[q] * A[:, cycle.timer], C, float(cycle.alpha[q] * C[cycle.timer]))


def reduced(cycle: Cycle, q: int) -> Step:
    """(13): the same without the timer, which is zero just before every event."""
    (A, a, C, c), kept = at_all_events(cycle, q), np.arange(cycle.f.shape[1]) != cycle.timer
    return Step(A[np.ix_(kept, kept)], a[kept], C[kept], c)


def to_visible_event(cycle: Cycle, q: int) -> Step:
    """(15): from event q, visible or not, to the next visible one."""
    A, a, C, c = reduced(cycle, q)
    while not cycle.observable[q := (q + 1) % len(cycle.k)]:
        then = reduced(cycle, q)
        A, a, C, c = then.A @ A, then.A @ a + then.a, C + then.C @ A, c + float(then.C @ a) + then.c
    return Step(A, a, C, c)


def at_visible_events(cycle: Cycle) -> list[Step]:
    """(14): one step from each visible event, in the order of the cycle."""
    return [to_visible_event(cycle, int(q)) for q in np.flatnonzero(cycle.observable)]


def next_visible(cycle: Cycle, q: int) -> int:
    """The first visible event once mode q has begun."""
    return (q + int(np.roll(cycle.observable, -q).argmax())) % len(cycle.k)
