"""What both Kalman filters need to know of a model, and how they start."""

from typing import NamedTuple

import numpy as np

from testbed.detectors.observer.modes import DiscreteObserver
from testbed.engine.discrete import affine_modes
from testbed.errors import NotApplicable
from testbed.jit import Floats, Ints, kernel
from testbed.model import Box, Model
from testbed.model.sampled import Sampled, mismatch_of


class Setting(NamedTuple):
    """
    A, B, c      the distinct dynamics, stacked
    dynamics     (estimates,): which of them holds under each mode estimate, or -1 if that is ambiguous
    Q, R         the noise variances that the filters are designed for
    readout      (states, sensors): row i gives state i from the measurement, or is zero if no row does
    known        (estimates + 1, 2, states): center and radius of a box around the state under each
                 estimate; the last is for time 0
    covariance   (dynamics, states, states): Q with the correlations that sampling brings
    mismatch     (states,): the further error of a step within which the dynamics change
    """

    A: Floats
    B: Floats
    c: Floats
    C: Floats
    w: Floats
    v: Floats
    Q: Floats
    R: Floats
    dynamics: Ints
    readout: Floats
    known: Floats
    covariance: Floats
    mismatch: Floats


def setting_of(model: Model, observer: DiscreteObserver) -> Setting:
    """Raises NotApplicable unless a Kalman filter per mode can follow this model."""
    A, B, c = affine_modes(model)
    if not model.sensors:
        raise NotApplicable("at least one sensor")
    if any(transition.reset is not None for transition in model.transitions):
        raise NotApplicable("a state that is not reset at switches")
    stacked = np.concatenate([A, B, c[:, :, None]], axis=2)
    _, first, kind = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
    kinds = [set(kind.ravel()[members]) for members in observer.members]
    dynamics = np.array([min(found) if len(found) == 1 else -1 for found in kinds])
    if not observer.settles(dynamics >= 0, observer.initial):
        raise NotApplicable(
            "observable events that reveal the current dynamics (current-state observability)"
        )

    readout = readout_of(model.C)
    lower, upper = (
        np.array([getattr(m.invariant, side) for m in model.modes]) for side in ("lower", "upper")
    )
    boxes = [Box(lower[m].min(axis=0), upper[m].max(axis=0)) for m in observer.members]
    known = np.array([[box.center, box.radius] for box in (*boxes, model.initial)])
    reachable = sorted(observer.reachable(observer.initial))
    starts = [-1] if min(dynamics[reachable]) >= 0 else [i for i in reachable if dynamics[i] >= 0]
    if np.isinf(known[starts, 1][:, ~readout.any(axis=1)]).any():
        raise NotApplicable("a bound, initial or invariant, on each state that the sensors do not show")

    # A noise-free model still needs a gain, so each variance has a floor.
    Q, R = model.process_noise.variance, model.sensor_noise.variance
    scale = max(Q.max(), R.max()) or 1e-12
    Q, R = np.where(Q > 0, Q, 1e-6 * scale), np.where(R > 0, R, 1e-12 * scale)
    w, v = model.process_noise.bound, model.sensor_noise.bound
    covariance = np.tile(np.diag(Q), (len(first), 1, 1))
    if isinstance(model, Sampled):
        covariance = model.covariance[first]
        covariance += np.diag(Q) * (covariance == 0)
    flows = (A[first], B[first], c[first], model.C)
    return Setting(*flows, w, v, Q, R, dynamics, readout, known, covariance, mismatch_of(model))


def readout_of(C: Floats, directions: Floats | None = None) -> Floats:
    """For each row d of `directions` (default: each state), a row m with m C = d, or zeros if none is."""
    directions = np.eye(C.shape[1]) if directions is None else directions
    rows = directions @ np.linalg.pinv(C)
    rows[np.abs(rows) < 1e-13 * np.abs(rows).max(initial=0)] = 0.0
    exact = np.abs(rows @ C - directions).max(axis=1) <= 1e-10 * np.abs(directions).max(axis=1)
    return rows * exact[:, None]


@kernel
def begin(readout: Floats, v: Floats, known: Floats, y: Floats, x: Floats, radius: Floats) -> int:
    """Start one run's filter: each state from the box `known` or from the measurement, whichever is
    tighter. Returns how many come from the measurement, or -1 if one stays unbounded."""
    measured = 0
    for i in range(len(x)):
        value, error, shown = 0.0, 0.0, False
        for j in range(len(y)):
            if readout[i, j] != 0.0:
                value += readout[i, j] * y[j]
                error += abs(readout[i, j]) * v[j]
                shown = True
        if shown and error < known[1, i] and not np.isnan(value):
            x[i], radius[i] = value, error
            measured += 1
        elif np.isinf(known[1, i]):
            return -1
        else:
            x[i], radius[i] = known[0, i], known[1, i]
    return measured
