"""Axis-aligned boxes, whose sides may be infinite."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError
from testbed.jit import Floats
from testbed.sets.intervals import support


class Box:
    """{x : lower <= x <= upper}."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower: Floats = np.array(lower, dtype=float, ndmin=1)
        self.upper: Floats = np.array(upper, dtype=float, ndmin=1)
        if self.lower.shape != self.upper.shape or not np.all(self.lower <= self.upper):
            raise ConfigError("", f"a box needs lower <= upper in each entry, not {self!r}")

    @classmethod
    def around(cls, center: ArrayLike, radius: ArrayLike = 0.0) -> Self:
        return cls(np.subtract(center, radius), np.add(center, radius))

    @classmethod
    def everywhere(cls, size: int) -> Self:
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def __len__(self) -> int:
        return len(self.lower)

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.radius).all())

    @property
    def radius(self) -> Floats:
        return (self.upper - self.lower) / 2

    @property
    def center(self) -> Floats:
        """The midpoint; along an unbounded axis, the point nearest to zero."""
        finite = np.isfinite(self.radius)
        middle = (np.where(finite, self.lower, 0.0) + np.where(finite, self.upper, 0.0)) / 2
        return np.clip(middle, self.lower, self.upper)

    def contains(self, x: ArrayLike) -> bool:
        return bool(np.all((self.lower <= np.asarray(x)) & (np.asarray(x) <= self.upper)))

    def support(self, directions: ArrayLike) -> Floats:
        """max h.x over the box, for each row h of `directions`."""
        return support(np.asarray(directions, dtype=float), self.lower, self.upper)


def hull(boxes: Sequence[Box]) -> Box:
    """The smallest box around these."""
    return Box(np.min([box.lower for box in boxes], axis=0), np.max([box.upper for box in boxes], axis=0))


def clipped(box: Box, limits: Box | None) -> Box:
    """The intersection, or if that is empty the nearest part of `limits`."""
    if limits is None:
        return box
    return Box(*(np.clip(side, limits.lower, limits.upper) for side in (box.lower, box.upper)))
