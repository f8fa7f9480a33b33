"""Polyhedra: guards, unsafe regions and the sets that linear programs run over."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError
from testbed.jit import Floats
from testbed.sets.box import Box
from testbed.sets.matrices import product
from testbed.sets.programs import Tableau


class Polyhedron:
    """The points that satisfy some linear inequalities: the set `H x <= h`.

    A model uses polyhedra for its guards and its unsafe regions. Most are one half-space, from `at_least` or
    `at_most`, and `a & b` is the intersection of two. No answer depends on the units of `x` or of a row.

    Args:
        H: One row of weights for each inequality, (rows, n).
        h: Their levels, (rows,), each in the unit of its row times `x`.

    Attributes:
        H: The weights as an array, (rows, n).
        h: The levels as an array, (rows,).

    Raises:
        ConfigError: If the numbers of rows differ.

    Examples:
        A position of at least 45 m, at a speed of at most 2 m/s:

        >>> from testbed.model import Polyhedron
        >>> region = Polyhedron.at_least([1, 0], 45) & Polyhedron.at_most([0, 1], 2)
        >>> region.support([[0, 1], [1, 0]]).tolist()
        [2.0, inf]
    """

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        self.H: Floats = np.array(H, dtype=float, ndmin=2)
        self.h: Floats = np.array(h, dtype=float, ndmin=1)
        if self.H.shape[0] != len(self.h):
            raise ConfigError("", f"H has {self.H.shape[0]} rows and h has {len(self.h)}")

    @classmethod
    def at_most(cls, weights: ArrayLike, level: float) -> Self:
        """The half-space `weights.x <= level`.

        Args:
            weights: The weight of each entry of `x`, (n,).
            level: The limit, in the unit of `weights.x`.

        Returns:
            A polyhedron with one row.
        """
        return cls(weights, level)

    @classmethod
    def at_least(cls, weights: ArrayLike, level: float) -> Self:
        """The half-space `weights.x >= level`.

        Args:
            weights: The weight of each entry of `x`, (n,).
            level: The limit, in the unit of `weights.x`.

        Returns:
            A polyhedron with one row.
        """
        return cls(0.0 - np.asarray(weights, dtype=float), 0.0 - level)

    @classmethod
    def of(cls, box: Box) -> Self:
        """The same set as a box.

        Args:
            box: The box, whose sides may be infinite.

        Returns:
            A polyhedron with one row for each finite side.
        """
        identity = np.eye(len(box))
        H, h = np.vstack([identity, 0.0 - identity]), np.concatenate([box.upper, -box.lower])
        return cls(H[np.isfinite(h)], h[np.isfinite(h)])

    def __and__(self, other: "Polyhedron") -> "Polyhedron":
        return Polyhedron(np.vstack([self.H, other.H]), np.concatenate([self.h, other.h]))

    def __repr__(self) -> str:
        return f"Polyhedron({self.H.tolist()}, {self.h.tolist()})"

    def preimage(self, M: Floats, offset: Floats) -> "Polyhedron":
        """The points that an affine map takes into this set.

        Args:
            M: The map's matrix, (n, m).
            offset: Its constant, (n,).

        Returns:
            The polyhedron of all `z` (m,) for which `M z + offset` lies in this one.
        """
        return Polyhedron(product(self.H, M), self.h - self.H @ offset)

    @property
    def empty(self) -> bool:
        """Whether no point satisfies all rows. A miss by rounding alone does not count."""
        return Tableau(self.H, self.h).empty

    def support(self, directions: ArrayLike) -> Floats:
        """The largest value of `d.x` over the set, for each direction `d`.

        Args:
            directions: One direction, (n,), or one in each row, (count, n).

        Returns:
            One value per direction: `inf` if the set has no bound along it, and `-inf` if it is empty.
        """
        tableau = Tableau(self.H, self.h)
        return np.array([tableau.maximum(d) for d in np.array(directions, dtype=float, ndmin=2)])
