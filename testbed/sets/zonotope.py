"""Zonotopes: closed under linear maps and sums, which makes linear reach sets exact."""

from itertools import combinations
from math import comb
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.jit import Floats
from testbed.sets.box import Box


class Zonotope:
    """{center + generators b : |b|_inf <= 1}, with one generator per column."""

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        self.center: Floats = np.array(center, dtype=float, ndmin=1)
        self.generators: Floats = np.array(generators, dtype=float, ndmin=2)

    @classmethod
    def of(cls, box: Box) -> Self:
        return cls(box.center, np.diag(box.radius))

    def __add__(self, other: "Zonotope") -> "Zonotope":
        """The Minkowski sum."""
        return Zonotope(self.center + other.center, np.hstack([self.generators, other.generators]))

    def mapped(self, M: Floats, offset: ArrayLike = 0.0) -> "Zonotope":
        """{M x + offset}."""
        return Zonotope(M @ self.center + np.asarray(offset), M @ self.generators)

    def support(self, directions: ArrayLike) -> Floats:
        """max h.x over the set, for each row h of `directions`."""
        h = np.asarray(directions, dtype=float)
        return h @ self.center + np.abs(h @ self.generators).sum(axis=-1)


def facet_normals(generators: Floats, most: int) -> Floats:
    """Unit normals (rows, both signs) of the facets of any zonotope whose generators point along these
    columns or along the axes. Each is orthogonal to n - 1 generators.

    Earlier columns take precedence: later ones are left out until there are at most `most` normals. A test
    for disjointness on fewer normals stays sound, but is no longer exact.
    """
    n = generators.shape[0]
    lines = _distinct_lines(np.vstack([np.eye(n), generators.T]))
    while len(lines) > n and 2 * comb(len(lines), n - 1) > most:
        lines = lines[:-1]
    normals = np.eye(n)
    if n > 1:
        _, singular, basis = np.linalg.svd(lines[np.array(list(combinations(range(len(lines)), n - 1)))])
        normals = _distinct_lines(np.vstack([normals, basis[singular[:, -1] > 1e-10, -1]]))
    return np.vstack([normals, 0.0 - normals])


def _distinct_lines(rows: Floats) -> Floats:
    """Unit vectors along the nonzero rows, one per line, in their first order."""
    length = np.linalg.norm(rows, axis=1)
    unit = rows[length > 0] / length[length > 0, None]
    unit[np.abs(unit) < 1e-13] = 0.0
    unit *= np.sign(unit[np.arange(len(unit)), np.argmax(unit != 0, axis=1)])[:, None]
    _, first = np.unique(unit.round(11) + 0.0, axis=0, return_index=True)
    return unit[np.sort(first)]
