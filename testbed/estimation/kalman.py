"""The two steps of the Kalman filter, on plain matrices."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError
from testbed.jit import Floats, Ints, kernel
from testbed.sets.intervals import CANCELLED


class KalmanFilter:
    """The prediction and the update of a Kalman filter, for a batch of runs and matrices of your own.

    It knows nothing of a plant's model; `HybridKalmanFilter` runs these same steps from one. The matrices are
    given at each call, and each may differ from run to run, so it also serves for time-varying and linearised
    dynamics. A sensor's variance counts as at least 1e-13 of the variance of what it reads, since
    rounding would otherwise spoil `P`. It warns of that; start from a smaller `P` then.

    Args:
        x: The first estimate, (runs, states), in the states' units.
        P: The covariance of its error, (states, states) or (runs, states, states).

    Attributes:
        x: The estimate, (runs, states). Each step changes it in place.
        P: The covariance of its error, (runs, states, states).

    Examples:
        A random walk, measured once. The estimate and the measurement have the same variance, so the new
        estimate lies halfway between them:

        >>> from testbed.estimation import KalmanFilter
        >>> kalman = KalmanFilter(x=[[0.0]], P=[[1.0]])
        >>> kalman.predict(A=[[1.0]], Q=[[1.0]])
        >>> kalman.update(y=[[6.0]], C=[[1.0]], variance=[2.0]).tolist()
        [[3.0]]
        >>> kalman.x.tolist(), kalman.P.tolist()
        ([[3.0]], [[[1.0]]])
    """

    def __init__(self, x: ArrayLike, P: ArrayLike) -> None:
        self.x: Floats = np.array(x, dtype=float, order="C")
        if self.x.ndim != 2:
            raise ConfigError("x", f"should have the shape (runs, states), not {self.x.shape}")
        runs, n = self.x.shape
        self.P: Floats = np.broadcast_to(self._stack("P", P, n, n), (runs, n, n)).copy()

    def predict(self, A: ArrayLike, Q: ArrayLike, offset: ArrayLike | None = None) -> None:
        """Go one step on: `x = A x + offset` and `P = A P A' + Q`.

        Args:
            A: (states, states) or (runs, states, states).
            Q: The covariance of the process noise over the step, in either of these shapes.
            offset: The known part of the step, such as `B u`: (states,) or (runs, states). By default zero.
        """
        runs, n = self.x.shape
        c = np.zeros((1, n)) if offset is None else self._stack("offset", offset, n)
        step = self._stack("A", A, n, n), np.zeros((1, n, 0)), c, self._stack("Q", Q, n, n)
        predict(self.x, self.P, np.arange(runs), *step, np.zeros((runs, 0)))

    def update(self, y: ArrayLike, C: ArrayLike, variance: ArrayLike) -> Floats:
        """Take in the measurement `y = C x + v`, one sensor after the other.

        Args:
            y: (runs, sensors), in the sensors' units. NaN is a missing value, which is skipped.
            C: (sensors, states) or (runs, sensors, states).
            variance: That of each sensor's noise `v`, (sensors,), positive. The noises are independent.

        Returns:
            Each innovation over its standard deviation, (runs, sensors), or NaN where `y` is. Each is
            conditioned on the sensors before it, so they are uncorrelated and their squares sum to
            `e' S^-1 e`.
        """
        (runs, n), R = self.x.shape, np.array(variance, dtype=float, ndmin=1)
        if R.ndim != 1 or not np.all(R > 0):
            raise ConfigError("variance", f"should be one positive number per sensor, not {R.tolist()}")
        y = np.array(y, dtype=float, order="C")
        if y.shape != (runs, len(R)):
            raise ConfigError("y", f"should have the shape {(runs, len(R))}, not {y.shape}")
        rows = self._stack("C", C, len(R), n)
        if (CANCELLED * (rows**2 * self.P.diagonal(axis1=1, axis2=2)[:, None]).sum(axis=2) > R).any():
            warnings.warn("P is over 1e13 times a sensor's variance, which is raised to match", stacklevel=2)
        return update(self.x, self.P, np.arange(runs), rows, R, np.arange(len(R)), y)

    def _stack(self, key: str, value: ArrayLike, *shape: int) -> Floats:
        """With a first axis, which has one entry for all runs or one for each."""
        array, each = np.array(value, dtype=float, order="C"), (len(self.x), *shape)
        if array.shape not in (shape, each):
            raise ConfigError(key, f"should have the shape {shape} or {each}, not {array.shape}")
        return array[None] if array.shape == shape else array


@kernel
def predict(x: Floats, P: Floats, which: Ints, A: Floats, B: Floats, c: Floats, Q: Floats, u: Floats) -> None:
    """x = A x + B u + c and P = A P A' + Q. Run r takes the entry `which[r]` of each stack that has several,
    and is skipped if that is -1."""
    n = x.shape[1]
    moved, rounding, AP = np.empty(n), np.empty(n), np.empty((n, n))
    for r in range(len(x)):
        entry = which[r]
        if entry < 0:
            continue
        a, b, q = min(entry, len(A) - 1), min(entry, len(B) - 1), min(entry, len(Q) - 1)
        for i in range(n):
            total = c[min(entry, len(c) - 1), i]
            size = abs(total)
            for j in range(n):
                total += A[a, i, j] * x[r, j]
                size += abs(A[a, i, j] * x[r, j])
                covariance = 0.0
                for k in range(n):
                    covariance += A[a, i, k] * P[r, k, j]
                AP[i, j] = covariance
            for j in range(u.shape[1]):
                total += B[b, i, j] * u[r, j]
            moved[i], rounding[i] = total, (CANCELLED * (size + abs(total))) ** 2
        for i in range(n):
            x[r, i] = moved[i]
            for j in range(i + 1):
                covariance = max(Q[q, i, i], rounding[i]) if i == j else Q[q, i, j]
                for k in range(n):
                    covariance += AP[i, k] * A[a, j, k]
                P[r, i, j] = P[r, j, i] = covariance


@kernel
def update(x: Floats, P: Floats, which: Ints, C: Floats, R: Floats, order: Ints, y: Floats) -> Floats:
    """Take in the sensors in `order`, and return the normalised innovations. `which` is as in `predict`."""
    n = x.shape[1]
    normalised, PC = np.full(y.shape, np.nan), np.empty(n)
    for r in range(len(x)):
        c = min(which[r], len(C) - 1)
        if c < 0:
            continue
        for s in order:
            if np.isnan(y[r, s]):
                continue
            innovation, variance, size, spread = y[r, s], 0.0, 0.0, 0.0
            for i in range(n):
                covariance = 0.0
                for j in range(n):
                    covariance += P[r, i, j] * C[c, s, j]
                PC[i] = covariance
                innovation -= C[c, s, i] * x[r, i]
                size += abs(C[c, s, i] * x[r, i])
                spread += C[c, s, i] ** 2 * P[r, i, i]
                variance += C[c, s, i] * covariance
            precision = 1 / (max(variance, 0.0) + max(R[s], (CANCELLED * size) ** 2, CANCELLED * spread))
            normalised[r, s] = innovation * np.sqrt(precision)
            for i in range(n):
                x[r, i] += PC[i] * precision * innovation
                for j in range(n):
                    P[r, i, j] -= PC[i] * PC[j] * precision
    return normalised
