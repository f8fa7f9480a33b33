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
    """{x : H x <= h}."""

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        self.H: Floats = np.array(H, dtype=float, ndmin=2)
        self.h: Floats = np.array(h, dtype=float, ndmin=1)
        if self.H.shape[0] != len(self.h):
            raise ConfigError("", f"H has {self.H.shape[0]} rows and h has {len(self.h)}")

    @classmethod
    def at_most(cls, weights: ArrayLike, level: float) -> Self:
        """The half-space weights.x <= level."""
        return cls(weights, level)

    @classmethod
    def at_least(cls, weights: ArrayLike, level: float) -> Self:
        """The half-space weights.x >= level."""
        return cls(0.0 - np.asarray(weights, dtype=float), 0.0 - level)

    @classmethod
    def of(cls, box: Box) -> Self:
        """The finite faces of `box`."""
        identity = np.eye(len(box))
        H, h = np.vstack([identity, 0.0 - identity]), np.concatenate([box.upper, -box.lower])
        return cls(H[np.isfinite(h)], h[np.isfinite(h)])

    def __and__(self, other: "Polyhedron") -> "Polyhedron":
        return Polyhedron(np.vstack([self.H, other.H]), np.concatenate([self.h, other.h]))

    def __repr__(self) -> str:
        return f"Polyhedron({self.H.tolist()}, {self.h.tolist()})"

    def preimage(self, M: Floats, offset: Floats) -> "Polyhedron":
        """{z : M z + offset lies in this set}."""
        return Polyhedron(product(self.H, M), self.h - self.H @ offset)

    @property
    def empty(self) -> bool:
        return Tableau(self.H, self.h).empty

    def support(self, directions: ArrayLike) -> Floats:
        """max d.x over the set for each row d: inf where it is unbounded, -inf if the set is empty."""
        tableau = Tableau(self.H, self.h)
        return np.array([tableau.maximum(d) for d in np.array(directions, dtype=float, ndmin=2)])
