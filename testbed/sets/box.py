"""Axis-aligned boxes, whose sides may be infinite."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError
from testbed.jit import Floats
from testbed.sets.intervals import support


class Box:
    """A lower and an upper bound on each entry of a vector: the set `lower <= x <= upper`.

    A model uses boxes for its initial states, its invariants and the ranges of its commands. `len(box)` is
    the number of entries.

    Args:
        lower: The lower bounds, (n,), each in its entry's unit. One may be `-inf`.
        upper: The upper bounds, (n,). One may be `inf`.

    Attributes:
        lower: The lower bounds as an array, (n,).
        upper: The upper bounds as an array, (n,).

    Raises:
        ConfigError: If the lengths differ, or a lower bound is above its upper one.

    Examples:
        A position from 0 to 45 m, at a speed of up to 2 m/s:

        >>> from testbed.model import Box
        >>> box = Box([0, 0], [45, 2])
        >>> box.center.tolist(), box.contains([50, 1])
        ([22.5, 1.0], False)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower: Floats = np.array(lower, dtype=float, ndmin=1)
        self.upper: Floats = np.array(upper, dtype=float, ndmin=1)
        if self.lower.shape != self.upper.shape or not np.all(self.lower <= self.upper):
            raise ConfigError("", f"a box needs lower <= upper in each entry, not {self!r}")

    @classmethod
    def around(cls, center: ArrayLike, radius: ArrayLike = 0.0) -> Self:
        """The box `center +- radius`.

        Args:
            center: Its midpoint, (n,).
            radius: Half of its width, (n,) or one number for all entries. By default the box is a point.

        Returns:
            The box.
        """
        return cls(np.subtract(center, radius), np.add(center, radius))

    @classmethod
    def everywhere(cls, size: int) -> Self:
        """The box without any bound.

        Args:
            size: The number of entries.

        Returns:
            A box from `-inf` to `inf` in each entry.
        """
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def __len__(self) -> int:
        return len(self.lower)

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @property
    def bounded(self) -> bool:
        """Whether all bounds are finite."""
        return bool(np.isfinite(self.radius).all())

    @property
    def radius(self) -> Floats:
        """Half of the width along each axis, (n,)."""
        return (self.upper - self.lower) / 2

    @property
    def center(self) -> Floats:
        """The midpoint, (n,). Along an unbounded axis it is the point nearest to zero."""
        finite = np.isfinite(self.radius)
        middle = (np.where(finite, self.lower, 0.0) + np.where(finite, self.upper, 0.0)) / 2
        return np.clip(middle, self.lower, self.upper)

    def contains(self, x: ArrayLike) -> bool:
        """Test whether a point lies in the box.

        Args:
            x: The point, (n,).

        Returns:
            True if it is inside or on a face.
        """
        return bool(np.all((self.lower <= np.asarray(x)) & (np.asarray(x) <= self.upper)))

    def support(self, directions: ArrayLike) -> Floats:
        """The largest value of `d.x` over the box, for each direction `d`.

        Args:
            directions: One direction, (n,), or one in each row, (..., n).

        Returns:
            One value per direction, which is `inf` if the box has no bound along it.
        """
        return support(np.asarray(directions, dtype=float), self.lower, self.upper)


def hull(boxes: Sequence[Box]) -> Box:
    """The smallest box around these."""
    return Box(np.min([box.lower for box in boxes], axis=0), np.max([box.upper for box in boxes], axis=0))


def clipped(box: Box, limits: Box | None) -> Box:
    """The intersection, or if that is empty the nearest part of `limits`."""
    if limits is None:
        return box
    return Box(*(np.clip(side, limits.lower, limits.upper) for side in (box.lower, box.upper)))
