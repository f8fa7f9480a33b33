"""A zonotope that holds the state of each run, corrected with the gain of a Kalman filter.

Any gain keeps the state in the set. Each sample adds one generator per state and per sensor, and after a few
samples they are merged into a box, so the cost per sample is fixed.
"""

import numpy as np

from testbed.jit import Floats, apply, kernel
from testbed.model import Model
from testbed.model.scales import scales
from testbed.sets.intervals import CANCELLED, HUGE, STEP_PAD

_KEPT = 5
"""Samples for which a generator is kept."""
_ANYWHERE = 1e30
"""In natural scales. No run gets so far, so a state within this is one of which nothing is known."""


class Observer:
    """
    center             (runs, states)
    disturbance, doubt (runs, disturbances): the middle and the radius of what acts from the latest sample on
    anywhere           (states,): the radius of a state without bounds
    """

    def __init__(self, model: Model, runs: int) -> None:
        self._model, unit, n = model, scales(model), len(model.states)
        self.anywhere, self._any_disturbance = _ANYWHERE * unit.states, _ANYWHERE * unit.disturbances
        self._noise = model.sensor_noise.bound + STEP_PAD * unit.sensors
        self._C, self._slot, self._width = np.ascontiguousarray(model.C), 0, n + len(model.sensors)
        self.center = np.tile(model.initial.center, (runs, 1))
        self._generators, self._rounding = np.zeros((runs, n, _KEPT * self._width)), np.zeros((runs, n))
        self._generators[:, :, :n] = np.diag(np.minimum(model.initial.radius, self.anywhere))
        self.disturbance = self.doubt = np.zeros((runs, len(model.disturbances)))
        alone = ~model.C.any(axis=1) & (np.count_nonzero(model.D, axis=1) == 1)
        self._gauges = np.argwhere(alone[:, None] & (model.D != 0))

    def widths(self, rows: Floats) -> Floats:
        """(runs, rows): how far `rows @ x` can be from its value at the center."""
        return _widths(np.ascontiguousarray(rows), self._generators, self._rounding)

    def predict(self, A: Floats, known: Floats, error: Floats) -> None:
        """The next state is within `error` of `A x + known`, both (runs, states)."""
        self._slot = (self._slot + self._width) % (_KEPT * self._width)
        error = error + apply(abs(A), self._rounding + STEP_PAD * abs(self.center)) + STEP_PAD * abs(known)
        self.center, self._rounding = apply(A, self.center) + known, np.zeros_like(error)
        _predict(A, error, self.anywhere, self._slot, self._width, self.center, self._generators)

    def correct(self, measured: Floats) -> None:
        """NaN is a lost measurement."""
        y, D, limits = (
            np.where(abs(measured) < HUGE, measured, np.nan),
            self._model.D,
            self._model.disturbance_range,
        )
        noise = self._noise + STEP_PAD * abs(y)
        if D.size:
            low = np.tile(np.maximum(limits.lower, -self._any_disturbance), (len(y), 1))
            high = np.tile(np.minimum(limits.upper, self._any_disturbance), (len(y), 1))
            for i, j in self._gauges:
                value, error = y[:, i] / D[i, j], noise[:, i] / abs(D[i, j])
                low[:, j], high[:, j] = np.fmax(low[:, j], value - error), np.fmin(high[:, j], value + error)
            self.disturbance = (low + high) / 2
            self.doubt = abs(high - low) / 2 + STEP_PAD * abs(self.disturbance)
            y, noise = y - apply(D, self.disturbance), noise + apply(abs(D), self.doubt)
        _correct(
            self._C, y, noise, self._slot + self._C.shape[1], self.center, self._generators, self._rounding
        )


@kernel
def _widths(rows: Floats, H: Floats, box: Floats) -> Floats:
    out, along = np.zeros((len(H), len(rows))), np.empty(H.shape[2])
    for r in range(len(H)):
        for row in range(len(rows)):
            total = 0.0
            along[:] = 0.0
            for i in range(H.shape[1]):
                weight = rows[row, i]
                if weight != 0.0:
                    total += abs(weight) * box[r, i]
                    for g in range(len(along)):
                        along[g] += weight * H[r, i, g]
            for g in range(len(along)):
                total += abs(along[g])
            out[r, row] = total
    return out


@kernel
def _predict(A: Floats, error: Floats, anywhere: Floats, slot: int, width: int, x: Floats, H: Floats) -> None:
    """The oldest generators, from `slot` on, make room for a box that holds them and the error."""
    n, count = H.shape[1:]
    moved = np.empty((n, count))
    for r in range(len(H)):
        moved[:] = 0.0
        for i in range(n):
            for j in range(n):
                weight = A[i, j]
                if weight != 0.0:
                    for g in range(count):
                        moved[i, g] += weight * H[r, j, g]
        for i in range(n):
            box, kept = error[r, i], 0.0
            for g in range(slot, slot + width):
                box += abs(moved[i, g])
                moved[i, g] = 0.0
            for g in range(count):
                kept += abs(moved[i, g])
            lost = not abs(x[r, i]) + box + kept < 1e3 * anywhere[i]
            for g in range(count):
                H[r, i, g] = 0.0 if lost else moved[i, g]
            x[r, i] = 0.0 if lost else x[r, i]
            H[r, i, slot + i] = anywhere[i] if lost else box + CANCELLED * kept


@kernel
def _correct(C: Floats, y: Floats, noise: Floats, slot: int, x: Floats, H: Floats, rounding: Floats) -> None:
    """One sensor after the other. Its noise becomes a generator, from `slot` on."""
    n, count = H.shape[1:]
    along = np.empty(count)
    for r in range(len(H)):
        for s in range(len(C)):
            v, miss, size, read = noise[r, s], y[r, s], 0.0, 0
            along[:] = 0.0
            for i in range(n):
                weight = C[s, i]
                if weight != 0.0:
                    v += abs(weight) * rounding[r, i]
                    miss -= weight * x[r, i]
                    read += 1
                    size += abs(weight * x[r, i])
                    for g in range(count):
                        along[g] += weight * H[r, i, g]
            if np.isnan(miss) or not read:
                continue
            spread = v * v
            for g in range(count):
                spread += along[g] * along[g]
                size += abs(along[g])
            for i in range(n):
                gain = 0.0
                for g in range(count):
                    gain += H[r, i, g] * along[g]
                gain /= spread
                if read == 1 and C[s, i] != 0.0:  # the same without cancellation, however little was known
                    x[r, i] = v * v / spread * x[r, i] + gain * y[r, s]
                    for g in range(count):
                        H[r, i, g] *= v * v / spread
                else:
                    x[r, i] += gain * miss
                    rounding[r, i] += CANCELLED * abs(gain) * size
                    for g in range(count):
                        H[r, i, g] -= gain * along[g]
                H[r, i, slot + s] = gain * v
