"""The conflict paper's continuous observer: a steady-state Kalman filter per mode, and a bound on its error.

    x^(k) = (I - K C) (A x^(k-1) + B u(k-1) + c) + K y(k)
    r(k)  = y(k) - C x^(k)                                                   (11)
    e(k)  = F e(k-1) + (I - K C) w(k-1) - K v(k),   F = (I - K C) A

So k steps after |e| <= b, the worst case within the noise bounds is

    |e| <= |F^k| b + sum_{j<k} (|F^j (I - K C)| w + |F^j K| v),

whose limit is the certified theta. The count starts again at each change of dynamics and each missing
sample, so the bound needs no dwell time. A switch between two samples adds |I - K C| times the model's
mismatch to b.
"""

import copy
from typing import Literal, NamedTuple, Self, cast

import numpy as np
from scipy.linalg import LinAlgError, solve_discrete_are

from testbed.errors import ConfigError, NotApplicable, unknown
from testbed.estimation.discretisation import discretise
from testbed.estimation.filter_model import FilterModel, begin, filter_model, linked
from testbed.estimation.modes import ModeObserver
from testbed.estimation.observations import Observation, require_shapes
from testbed.estimation.rounding import STEP_ERROR, padding, resolution
from testbed.jit import Extent, Floats, Ints, extent, helper, inlined, kernel
from testbed.kernels.sparing import sparing
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.settings import NonNegative

Theta = Literal["certified", "nominal"] | NonNegative | tuple[NonNegative, ...]
"""How a `SteadyStateFilter` gets theta, the bound on its settled estimation error.

- `"certified"`: the worst case within the noise bounds.
- `"nominal"`: the typical value that the model states as `nominal_error`, or else the certified one.
- One number for all states, or a tuple with one for each, in the states' units.

Only the certified value is certain to hold.
"""

_FADING = 0.9
_LONGEST_TABLE = 200_000


class Gains(NamedTuple):
    """Per distinct dynamics: K, then |F^k| and the noise's share of the bound for k = 0, 1, ... until both
    have settled. `theta` is the steady bound. A typical one is `fixed`, and replaces the noise's share.
    Rounding adds `padding` to each bound, or `rounding` |x| if a state is so large that this is more."""

    K: Floats
    decay: Floats
    noise: Floats
    theta: Floats
    fixed: Floats
    certified: bool
    padding: Floats
    rounding: Floats


@per_model
def steady_gains(model: Model, theta: Theta) -> Gains:
    system = filter_model(model)
    if isinstance(theta, str) and theta not in ("certified", "nominal"):
        raise ConfigError("theta", unknown("bound", theta, ["certified", "nominal"]))
    n, scale = len(model.states), resolution(model).states
    K = np.array([_steady_gain(model, kind, system) for kind in range(len(system.A))])
    correction = np.eye(n) - K @ system.C
    F = correction @ system.A
    powers, forgotten = [np.broadcast_to(np.eye(n), F.shape)], 1e-14 * scale[:, None] / scale
    while not np.all(np.abs(powers[-1]) <= forgotten):
        if len(powers) > _LONGEST_TABLE:
            raise NotApplicable("a Kalman filter that forgets its start; this one takes too long to settle")
        with np.errstate(over="ignore", invalid="ignore"):
            powers.append(F @ powers[-1])
    power = np.stack(powers, axis=1)
    of_w, of_v = np.abs(power @ correction[:, None]), np.abs(power @ K[:, None])
    shares = of_w @ system.w + of_v @ system.v
    noise = np.cumsum(shares, axis=1) - shares
    steps = of_w.sum(axis=1) @ (np.abs(system.A) + np.eye(n)) + of_v.sum(axis=1) @ np.abs(system.C)
    rounding = STEP_ERROR * (steps.max(axis=0) + np.eye(n))
    least = np.maximum(
        padding(model).states, 10 * rounding @ (padding(model).size + noise[:, -1].max(axis=0))
    )
    typical = model.nominal_error if theta == "nominal" else None if theta == "certified" else theta
    if typical is None:
        bounds = (noise, noise[:, -1].copy(), np.zeros(n))
    elif not np.all(np.greater_equal(typical, 0)):
        raise ConfigError("theta", f"should not be negative, not {typical}")
    elif np.shape(typical) in ((), (n,)):
        bounds = (np.zeros_like(noise), np.full_like(noise[:, -1], typical), np.full(n, typical, dtype=float))
    else:
        raise ConfigError(
            "theta", f"should be one number, or one per state ({n}), not {np.size(typical)} values"
        )
    return Gains(K, np.abs(power), *bounds, typical is None, least, rounding)


def _steady_gain(model: Model, kind: int, system: FilterModel) -> Floats:
    """The gain K of the measurement update. For the solver, each signal is brought near its scale."""
    fine, A, n = resolution(model), system.A[kind], len(model.states)
    Q, R, links = np.diag(system.Q), np.diag(system.R), linked(system.C, A)[:n, n:]
    if model.process_noise.stated or model.sensor_noise.stated:  # either may be singular, which 1e-9 mends
        given = system.covariance[kind], np.where(R > 0, R, model.sensor_noise.covariance)
        links = linked(system.C, np.abs(A) + np.abs(given[0]), given[1])[:n, n:]
        Q, R = given[0] + 1e-9 * Q, given[1] + 1e-9 * R
    x, y = (16.0 ** np.trunc(np.log2(s / fine.sensors.max()) / 4) for s in (fine.states, fine.sensors))
    A, C, Q, R = A * x / x[:, None], system.C * x / y[:, None], Q / np.outer(x, x), R / np.outer(y, y)
    scale = R.max()
    try:
        P = solve_discrete_are(A.T, C.T, Q / scale, R / scale)
    except (LinAlgError, ValueError):
        raise NotApplicable("sensors from which each mode's state is detectable") from None
    K = np.linalg.solve(C @ P @ C.T + R / scale, C @ P).T
    return K * x[:, None] / y * links


class Estimates(NamedTuple):
    """
    x         (runs, states)
    residual  (runs, sensors); NaN where the sample is missing or the filter waits for the mode
    theta     (runs, states): the bound on |true - x| in force
    padding   (runs, states): the part of it that is for rounding
    """

    x: Floats
    residual: Floats
    theta: Floats
    padding: Floats
    origin: Floats  # the bound b when the count last started
    steps: Ints  # the count k; -1 while the filter is not running
    dynamics: Ints


class SteadyStateFilter:
    """A steady-state Kalman filter per mode, with a worst-case bound on its error.

    The observable events tell it which mode's gain to use. With the certified theta, `|true - x| <= theta`
    holds at every sample while the noise keeps its bounds: from the start, through switches however fast, and
    through missing samples. `Residual` and `Conflict` are built on it. For white innovations, use
    `HybridKalmanFilter`.

    Args:
        model: The plant's model. It needs what `HybridKalmanFilter` needs, and sensors from which each mode's
            state is detectable.
        runs: The number of runs in the batch.
        theta: The bound on the settled error; see `Theta`.

    Attributes:
        sensor_error: The bound of each sensor's noise with an allowance for rounding, (sensors,), in the
            sensors' units. Without an attack, `|residual| <= |C| theta + sensor_error`.
        mode_observer: The `ModeObserver` that it follows.

    Raises:
        NotApplicable: If the model lacks one of these things.

    Examples:
        The train stands at 0 m, and its position reads 0.05 m:

        >>> import numpy as np
        >>> from plants import TrainGate
        >>> from testbed import Events, Observation
        >>> from testbed.estimation import SteadyStateFilter
        >>> steady = SteadyStateFilter(TrainGate().model(), runs=1)
        >>> seen = Observation(0.0, np.array([[0.05, 0.0]]), np.zeros((1, 1)), Events.joined([]))
        >>> steady.step(seen).tolist(), steady.theta.round(2).tolist()
        ([[0.05, 0.0]], [[0.26, 0.16]])
    """

    def __init__(self, model: Model, runs: int, theta: str | float | tuple[float, ...] = "certified") -> None:
        model = discretise(model)
        self._system, self._gains = filter_model(model), steady_gains(model, cast(Theta, theta))
        self.mode_observer = ModeObserver(model, runs)
        self.sensor_error: Floats = model.sensor_noise.bound + padding(model).sensors
        x, theta_, padding_, origin = np.zeros((4, runs, len(model.states)))
        residual = np.zeros((runs, len(model.sensors)))
        self.estimates = Estimates(x, residual, theta_, padding_, origin, *np.full((2, runs), -1))
        self._prior = np.empty_like(x)
        self._last: Observation | None = None
        self._between = bool(self._system.mismatch.any())
        self._sizes = [extent(size) for size in (*self._gains.K.shape[1:], len(model.inputs))]

    @property
    def x(self) -> Floats:
        """The estimate after the latest sample, (runs, states), in the states' units. It has no meaning while
        the filter waits for an event that reveals the dynamics."""
        return self.estimates.x

    @property
    def theta(self) -> Floats:
        """The bound on `|true - x|`, (runs, states). It is above the settled one for a while after the start,
        a switch or a missing sample."""
        return self.estimates.theta

    def copy(self) -> Self:
        """A filter whose steps leave this one as it is, to try out what a sample would do."""
        twin = copy.copy(self)
        twin.mode_observer = self.mode_observer.copy()
        twin.estimates = Estimates._make(map(np.copy, self.estimates))
        return twin

    def step(self, seen: Observation) -> Floats:
        """Predict with the command of the sample before, and correct with this sample's measurements.

        Args:
            seen: The next sample. Give it every sample, in order; a detector sets `in_order` for that.

        Returns:
            The residual `y - C x` after the correction, (runs, sensors), in the sensors' units. It is NaN
            where the value is missing or the filter waits. The next step overwrites it, as it does `x` and
            `theta`.
        """
        require_shapes(seen, len(self.x), len(self._system.C), self._system.B.shape[2])
        self.mode_observer.step(seen.events)
        last, first = self._last or seen, self._last is None
        system, gains, estimates, y = self._system, self._gains, self.estimates, seen.measured
        x, residual, theta, padded, origin, steps, running = estimates
        flows, before = (system.A, system.B, system.c, system.C, gains.K), self.mode_observer.before
        kinds = system.dynamics[before] if len(system.A) > 1 else None
        status = np.empty(len(x), dtype=np.int8)
        counts, room = (kinds, steps, running, gains.decay.shape[1] - 1), (self._prior, residual)
        irregular = _correct(*flows, *counts, x, last.command, y, *room, status, *self._sizes)
        now = self.mode_observer.estimate
        if irregular:
            sources = system.dynamics, system.readout, system.v, system.known
            irregular = sparing(_start, len(x))(*sources, now, y, first, status, x, origin, steps, running)
        if irregular or (self._between and len(seen.events.run)):
            dynamics = system.A, system.C, gains.K, system.dynamics, before, now, self._between
            errors = system.w, system.v, system.mismatch, gains.decay, gains.noise, gains.certified
            given = *dynamics, *errors
            _count_anew(*given, y, status, origin, steps, running)
        settling = gains.decay, gains.noise, gains.theta, gains.fixed, gains.padding, gains.rounding
        bounds = *settling, origin, theta, padded
        _finish(*bounds, system.C, steps, running, status, x, y, residual, *self._sizes[:2])
        self._last = seen
        return residual


_SETTLED, _COUNTING, _SWITCHED, _GAP, _WAITING = range(5)
"""How a run's step goes. From `_SWITCHED` on its count starts again."""


@kernel
def _correct(
    A: Floats,
    B: Floats,
    c: Floats,
    C: Floats,
    K: Floats,
    kinds: Ints | None,
    steps: Ints,
    running: Ints,
    settled: int,
    x: Floats,
    u: Floats,
    y: Floats,
    prior: Floats,
    innovation: Floats,
    status: np.ndarray,
    states: Extent,
    outputs: Extent,
    inputs: Extent,
) -> bool:
    """Predict and correct each running filter, and set `status`. Returns whether any count starts again.
    `kinds` has each run's dynamics, or is None if the model has only one."""
    n, m, irregular = len(states), len(outputs), False
    assert x.shape[1] == n and prior.shape[1] == n and u.shape[1] == len(inputs)
    assert y.shape[1] == m and innovation.shape[1] == m
    for r in range(len(x)):
        q = 0 if kinds is None else max(kinds[r], 0)
        for i in range(n):
            total = c[q, i]
            for j in range(n):
                total += A[q, i, j] * x[r, j]
            for j in range(len(inputs)):
                total += B[q, i, j] * u[r, j]
            prior[r, i] = total
    _subtract(C, prior, y, innovation, states, outputs)
    for r in range(len(x)):
        kind, step, complete = 0 if kinds is None else kinds[r], steps[r], True
        q, waiting, switched = max(kind, 0), (kind < 0) | (step < 0), kind != running[r]
        for j in range(m):
            complete &= not np.isnan(y[r, j])
        for i in range(n):
            total, old = prior[r, i], x[r, i]
            for j in range(m):
                corrected = total + K[q, i, j] * innovation[r, j]
                total = total if np.isnan(y[r, j]) else corrected
            x[r, i] = old if waiting else total
        regular = _COUNTING if step < settled else _SETTLED
        now = _WAITING if waiting else _GAP if not complete else _SWITCHED if switched else regular
        status[r], steps[r] = now, step + (now == _COUNTING)
        irregular |= now >= _SWITCHED
    return irregular


@helper
def _subtract(C: Floats, x: Floats, y: Floats, out: Floats, states: Extent, outputs: Extent) -> None:
    """Set `out` to y - C x."""
    assert x.shape[1] == len(states) and y.shape[1] == len(outputs) and out.shape[1] == len(outputs)
    for r in range(len(x)):
        for j in range(len(outputs)):
            total = y[r, j]
            for i in range(len(states)):
                total -= C[j, i] * x[r, i]
            out[r, j] = total


@kernel
def _start(
    dynamics: Ints,
    readout: Floats,
    v: Floats,
    known: Floats,
    now: Ints,
    y: Floats,
    first: bool,
    status: np.ndarray,
    x: Floats,
    origin: Floats,
    steps: Ints,
    running: Ints,
) -> bool:
    """Start each waiting filter that can. Returns whether the count of any other starts again."""
    again = False
    for r in range(len(x)):
        if status[r] == _WAITING:
            running[r] = dynamics[now[r]]
            box = known[-1 if first else now[r]]
            steps[r] = -1 if running[r] < 0 or begin(readout, v, box, y[r], x[r], origin[r]) < 0 else 0
        else:
            again |= status[r] >= _SWITCHED
    return again


@kernel
def _count_anew(
    A: Floats,
    C: Floats,
    K: Floats,
    dynamics: Ints,
    before: Ints,
    now: Ints,
    between: bool,
    w: Floats,
    v: Floats,
    mismatch: Floats,
    decay: Floats,
    noise: Floats,
    certified: bool,
    y: Floats,
    status: np.ndarray,
    origin: Floats,
    steps: Ints,
    running: Ints,
) -> None:
    """Start the count again after a switch or a missing value, and once more, with the mismatch added, where
    the dynamics changed `between` this sample and the last."""
    n = len(w)
    bound, correction = np.empty(n), np.empty((n, n))
    for r in range(len(y)):
        if status[r] == _WAITING:
            continue
        q = dynamics[before[r]]
        crossed = between and dynamics[now[r]] != q
        if status[r] < _SWITCHED and not crossed:
            continue
        for i in range(n):  # I - K C, of the sensors that have a value
            for k in range(n):
                correction[i, k] = i == k
                for j in range(len(v)):
                    correction[i, k] -= 0.0 if np.isnan(y[r, j]) else K[q, i, j] * C[j, k]
        if status[r] >= _SWITCHED:
            _present_bound(decay, noise, running[r], steps[r], origin, r, bound)
            running[r], steps[r] = q, status[r] == _SWITCHED
            for i in range(n):
                origin[r, i] = bound[i]
        if status[r] == _GAP:  # the tables do not cover this step
            for i in range(n):
                origin[r, i] = 0.0
                for j in range(len(v) if certified else 0):
                    origin[r, i] += 0.0 if np.isnan(y[r, j]) else abs(K[q, i, j]) * v[j]
                for k in range(n):
                    F = 0.0
                    for m in range(n):
                        F += correction[i, m] * A[q, m, k]
                    origin[r, i] += abs(F) * bound[k] + abs(correction[i, k]) * w[k]
        if crossed:
            _present_bound(decay, noise, q, steps[r], origin, r, bound)
            steps[r], status[r] = 0, _SWITCHED
            for i in range(n):
                origin[r, i] = bound[i]
                for k in range(n):
                    origin[r, i] += abs(correction[i, k]) * mismatch[k]


@inlined
def _present_bound(decay: Floats, noise: Floats, q: int, k: int, origin: Floats, r: int, out: Floats) -> None:
    """|F^k| b + noise(k) for run r."""
    for i in range(len(out)):
        out[i] = noise[q, k, i]
        for j in range(len(out)):
            out[i] += decay[q, k, i, j] * origin[r, j]


@kernel
def _finish(
    decay: Floats,
    noise: Floats,
    steady: Floats,
    fixed: Floats,
    least: Floats,
    rounding: Floats,
    origin: Floats,
    theta: Floats,
    padded: Floats,
    C: Floats,
    steps: Ints,
    running: Ints,
    status: np.ndarray,
    x: Floats,
    y: Floats,
    residual: Floats,
    states: Extent,
    outputs: Extent,
) -> None:
    assert x.shape[1] == len(states) and padded.shape[1] == len(states)
    _subtract(C, x, y, residual, states, outputs)
    unsettled = False
    for r in range(len(x)):
        changed = status[r] != _SETTLED
        for i in range(len(states)):
            error = 0.0
            for j in range(len(states)):
                error += rounding[i, j] * abs(x[r, j])
            error = max(least[i], _FADING * padded[r, i], error if error < np.inf else 0.0)
            changed |= error != padded[r, i]
            padded[r, i] = error
        status[r] = _COUNTING if changed else _SETTLED
        unsettled |= changed
    for r in range(len(x) if unsettled else 0):
        if steps[r] < 0:
            for j in range(len(outputs)):
                residual[r, j] = np.nan
        elif status[r] != _SETTLED:
            q, k = np.uint64(running[r]), np.uint64(steps[r])
            for i in range(len(states)):
                bound = fixed[i] + noise[q, k, i]
                for j in range(len(states)):
                    bound += decay[q, k, i, j] * origin[r, j]
                theta[r, i] = max(bound, steady[q, i]) + padded[r, i]
