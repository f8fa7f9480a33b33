"""A set of states and parameters, kept as the latest samples that made it:

    x(k+1) in S(k) (x(k), p, 1) +- r(k),    D x(k) and p within bounds(k).

The bounds hold the measurements' strips and the modes' invariants. When a sample leaves the window, what it
told lives on in the bounds of the later ones. In this form, two sets with a common past are joined without
loss on that past.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.jit import Floats, Ints, kernel
from testbed.sets.intervals import margin, scaled
from testbed.sets.reachability import Successor, common


@dataclass(eq=False)
class Window(ABC):
    """Subclasses differ in how they narrow the bounds."""

    directions: Floats
    strips: Ints
    """Each sensor's direction."""
    history: Floats
    """(samples, 2, directions + parameters): each sample's box of D x and p."""
    steps: Floats
    """(samples - 1, states, states + parameters + 2): [S r]."""
    stays: tuple[int | None, ...] = ()
    """For each step, the mode in which all states stayed, if there is one."""
    age: int = 0

    @classmethod
    def of(cls, directions: Floats, strips: Ints, bounds: Floats) -> Self:
        size, n = directions.shape
        return cls(directions, strips, bounds[None].copy(), np.empty((0, n, n + bounds.shape[1] - size + 2)))

    @property
    def bounds(self) -> Floats:
        """The box at the latest sample."""
        return self.history[-1]

    def moved(self, successor: Successor, length: int) -> Self:
        """The set one sample later, with at most `length` steps."""
        drop = int(len(self.steps) >= length)
        history = np.concatenate([self.history[drop:], successor.bounds[None]])
        steps = np.concatenate([self.steps[drop:], successor.step[None]])
        stays = (*self.stays[drop:], None if successor.switched else successor.mode)
        return type(self)(self.directions, self.strips, history, steps, stays, self.age + 1)

    def joined(self, other: "Window") -> Self:
        """A set around both, which have been through the same samples."""
        history, steps = _joined(self.history, self.steps, other.history, other.steps)
        stays = tuple(a if a == b else None for a, b in zip(self.stays, other.stays, strict=True))
        return type(self)(self.directions, self.strips, history, steps, stays, self.age)

    def cut(self, entry: int, value: float, radius: float) -> None:
        """Intersect with a strip along one of the directions."""
        self.bounds[0, entry] = max(self.bounds[0, entry], value - radius)
        self.bounds[1, entry] = min(self.bounds[1, entry], value + radius)

    @abstractmethod
    def narrow(self, entries: Sequence[int]) -> bool:
        """Tighten these entries of `bounds`. Returns False if the set is proved empty."""

    @abstractmethod
    def settle(self) -> bool:
        """The same for the other entries, after the last strip."""


@kernel
def _joined(
    history: Floats, steps: Floats, other_history: Floats, other_steps: Floats
) -> tuple[Floats, Floats]:
    """Sample by sample, the hull of the bounds, and one step whose remainder covers both."""
    hull, shared = history.copy(), steps.copy()
    n, terms, width = steps.shape[1], steps.shape[2] - 2, history.shape[2]
    for k in range(len(history)):
        for j in range(width):
            hull[k, 0, j] = min(history[k, 0, j], other_history[k, 0, j])
            hull[k, 1, j] = max(history[k, 1, j], other_history[k, 1, j])
    for k in range(len(steps)):
        for i in range(n):
            for j in range(terms):
                a, b = steps[k, i, j], other_steps[k, i, j]
                shared[k, i, j] = (a + b) / 2 if j < n else common(a, b)
            least, most = np.inf, -np.inf
            for bounds, step in ((history, steps[k, i]), (other_history, other_steps[k, i])):
                low, high, magnitude = step[-2] - step[-1], step[-2] + step[-1], abs(step[-2]) + step[-1]
                for j in range(terms):
                    sample, entry = (k, j) if j < n else (len(steps), width - terms + j)
                    gap = step[j] - shared[k, i, j]
                    a, b = scaled(gap, bounds[sample, 0, entry], bounds[sample, 1, entry])
                    low, high, magnitude = low + a, high + b, magnitude + abs(a) + abs(b)
                least, most = min(least, low - margin(magnitude)), max(most, high + margin(magnitude))
            shared[k, i, -2], shared[k, i, -1] = (least + most) / 2, (most - least) / 2
    return hull, shared
