"""Noise as a bound per signal and a distribution within it, or as a Gaussian with a covariance."""

import copy
import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, unknown
from testbed.jit import Floats, Ints
from testbed.sets.matrices import correlation_of, square_root

NoiseKind = Literal["cut_gaussian", "uniform", "corners", "held_corner", "none", "gaussian"]
"""The name of a distribution of noise. `Noise` describes each."""

SIGMAS = 3.0
"""A Gaussian's bound, in standard deviations."""

_CUT_SHARE = 1 - SIGMAS * math.sqrt(2 / math.pi) * math.exp(-(SIGMAS**2) / 2) / math.erf(SIGMAS / 2**0.5)
_VARIANCE = {"cut_gaussian": _CUT_SHARE / SIGMAS**2, "uniform": 1 / 3, "corners": 1.0, "held_corner": 1.0}
_SLACK = 1e-9
"""How far rounding may take a matrix of correlations from symmetric, and its eigenvalues below zero."""


class Noise:
    """Noise on several signals, as a bound on each and a distribution within it.

    The signals are independent. For correlated ones, or to give variances, use `Noise.gaussian`.

    | `kind` | Distribution |
    | --- | --- |
    | `cut_gaussian` | Gaussian with sigma = bound / 3, drawn again if it falls beyond the bound |
    | `uniform` | Uniform within the bound |
    | `corners` | Plus or minus the bound, drawn anew at each sample |
    | `held_corner` | Plus or minus the bound, drawn once per run |
    | `none` | Zero. The model still states the bound, so detectors keep their design |
    | `gaussian` | Gaussian with sigma = bound / 3 and not cut, so the bound does not hold |

    Args:
        bound: (signals,): the largest magnitude on each, in that signal's unit.
        kind: The distribution.

    Attributes:
        density: Whether this is white noise in continuous time, whose intensity is `covariance`.

    Examples:
        >>> from testbed.model import Noise
        >>> Noise([3.0, 0.0], "uniform").variance.tolist()
        [3.0, 0.0]
    """

    def __init__(self, bound: ArrayLike, kind: NoiseKind = "cut_gaussian") -> None:
        self.bound: Floats = np.array(bound, dtype=float, ndmin=1)
        self.kind = kind
        if kind not in get_args(NoiseKind):
            raise ConfigError("", unknown("kind of noise", kind, get_args(NoiseKind)))
        if not np.all(np.isfinite(self.bound) & (self.bound >= 0)):
            raise ConfigError("", f"noise bounds should be finite and not negative, not {self.bound}")
        self.variance: Floats = _VARIANCE.get(kind, 1 / SIGMAS**2) * self.bound**2
        """The variance that a filter is designed for."""
        self.density = False
        self.stated = False  # whether it was given by a covariance, and not by bounds
        # For correlated signals: their correlations, and the matrix that makes them from independent draws
        self._correlation: Floats | None = None
        self.mixing: Floats | None = None

    @classmethod
    def gaussian(cls, covariance: ArrayLike, *, density: bool = False) -> "Noise":
        """Gaussian noise with the mean zero and this covariance.

        Its `bound` is three standard deviations. Methods for bounded noise use that, and promise nothing.

        Args:
            covariance: (signals, signals), in the products of the signals' units. It must be symmetric and
                positive semidefinite, and may be singular.
            density: For the process noise of a continuous-time model. If true, the noise is white and
                `covariance` is its intensity Q: over a short time dt the state gains the covariance Q dt.

        Raises:
            ConfigError: If the matrix is no covariance.

        Examples:
            >>> from testbed.model import Noise
            >>> noise = Noise.gaussian([[4.0, -1.0], [-1.0, 1.0]])
            >>> noise.variance.tolist(), noise.bounded
            ([4.0, 1.0], False)
        """
        matrix = checked_covariance(covariance)
        noise = cls(SIGMAS * np.sqrt(matrix.diagonal()), "gaussian")
        noise.density, noise.stated = density, True
        noise._spread(matrix)
        return noise

    def __repr__(self) -> str:
        if self.stated:
            return f"Noise.gaussian({self.covariance.tolist()}{', density=True' * self.density})"
        return f"Noise({self.bound.tolist()}, {self.kind!r})"

    @property
    def covariance(self) -> Floats:
        """(signals, signals): the covariance that a filter is designed for. Its diagonal is `variance`."""
        if self._correlation is None:
            return np.diag(self.variance)
        deviation = np.sqrt(self.variance)
        matrix = self._correlation * np.outer(deviation, deviation)
        np.fill_diagonal(matrix, self.variance)
        return matrix

    @property
    def bounded(self) -> bool:
        """Whether every draw stays within the bound. Guarantees need that."""
        return self.kind != "gaussian" or not self.bound.any()

    def rounded(self, quantum: ArrayLike) -> "Noise":
        """Add the error of rounding the signals.

        Args:
            quantum: The step to which they are rounded, in their units: one for all, or (signals,).

        Returns:
            Noise whose bound is larger by half a step, and whose variance by a twelfth of its square.
        """
        half = np.asarray(quantum, dtype=float) / 2
        noise = copy.copy(self)
        noise.bound = self.bound + half
        noise._spread(self.covariance + np.eye(len(self.bound)) * half**2 / 3)
        return noise

    def _of(self, signals: Ints) -> "Noise":
        """The noise of the signals at these positions."""
        noise = copy.copy(self)
        noise.bound = self.bound[signals]
        noise._spread(self.covariance[np.ix_(signals, signals)])
        return noise

    def _spread(self, covariance: Floats) -> None:
        self.variance, self._correlation, self.mixing = covariance.diagonal().copy(), None, None
        if np.count_nonzero(covariance) > np.count_nonzero(self.variance):
            self._correlation = correlation_of(covariance)
            self.mixing = square_root(self._correlation)


def checked_covariance(covariance: ArrayLike) -> Floats:
    """The tests are on the correlations, so that they do not depend on units."""
    try:
        matrix = np.array(covariance, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise ConfigError(
            "", f"a covariance should be a square matrix of numbers, not {covariance!r}"
        ) from None
    if matrix.shape != (len(matrix), len(matrix)):
        raise ConfigError("", f"a covariance should be a square matrix, not of the shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ConfigError("", "a covariance should hold finite numbers only")
    for i in np.flatnonzero(matrix.diagonal() < 0):
        raise ConfigError("", f"a variance should not be negative, but row {i + 1} has {matrix[i, i]:g}")
    deviation = np.sqrt(matrix.diagonal())
    most = np.outer(deviation, deviation)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _SLACK * most):
        raise ConfigError(
            "",
            f"a covariance should be symmetric, but row {i + 1}, column {j + 1} has {matrix[i, j]:.12g}, "
            f"and row {j + 1}, column {i + 1} has {matrix[j, i]:.12g}",
        )
    wanted = "a covariance should be positive semidefinite, but"
    for i, j in np.argwhere(np.abs(matrix) > (1 + _SLACK) * most):
        raise ConfigError(
            "",
            f"{wanted} row {i + 1}, column {j + 1} has {matrix[i, j]:.12g}, and the two variances allow a "
            f"size of at most {most[i, j]:.12g}",
        )
    matrix = matrix / 2 + matrix.T / 2
    if (least := np.linalg.eigvalsh(correlation_of(matrix)).min(initial=0.0)) < -_SLACK:
        raise ConfigError(
            "",
            f"{wanted} its matrix of correlations has the eigenvalue {least:.3g}. If its entries were "
            "rounded, give more digits or raise the variances a little",
        )
    return matrix
