"""Matrix functions whose results do not depend on the units of the states."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from testbed.jit import Bools, Floats, kernel
from testbed.sets.intervals import CANCELLED

_TERMS = 16
"""Terms of the exponential's series, beyond those that it takes to link each state to all others."""


def product(left: Floats, right: Floats) -> Floats:
    """`left @ right`, with zeros where the terms cancel. Along an unbounded axis, a rounding error counts."""
    sums = left @ right
    return np.where(np.abs(sums) < CANCELLED * (np.abs(left) @ np.abs(right)), 0.0, sums)


def spectral_radius(A: Floats) -> float:
    """Taken block by block. A one-way link between two blocks can have any size, and its rounding error would
    move their eigenvalues."""
    count, labels = connected_components(A != 0, connection="strong")
    blocks = (A[np.ix_(labels == k, labels == k)] for k in range(count))
    return max(float(abs(np.linalg.eigvals(block)).max()) for block in blocks)


def majorant(A: Floats) -> Floats:
    """M with |exp(A t)| <= exp(M t)."""
    return np.where(np.eye(len(A), dtype=bool), A, np.abs(A))


def paths(A: Floats) -> Bools:
    """Whether a chain of nonzero entries leads from j to i, or i is j."""
    return np.linalg.matrix_power((A != 0) | np.eye(len(A), dtype=bool), len(A))


def correlation_of(covariance: Floats) -> Floats:
    """A signal without variance has a row of zeros."""
    deviation = np.sqrt(covariance.diagonal())
    deviation[deviation == 0] = 1.0
    return covariance / deviation / deviation[:, None]


def square_root(covariance: Floats) -> Floats:
    """S with S S' = `covariance`, from the symmetric root of its correlations. So S converts with the units
    and the order of the signals, and has the same rank."""
    correlation = correlation_of(covariance)
    values, vectors = np.linalg.eigh(correlation)
    values[values < 1e-14 * values.max(initial=0.0)] = 0.0
    root = (vectors * np.sqrt(values)) @ vectors.T * paths(correlation)
    return np.sqrt(covariance.diagonal())[:, None] * root


def exponential(A: Floats, seconds: float) -> tuple[Floats, Floats]:
    """exp(A t) at t = `seconds`, and its integral from 0 to there. Pade's method would take norms and pivots,
    which depend on the units of the states and leave rounding errors where the result is zero."""
    doublings = max(int(np.frexp(np.abs(np.linalg.eigvals(np.abs(A * seconds))).max())[1]) + 1, 0)
    return exponential_series(np.array(A, dtype=float, order="C"), float(seconds), len(A) + _TERMS, doublings)


@kernel
def exponential_series(A: Floats, seconds: float, degree: int, doublings: int) -> tuple[Floats, Floats]:
    """`exponential` by the series up to `degree` for a short step, whose length is then doubled."""
    n, step = len(A), seconds * 0.5**doublings
    integral, change, spare = np.zeros((n, n)), np.empty((n, n)), np.empty((n, n))
    for k in range(degree + 1, 0, -1):  # Horner's rule
        _multiply(A, integral, 0.0, change)
        for i in range(n):
            for j in range(n):
                integral[i, j] = ((i == j) + change[i, j]) * (step / k)
    _multiply(A, integral, 0.0, change)  # exp(A t) - I: without I, slow states keep their digits
    for _ in range(doublings):
        _multiply(change, integral, 2.0, spare)
        _multiply(change, change, 2.0, integral)
        integral, change, spare = spare, integral, change
    for i in range(n):
        change[i, i] += 1.0
    return change, integral


@kernel
def _multiply(left: Floats, right: Floats, diagonal: float, out: Floats) -> None:
    """out = (left + diagonal I) right."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = diagonal * right[i, j]
        for m in range(len(out)):
            weight = left[i, m]
            if weight != 0.0:
                for j in range(len(out)):
                    out[i, j] += weight * right[m, j]
