"""What both Kalman filters need to know of a model, and how they start."""

from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.discretisation import Sampled, mismatch_of
from testbed.estimation.dynamics import affine_modes
from testbed.estimation.modes import discrete_observer
from testbed.estimation.rounding import STEP_ERROR, resolution
from testbed.estimation.ties import TIE
from testbed.jit import Bools, Floats, Ints, helper
from testbed.model import Model, Noise
from testbed.model.cache import per_model
from testbed.sets.box import hull
from testbed.sets.matrices import paths


class FilterModel(NamedTuple):
    """
    A, B, c      the distinct dynamics, stacked
    dynamics     (estimates,): which of them holds under each mode estimate, or -1 if that is ambiguous
    Q, R         the noise variances that the filters are designed for
    readout      (states, sensors): row i gives state i from the measurement, or is zero if no row does
    known        (estimates + 1, 3, states): center and radius of a box around the state under each
                 estimate, and 1 where the measurement is tighter; the last is for time 0
    covariance   (dynamics, states, states): Q with its correlations, those from sampling too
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


@per_model
def filter_model(model: Model) -> FilterModel:
    """Raises NotApplicable unless a Kalman filter per mode can follow this model."""
    (A, B, c), observer = affine_modes(model), discrete_observer(model)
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

    readout = readout_of(model)
    boxes = [hull([model.modes[q].invariant for q in np.flatnonzero(m).tolist()]) for m in observer.members]
    w, v = model.process_noise.bound, model.sensor_noise.bound
    error = np.where(readout.any(axis=1), TIE * np.abs(readout) @ v, np.inf)
    known = np.array(
        [
            [box.center, box.radius, error + STEP_ERROR * np.abs(box.center) < box.radius]
            for box in (*boxes, model.initial)
        ]
    )
    reachable = sorted(observer.reachable(observer.initial))
    starts = [-1] if min(dynamics[reachable]) >= 0 else [i for i in reachable if dynamics[i] >= 0]
    if np.isinf(known[starts, 1][:, ~readout.any(axis=1)]).any():
        raise NotApplicable("a bound, initial or invariant, on each state that the sensors do not show")

    least, R = floors(model)
    Q = np.where(model.process_noise.variance > 0, model.process_noise.variance, least)
    given = model.covariance[first] if isinstance(model, Sampled) else model.process_noise.covariance[None]
    covariance = np.broadcast_to(given + np.diag(Q) * (given == 0), A[first].shape).copy()
    flows = (A[first], B[first], c[first], model.C)
    return FilterModel(*flows, w, v, Q, R, dynamics, readout, known, covariance, mismatch_of(model))


def floors(model: Model) -> tuple[Floats, Floats]:
    """A noise-free model still needs a gain. So these are the variance for each state that a step gives none,
    and each sensor's variance with a floor in the place of a zero."""
    R, fine = model.sensor_noise.variance, resolution(model)
    x, y = (Noise(scale, model.sensor_noise.kind).variance for scale in (fine.states, fine.sensors))
    return 1e-6 * x, np.where(R > 0, R, 1e-12 * y)


def readout_of(model: Model, directions: Floats | None = None) -> Floats:
    """For each row d of `directions` (default: each state), a row m with m C = d, or zeros if none is. Of
    several, it is the least-squares one with each sensor weighted by its noise."""
    C, sensors = model.C, resolution(model).sensors
    directions = np.eye(C.shape[1]) if directions is None else directions
    shown, weighted = np.count_nonzero(C, axis=0) > 0, C / sensors[:, None]
    sizes = np.where(shown, np.abs(weighted).max(axis=0, initial=0), 1.0)
    inverse = np.linalg.pinv(weighted / sizes, 1e-13) * shown[:, None] / sizes[:, None] / sensors
    inverse *= linked(C)[: C.shape[1], C.shape[1] :]
    rows = directions @ inverse
    rows += (directions - rows @ C) @ inverse
    shares = np.abs(rows) * sensors
    rows[shares < 1e-13 * shares.max(axis=1, initial=0, keepdims=True)] = 0.0
    allowed = 1e-10 * np.abs(directions / sizes * shown).max(axis=1, keepdims=True) * sizes * shown
    rows[(np.abs(rows @ C - directions) > allowed).any(axis=1)] = 0.0
    return rows


def linked(C: Floats, A: Floats | float = 0.0, R: Floats | float = 0.0) -> Bools:
    """Which of the states and then the sensors have to do with each other. A solver leaves rounding errors
    between the others."""
    outputs, n = C.shape
    weights = np.zeros((n + outputs, n + outputs))
    weights[:n, :n], weights[n:, :n], weights[n:, n:] = np.abs(A), np.abs(C), np.abs(R)
    return paths(weights + weights.T)


@helper
def begin(readout: Floats, v: Floats, known: Floats, y: Floats, x: Floats, radius: Floats) -> int:
    """Start one run's filter: each state from the box `known` or from the measurement, whichever is
    tighter. Returns how many come from the measurement, or -1 if one stays unbounded."""
    measured = 0
    for i in range(len(x)):
        value, error = 0.0, 0.0
        for j in range(len(y)):
            if readout[i, j] != 0.0:
                value += readout[i, j] * y[j]
                error += abs(readout[i, j]) * v[j]
        if known[2, i] and not np.isnan(value):
            x[i], radius[i] = value, error
            measured += 1
        elif np.isinf(known[1, i]):
            return -1
        else:
            x[i], radius[i] = known[0, i], known[1, i]
    return measured
