"""The paper's continuous observer: a steady-state Kalman filter per mode, and a bound on its error.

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
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.linalg import LinAlgError, solve_discrete_are

from testbed.detectors.observer.modes import DiscreteObserver, ModeTracker
from testbed.detectors.observer.rounding import STEP_ERROR, padding, resolution
from testbed.detectors.observer.setting import Setting, begin, linked, setting_of
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.observation import Observation
from testbed.errors import ConfigError, NotApplicable
from testbed.jit import Extent, Floats, Ints, extent, kernel
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.model.sampled import sampled
from testbed.settings import NonNegative

Theta = Literal["certified", "nominal"] | NonNegative | tuple[NonNegative, ...]
"""The bound on the estimation error: the worst case within the noise bounds, the typical value that the
model states (the certified one if it states none), one number for all states, or one for each."""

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
def design(model: Model, theta: Theta) -> tuple[DiscreteObserver, Setting, Gains]:
    observer = DiscreteObserver(model)
    setting = setting_of(model, observer)
    n, scale = len(model.states), resolution(model).states
    K = np.array([_steady_gain(model, A, setting) for A in setting.A])
    correction = np.eye(n) - K @ setting.C
    F = correction @ setting.A
    powers, forgotten = [np.broadcast_to(np.eye(n), F.shape)], 1e-14 * scale[:, None] / scale
    while not np.all(np.abs(powers[-1]) <= forgotten):
        if len(powers) > _LONGEST_TABLE:
            raise NotApplicable("a Kalman filter that forgets its start; this one takes too long to settle")
        with np.errstate(over="ignore", invalid="ignore"):
            powers.append(F @ powers[-1])
    power = np.stack(powers, axis=1)
    of_w, of_v = np.abs(power @ correction[:, None]), np.abs(power @ K[:, None])
    shares = of_w @ setting.w + of_v @ setting.v
    noise = np.cumsum(shares, axis=1) - shares
    steps = of_w.sum(axis=1) @ (np.abs(setting.A) + np.eye(n)) + of_v.sum(axis=1) @ np.abs(setting.C)
    rounding = STEP_ERROR * (steps.max(axis=0) + np.eye(n))
    least = np.maximum(
        padding(model).states, 10 * rounding @ (padding(model).size + noise[:, -1].max(axis=0))
    )
    typical = model.nominal_error if theta == "nominal" else None if theta == "certified" else theta
    if typical is None:
        bounds = (noise, noise[:, -1].copy(), np.zeros(n))
    elif np.shape(typical) in ((), (n,)):
        bounds = (np.zeros_like(noise), np.full_like(noise[:, -1], typical), np.full(n, typical, dtype=float))
    else:
        raise ConfigError(
            "theta", f"should be one number, or one per state ({n}), not {np.size(typical)} values"
        )
    return observer, setting, Gains(K, np.abs(power), *bounds, typical is None, least, rounding)


def _steady_gain(model: Model, A: Floats, setting: Setting) -> Floats:
    """The gain K of the measurement update. For the solver, each signal is brought near its scale."""
    fine, n = resolution(model), len(A)
    x, y = (16.0 ** np.trunc(np.log2(s / fine.sensors.max()) / 4) for s in (fine.states, fine.sensors))
    A, C, Q, R = A * x / x[:, None], setting.C * x / y[:, None], setting.Q / x**2, setting.R / y**2
    scale = R.max()
    try:
        P = solve_discrete_are(A.T, C.T, np.diag(Q / scale), np.diag(R / scale))
    except (LinAlgError, ValueError):
        raise NotApplicable("sensors from which each mode's state is detectable") from None
    K = np.linalg.solve(C @ P @ C.T + np.diag(R / scale), C @ P).T
    return K * x[:, None] / y * linked(C, A)[:n, n:]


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


class SteadyFilter:
    """The hybrid observer at work on a batch."""

    def __init__(self, batch: Batch, theta: Theta) -> None:
        observer, self.setting, self.gains = design(sampled(batch.model), theta)
        self.tracker = ModeTracker(observer, batch.size)
        x, theta_, padding_, origin = (np.zeros((batch.size, len(batch.model.states))) for _ in range(4))
        residual = np.zeros((batch.size, len(batch.model.sensors)))
        self.estimates = Estimates(
            x, residual, theta_, padding_, origin, np.full(batch.size, -1), np.full(batch.size, -1)
        )
        self._last: Observation | None = None
        self._between = bool(self.setting.mismatch.any())
        self._sizes = [extent(size) for size in (*self.gains.K.shape[1:], len(batch.model.inputs))]

    def fork(self) -> Self:
        """A copy whose steps leave this one as it is."""
        twin = copy.copy(self)
        twin.tracker, twin.estimates = self.tracker.fork(), Estimates._make(map(np.copy, self.estimates))
        return twin

    def step(self, seen: Observation) -> Estimates:
        self.tracker.step(seen.events)
        last, first = self._last or seen, self._last is None
        setting, gains, estimates, y = self.setting, self.gains, self.estimates, seen.measured
        x, residual, theta, padded, origin, steps, running = estimates
        flows, before = (setting.A, setting.B, setting.c, setting.C, gains.K), self.tracker.before
        pace = np.empty(len(x), dtype=np.int8)
        counts = (setting.dynamics, before, steps, running, gains.decay.shape[1] - 1)
        if _correct(*flows, *counts, x, last.command, y, pace, *self._sizes):
            _count_anew(setting, gains, estimates, before, self.tracker.estimate, y, first, pace)
        if self._between and len(seen.events):
            _cross(setting, gains, estimates, self.tracker.estimate, y, pace)
        bounds = (
            gains.decay,
            gains.noise,
            gains.theta,
            gains.fixed,
            gains.padding,
            gains.rounding,
            origin,
            theta,
            padded,
        )
        _finish(*bounds, setting.C, steps, running, pace, x, y, residual, *self._sizes[:2])
        self._last = seen
        return estimates


_SETTLED, _COUNTING, _SWITCHED, _GAP, _WAITING = range(5)
"""How a run's step goes. From `_SWITCHED` on its count starts again."""


@kernel
def _correct(
    A: Floats,
    B: Floats,
    c: Floats,
    C: Floats,
    K: Floats,
    dynamics: Ints,
    before: Ints,
    steps: Ints,
    running: Ints,
    settled: int,
    x: Floats,
    u: Floats,
    y: Floats,
    pace: np.ndarray,
    states: Extent,
    outputs: Extent,
    inputs: Extent,
) -> bool:
    """Predict and correct each running filter, and set `pace`. Returns whether any count starts again."""
    prior, irregular = np.empty(len(states)), False
    for r in range(len(x)):
        kind = dynamics[np.uint64(before[r])]
        if kind < 0 or steps[r] < 0:
            pace[r], irregular = _WAITING, True
            continue
        q, complete = np.uint64(kind), True
        for i in range(len(states)):
            total = c[q, i]
            for j in range(len(states)):
                total += A[q, i, j] * x[r, j]
            for j in range(len(inputs)):
                total += B[q, i, j] * u[r, j]
            prior[i] = total
        for i in range(len(states)):
            x[r, i] = prior[i]
        for j in range(len(outputs)):
            innovation = y[r, j]
            if np.isnan(innovation):
                complete = False
                continue
            for i in range(len(states)):
                innovation -= C[j, i] * prior[i]
            for i in range(len(states)):
                x[r, i] += K[q, i, j] * innovation
        if not complete or kind != running[r]:
            pace[r], irregular = _SWITCHED if complete else _GAP, True
        elif steps[r] < settled:
            pace[r] = _COUNTING
            steps[r] += 1
        else:
            pace[r] = _SETTLED
    return irregular


@kernel
def _count_anew(
    setting: Setting,
    gains: Gains,
    state: Estimates,
    before: Ints,
    now: Ints,
    y: Floats,
    first: bool,
    pace: np.ndarray,
) -> None:
    """Start each waiting filter that can, and move the others' bounds into `origin`."""
    A, _, _, C, w, v, _, _, dynamics, readout, known, _, _ = setting
    K, decay, noise, certified = gains.K, gains.decay, gains.noise, gains.certified
    x, _, _, _, origin, steps, running = state
    bound = np.empty(x.shape[1])
    for r in np.flatnonzero(pace >= _SWITCHED):
        if pace[r] == _WAITING:
            running[r] = dynamics[now[r]]
            box = known[-1 if first else now[r]]
            steps[r] = -1 if running[r] < 0 or begin(readout, v, box, y[r], x[r], origin[r]) < 0 else 0
            continue
        for i in range(len(bound)):
            bound[i] = noise[running[r], steps[r], i]
            for j in range(len(bound)):
                bound[i] += decay[running[r], steps[r], i, j] * origin[r, j]
        q = running[r] = dynamics[before[r]]
        steps[r] = pace[r] == _SWITCHED
        if pace[r] == _GAP:
            _bridge(A[q], C, K[q], y[r], bound, w, v, certified, origin[r])
        else:
            for i in range(len(bound)):
                origin[r, i] = bound[i]


@kernel
def _cross(setting: Setting, gains: Gains, state: Estimates, now: Ints, y: Floats, pace: np.ndarray) -> None:
    """Where the dynamics changed within this step, start the count again with the mismatch added."""
    origin, steps, running = state.origin, state.steps, state.dynamics
    bound = np.empty(origin.shape[1])
    for r in range(len(origin)):
        q = running[r]
        if pace[r] == _WAITING or setting.dynamics[now[r]] == q:
            continue
        for i in range(len(bound)):
            bound[i] = gains.noise[q, steps[r], i]
            for k in range(len(bound)):
                correction = 1.0 * (i == k)
                for j in range(y.shape[1]):
                    if not np.isnan(y[r, j]):
                        correction -= gains.K[q, i, j] * setting.C[j, k]
                bound[i] += gains.decay[q, steps[r], i, k] * origin[r, k]
                bound[i] += abs(correction) * setting.mismatch[k]
        for i in range(len(bound)):
            origin[r, i] = bound[i]
        steps[r], pace[r] = 0, _SWITCHED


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
    pace: np.ndarray,
    x: Floats,
    y: Floats,
    residual: Floats,
    states: Extent,
    outputs: Extent,
) -> None:
    for r in range(len(x)):
        for j in range(len(outputs)):
            total = y[r, j]
            for i in range(len(states)):
                total -= C[j, i] * x[r, i]
            residual[r, j] = total if steps[r] >= 0 else np.nan
        changed = pace[r] != _SETTLED
        for i in range(len(states)):
            error = 0.0
            for j in range(len(states)):
                error += rounding[i, j] * abs(x[r, j])
            error = max(least[i], _FADING * padded[r, i], error if error < np.inf else 0.0)
            changed |= error != padded[r, i]
            padded[r, i] = error
        if changed and steps[r] >= 0:
            q, k = np.uint64(running[r]), np.uint64(steps[r])
            for i in range(len(states)):
                bound = fixed[i] + noise[q, k, i]
                for j in range(len(states)):
                    bound += decay[q, k, i, j] * origin[r, j]
                theta[r, i] = max(bound, steady[q, i]) + padded[r, i]


@kernel
def _bridge(
    A: Floats,
    C: Floats,
    K: Floats,
    y: Floats,
    bound: Floats,
    w: Floats,
    v: Floats,
    certified: bool,
    out: Floats,
) -> None:
    """The bound after one step in which only the sensors that have a value correct the estimate."""
    n = len(bound)
    for i in range(n):
        total = 0.0
        for j in range(len(y)):
            if certified and not np.isnan(y[j]):
                total += abs(K[i, j]) * v[j]
        for k in range(n):
            correction, F = 1.0 * (i == k), A[i, k]
            for j in range(len(y)):
                if not np.isnan(y[j]):
                    correction -= K[i, j] * C[j, k]
                    for m in range(n):
                        F -= K[i, j] * C[j, m] * A[m, k]
            total += abs(F) * bound[k] + abs(correction) * w[k]
        out[i] = total
