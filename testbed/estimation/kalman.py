"""The two steps of the Kalman filter, on plain matrices."""

import warnings
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.errors import ConfigError, below
from testbed.jit import Extent, Floats, Ints, extent, inlined, kernel
from testbed.model.noise import checked_covariance
from testbed.sets.intervals import CANCELLED

_OWN_SHARE = 1e-12
"""The share of a correlated sensor's variance that is added as its own, in case the others fix its value."""
_RANDOM = 100.0
"""An innovation whose variance is less than this times its floor is no degree of freedom."""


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
        A, Q, each = self._stack("A", A, n, n), self._stack("Q", Q, n, n), np.arange(runs)
        propagate(
            self.P, each, each, A, Q, moved(self.x, np.zeros((runs, 0)), each, transposed(A), c, Q, extent(n))
        )

    def update(self, y: ArrayLike, C: ArrayLike, variance: ArrayLike) -> Floats:
        """Take in the measurement `y = C x + v`, one sensor after the other.

        Args:
            y: (runs, sensors), in the sensors' units. NaN is a missing value, which is skipped.
            C: (sensors, states) or (runs, sensors, states).
            variance: That of each sensor's noise `v`, (sensors,), positive. For correlated sensors, their
                covariance (sensors, sensors), with a positive diagonal.

        Returns:
            Each innovation over its standard deviation, (runs, sensors), or NaN where `y` is. Each is
            conditioned on the sensors before it, so they are uncorrelated and their squares sum to
            `e' S^-1 e`.
        """
        (runs, n), R = self.x.shape, np.array(variance, dtype=float, ndmin=1)
        with below("variance"):
            covariance, R = (np.diag(R), R) if R.ndim == 1 else (checked_covariance(R), R.diagonal().copy())
        if not np.all(R > 0):
            raise ConfigError("variance", f"should be one positive number per sensor, not {R.tolist()}")
        y = np.array(y, dtype=float, order="C")
        if y.shape != (runs, len(R)):
            raise ConfigError("y", f"should have the shape {(runs, len(R))}, not {y.shape}")
        rows = self._stack("C", C, len(R), n)
        if (CANCELLED * (rows**2 * self.P.diagonal(axis1=1, axis2=2)[:, None]).sum(axis=2) > R).any():
            warnings.warn("P is over 1e13 times a sensor's variance, which is raised to match", stacklevel=2)
        noise = SensorNoise.of(covariance, R, np.arange(len(R)))
        errors = read(self.x, y, transposed(rows), noise.variance, extent(n), extent(len(R)))
        return update(self.x, self.P, Groups.single(runs), rows, noise, *errors).normalised

    def _stack(self, key: str, value: ArrayLike, *shape: int) -> Floats:
        """With a first axis, which has one entry for all runs or one for each."""
        array, each = np.array(value, dtype=float, order="C"), (len(self.x), *shape)
        if array.shape not in (shape, each):
            raise ConfigError(key, f"should have the shape {shape} or {each}, not {array.shape}")
        return array[None] if array.shape == shape else array


class SensorNoise(NamedTuple):
    """
    variance  (sensors,): that of the independent part, which is positive
    shared    (sensors, sensors): the covariance of the rest, or (0, 0) if the sensors are independent
    order     in which the sensors are taken in
    """

    variance: Floats
    shared: Floats
    order: Ints

    @classmethod
    def of(cls, covariance: Floats, variance: Floats, order: Ints) -> Self:
        """`variance` is the diagonal of `covariance`, with a floor in the place of each zero."""
        if np.count_nonzero(covariance) == np.count_nonzero(covariance.diagonal()):
            return cls(variance, np.zeros((0, 0)), order)
        return cls(np.where(covariance.diagonal() > 0, _OWN_SHARE * variance, variance), covariance, order)


class Groups(NamedTuple):
    """The runs of group g are `members[starts[g] : starts[g + 1]]`. No group is empty."""

    members: NDArray[np.uint64]
    starts: Ints

    @classmethod
    def of(cls, group: Ints) -> Self:
        """From each run's group."""
        return cls(
            np.argsort(group, kind="stable").astype(np.uint64), np.append(0, np.bincount(group).cumsum())
        )

    @classmethod
    def single(cls, runs: int) -> Self:
        return cls(np.arange(runs, dtype=np.uint64), np.arange(runs + 1))


class Innovations(NamedTuple):
    """
    normalised  (runs, sensors): each over its standard deviation, given the sensors before it
    degrees     (runs,): how many of them are random
    isolated    (runs, sensors): likewise given all other sensors, if that was asked for
    """

    normalised: Floats
    degrees: Ints
    isolated: Floats


def transposed(stack: Floats) -> Floats:
    """The layout in which a kernel multiplies a vector fastest."""
    return np.ascontiguousarray(stack.transpose(0, 2, 1))


def update(
    x: Floats,
    P: Floats,
    groups: Groups,
    C: Floats,
    noise: SensorNoise,
    error: Floats,
    floors: Floats,
    isolating: bool = False,
) -> Innovations:
    """Take in what `read` gives. `P` has the covariance of each of the `groups`, whose runs must agree
    in `floors`. `C` has one entry for all groups, or one for each."""
    return Innovations(*_update(x, P, groups.members, groups.starts, C, *noise, error, floors, isolating))


@inlined
def _entry(wanted: int, count: int) -> np.uint64:
    """The position in a stack that has several entries, or one for all."""
    return np.uint64(wanted if wanted < count else count - 1)


@kernel
def moved(x: Floats, u: Floats, which: Ints, AB: Floats, c: Floats, Q: Floats, states: Extent) -> Floats:
    """x = A x + B u + c, with [A B] `transposed`. Run r takes the entry `which[r]` of each stack that has
    several, and is skipped if that is -1. Returns the variance of its rounding where that is above Q's."""
    n = len(states)
    assert x.shape[1] == AB.shape[2] == c.shape[1] == Q.shape[2] == n
    rounding, total, size = np.zeros(x.shape), np.empty(n), np.empty(n)
    for r in range(len(x)):
        entry = which[r]
        if entry < 0:
            continue
        a, k, q = _entry(entry, len(AB)), _entry(entry, len(c)), _entry(entry, len(Q))
        for i in range(n):
            total[i], size[i] = c[k, i], abs(c[k, i])
        for j in range(n):
            value = x[r, j]
            for i in range(n):
                total[i] += AB[a, j, i] * value
                size[i] += abs(AB[a, j, i] * value)
        for j in range(u.shape[1]):
            for i in range(n):
                total[i] += AB[a, n + j, i] * u[r, j]
        for i in range(n):
            x[r, i] = total[i]
            variance = (CANCELLED * (size[i] + abs(total[i]))) ** 2
            rounding[r, i] = variance if variance > Q[q, i, i] else 0.0
    return rounding


@kernel
def propagate(P: Floats, leader: Ints, which: Ints, A: Floats, Q: Floats, rounding: Floats) -> None:
    """P = A P A' + Q for each group, as `which` and `rounding` say for the run that leads it."""
    n = P.shape[1]
    row, PA = np.empty(n), np.empty((n, n))
    for g in range(len(P)):
        entry = which[leader[g]]
        if entry < 0:
            continue
        a, q = min(entry, len(A) - 1), min(entry, len(Q) - 1)
        for i in range(n):
            for j in range(n):
                row[j] = 0.0
            for k in range(n):
                weight = A[a, i, k]
                if weight != 0.0:
                    for j in range(n):
                        row[j] += weight * P[g, k, j]
            for j in range(n):
                PA[j, i] = row[j]
        for i in range(n):
            for j in range(i + 1):
                row[j] = Q[q, i, j]
            row[i] = max(row[i], rounding[leader[g], i])
            for k in range(n):
                weight = A[a, i, k]
                if weight != 0.0:
                    for j in range(i + 1):
                        row[j] += weight * PA[k, j]
            for j in range(i + 1):
                P[g, i, j] = P[g, j, i] = row[j]


@kernel
def read(
    x: Floats, y: Floats, C: Floats, variance: Floats, states: Extent, sensors: Extent
) -> tuple[Floats, Floats]:
    """y - C x, with C `transposed`, for all runs or for each. Also the floors: `variance`, or that of the
    rounding where this is more, or -1 for a missing value."""
    assert x.shape[1] == len(states) and y.shape[1] == C.shape[2] == len(sensors)
    error, floors = np.empty(y.shape), np.empty(y.shape)
    for r in range(len(x)):
        c = _entry(r, len(C))
        for s in range(len(sensors)):
            error[r, s], floors[r, s] = y[r, s], 0.0
        for i in range(len(states)):
            value = x[r, i]
            for s in range(len(sensors)):
                error[r, s] -= C[c, i, s] * value
                floors[r, s] += abs(C[c, i, s] * value)
        for s in range(len(sensors)):
            rounding = (CANCELLED * floors[r, s]) ** 2
            floors[r, s] = -1.0 if np.isnan(y[r, s]) else rounding if rounding > variance[s] else variance[s]
    return error, floors


@kernel
def _update(
    x: Floats,
    P: Floats,
    members: NDArray[np.uint64],
    starts: Ints,
    C: Floats,
    variance: Floats,
    shared: Floats,
    order: Ints,
    error: Floats,
    floors: Floats,
    isolating: bool,
) -> tuple[Floats, Ints, Floats]:
    """One sensor after the other. Correlated noise joins the state for this one sample, so that a missing
    value and a singular covariance need no rule of their own."""
    (runs, n), m = x.shape, len(variance)
    size = n + len(shared)
    normalised, degrees = np.full((runs, m), np.nan), np.zeros(runs, np.int64)
    isolated = np.zeros((runs, m * isolating))
    change, innovation = np.empty((size, runs)), np.empty(runs)  # for the runs of one group
    joint, PC, weights, entries = (
        np.empty((size, size)),
        np.empty(size),
        np.empty(size),
        np.empty(size, np.int64),
    )
    # For isolating: the change per unit of each error, the same for one innovation, and the diagonal of S^-1
    gain, row, information = np.empty((size, m)), np.empty(m), np.empty(m)
    for g in range(len(P)):
        c, random, own = min(g, len(C) - 1), 0, members[starts[g] : starts[g + 1]]
        for i in range(size):
            for r in range(len(own)):
                change[i, r] = 0.0
            for j in range(size):
                joint[i, j] = P[g, i, j] if max(i, j) < n else shared[i - n, j - n] if min(i, j) >= n else 0.0
        if isolating:
            gain.fill(0.0)
            information.fill(0.0)
        for s in order:
            floor = floors[own[0], s]
            if floor < 0:
                continue
            count, total, spread = 0, 0.0, 0.0
            for i in range(size):
                PC[i] = 0.0
                weight = C[c, s, i] if i < n else 1.0 * (i - n == s)
                if weight != 0.0:
                    entries[count], weights[count] = i, weight
                    count += 1
            for k in range(count):
                at, weight = entries[k], weights[k]
                spread += weight**2 * joint[at, at]
                for i in range(size):
                    PC[i] += joint[at, i] * weight
            for k in range(count):
                total += weights[k] * PC[entries[k]]
            floor = max(floor, CANCELLED * spread)
            precision = 1 / (max(total, 0.0) + floor)
            root = np.sqrt(precision)
            random += size == n or total > _RANDOM * floor
            for i in range(size):
                value = PC[i]
                for j in range(size):
                    joint[i, j] -= value * PC[j] * precision
            if isolating:
                for j in range(m):
                    row[j] = 1.0 * (j == s)
                    for k in range(count):
                        row[j] -= weights[k] * gain[entries[k], j]
                    information[j] += row[j] ** 2 * precision
                for i in range(size):
                    for j in range(m):
                        gain[i, j] += PC[i] * precision * row[j]
            for r in range(len(own)):
                innovation[r] = error[own[r], s]
            for k in range(count):
                at, weight = entries[k], weights[k]
                for r in range(len(own)):
                    innovation[r] -= weight * change[at, r]
            for i in range(size):
                weight = PC[i] * precision
                for r in range(len(own)):
                    change[i, r] += weight * innovation[r]
            for r in range(len(own)):
                normalised[own[r], s] = innovation[r] * root
            for j in range(isolated.shape[1]):
                for r in range(len(own)):
                    isolated[own[r], j] += row[j] * precision * innovation[r]
        for i in range(n):
            for j in range(n):
                P[g, i, j] = joint[i, j]
            for r in range(len(own)):
                x[own[r], i] += change[i, r]
        for r in range(len(own)):
            degrees[own[r]] = random
        for j in range(isolated.shape[1]):
            for r in range(len(own)):
                isolated[own[r], j] /= np.sqrt(information[j])
    return normalised, degrees, isolated
