"""Linear-quadratic-Gaussian control. With the target (x*, u*) of the reference, and the Kalman estimate x
that includes the current sample:

    u = clip(u* - K (x - x*) - Ki z),    z(k+1) = z(k) + period (measured - reference)

The filter takes every sample, however long the controller's period. A late measurement is put where it was
taken, and the filter goes on again from there.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from testbed.controllers.regulator import Gains, Weights, arrivals, gains
from testbed.engine.contracts import Batch, Controller, Finding, Observation
from testbed.engine.contracts.control import Advised, CheckedLaw, Data, period_of, reference_of, weights_of
from testbed.engine.goals.arrays import each, number
from testbed.engine.goals.targets import equations_known, targets
from testbed.errors import ConfigError, NotApplicable, below
from testbed.estimation.hybrid import HybridKalmanFilter
from testbed.estimation.linearisation import Linearisation
from testbed.jit import Bools, Floats, Ints, apply
from testbed.model import Model
from testbed.model.sampling import periods
from testbed.settings import settings


@settings
class Lqg(CheckedLaw):
    """Optimal state feedback on a Kalman estimate that includes the current sample.

    It is designed from the plant's model and its noise, for the weights alone. It steers to the steady state
    that meets the `reference`; of several, to the one with the least cost about zero. Each mode has its own
    gain. A nonlinear plant is linearised at that steady state, and estimated with the extended filter. It
    allows for the links' delays. It also takes the other keys of `ControlLaw`; `period` must be a whole
    number of samples.

    Args:
        state_weight: W in the cost x'Wx + u'Uu per sample: a number, a diagonal or a matrix, as lists or by
            state's name.
        input_weight: U, likewise by input.
        integral_weight: For integral action: the weight of the squared integral of each sensor's error, which
            is in the sensor's unit times seconds. One number for all sensors with a reference, or by name.

    Examples:
        A random walk with the variances 1 and 0.1, whose cost per sample tends to 1.71:

        >>> import testbed
        >>> from plants import AffinePlant
        >>> from testbed.controllers import Lqg
        >>> noise = {"process_noise": 3, "noise": 3 * 0.1**0.5, "noise_kind": "gaussian"}
        >>> walk = AffinePlant(time="discrete", period=1, states=["x"], inputs=["u"], A=1, B=1, **noise)
        >>> results = testbed.Study(plant=walk, controller=Lqg(), runs=200).run(workers=1)
        >>> results.summary["control_cost"].round(1).tolist()
        [1.7]
    """

    state_weight: Data = 1.0
    input_weight: Data = 1.0
    integral_weight: Data = None

    def controller(self, batch: Batch) -> Controller:
        return Regulator(self, batch)


class Regulator(Advised):
    def __init__(self, law: Lqg, batch: Batch) -> None:
        self._model = model = batch.model
        if not equations_known(model):
            raise NotApplicable("the plant's equations")
        if not model.sampling.regular or model.sampling.shortest != model.period:
            raise NotApplicable("regular sampling")
        if (hold := periods(period_of(law.period, model), model.period)).denominator > 1:
            raise ConfigError(
                "period", f"should be a whole multiple of the sample period, {model.period:g} s"
            )
        self.period, self._hold = model.period, int(hold)
        self._reference = reference = reference_of(law, model)
        weights = Weights(*weights_of(law, model), _integral_weights(law, model, reference.tracked))
        self._ages, self._summed = arrivals(batch, self._hold), weights.integrals > 0
        self._goal = targets(model, batch.horizon, reference, weights.states, weights.inputs)
        self._gains: Gains = gains(model, self._goal, weights, self._hold, self._ages)
        self._estimator = _Estimator(batch)
        self._integral = np.zeros((batch.size, self._summed.sum()))
        self._sent = np.zeros((batch.size, *self._ages.shape))  # from the newest on
        self._sample, self._links = 0, batch.links

    def command(self, seen: Observation) -> Floats:
        x, mode = self._estimator.step(seen)
        level = self._goal.level[min(self._sample, len(self._goal.level) - 1)]
        if self._sample % self._hold == 0:
            self._decide(x, mode, level)
        if self._summed.any():
            self._integrate(seen, mode, level)
        # Until the first command arrives, the actuators hold one like it.
        self._sent[:, 1:] = self._sent[:, :-1] if self._sample else self._u[:, None]
        self._sent[:, 0] = self._u
        self._estimator.applied((self._ages * self._sent).cumsum(axis=1)[:, -1])
        self._sample += 1
        return self._u.copy()

    def _decide(self, x: Floats, mode: Ints, level: int) -> None:
        goal, K, limits = self._goal, self._gains, self._model.input_range
        rest = goal.u[mode, level]
        wanted = rest - _scheduled(K.states, mode, level, x - goal.x[mode, level])
        if self._summed.any():
            wanted -= _scheduled(K.integrals, mode, level, self._integral)
        if self._sample and len(self._ages) > 1:
            pending = (self._sent[:, :-1] - rest[:, None]).reshape(len(x), -1)
            wanted -= _scheduled(K.pending, mode, level, pending)
        self._u = np.clip(wanted, limits.lower, limits.upper)
        self._excess = wanted - self._u

    def _integrate(self, seen: Observation, mode: Ints, level: int) -> None:
        """An integral rests while it would drive a command further into saturation."""
        step = self._model.period * (seen.measured - self._reference(seen.time))[:, self._summed]
        K = self._gains.integrals[mode, min(level, self._gains.integrals.shape[1] - 1)]
        winding = (self._excess[:, :, None] * K * step[:, None] < 0).any(axis=1)
        self._integral += np.where(winding, 0.0, step)

    def warnings(self) -> list[str]:
        model, found = self._model, []
        q = model.mode_index(model.initial_modes[0])
        x, u, mode = self._goal.x[q, :1].copy(), self._goal.u[q, :1].copy(), np.array([q])
        plant = Linearisation(model)
        (_, A, _, Q), (_, C) = plant.step(x, u, mode, model.period), plant.readings(x, mode)
        noisy = Q[0].diagonal() > 0
        for _ in range(len(noisy)):
            noisy = noisy | (A[0][:, noisy] != 0).any(axis=1)
        if blind := [
            name for name, row in zip(model.sensor_names, C[0], strict=True) if not row[noisy].any()
        ]:
            found.append(
                f"The filter of lqg may ignore {', '.join(blind)}. No process noise reaches what is measured "
                "there, so it trusts its model, and a lack of harm does not show that lqg withstands an "
                "attack. Give the plant process noise."
            )
        links = {name: self._links[name] for name in model.input_names if name in self._links}
        if unsure := [name for name, link in links.items() if link.loss or link.jitter]:
            found.append(
                f"The controller lqg is not optimal with loss or jitter on the way to {', '.join(unsure)}. "
                "It takes the expected command for the one that arrived, so its estimate can stay off, and "
                "under heavy loss the loop can be unstable."
            )
        return found

    def findings(self) -> list[Finding]:
        """Of the design at time 0."""
        model = self._model
        q, K = model.mode_index(model.initial_modes[0]), self._gains
        rest = zip(
            [*model.state_names, *model.input_names], [*self._goal.x[q, 0], *self._goal.u[q, 0]], strict=True
        )
        rows = zip(model.input_names, K.states[q, 0], strict=True)
        table = [["K", *model.state_names], *([name, *(f"{k + 0.0:.5g}" for k in row)] for name, row in rows)]
        sizes = np.abs([*model.initial.center, *model.input_range.center]) + np.abs(
            [*self._goal.x[q, 0], *self._goal.u[q, 0]]
        )
        shown = [
            f"{name} = {value if abs(value) > 1e-9 * size else 0:.5g}"
            for (name, value), size in zip(rest, sizes, strict=True)
        ]
        law = f"Its gain K, in u = u* - K (x - x*), leaves the slowest pole at |z| = {K.slowest[q, 0]:.5g}."
        return [
            Finding("Control", f"At time 0, lqg steers to {', '.join(shown)}."),
            Finding("Control", law, table),
        ]


def _scheduled(K: Floats, mode: Ints, level: int, deviation: Floats) -> Floats:
    """Each run's deviation times the gain of its mode."""
    K = K[:, min(level, K.shape[1] - 1)]
    found = apply(K[mode[0]], deviation)
    for q in np.unique(mode[mode != mode[0]]):
        found[mode == q] = apply(K[q], deviation[mode == q])
    return found


def _integral_weights(law: Lqg, model: Model, tracked: Bools) -> Floats:
    with below("integral_weight"):
        weights = np.array(each(law.integral_weight, (model.sensor_names, "sensor"), number))
        if (weights < 0).any():
            raise ConfigError("", "should not be negative")
        if tracked.any() and not isinstance(law.integral_weight, dict | list):
            weights *= tracked
        for j in np.flatnonzero((weights > 0) & ~tracked):
            raise ConfigError("", f"needs a reference for {model.sensor_names[j]}")
    return weights


class _Estimator:
    """The filter stays behind by as many samples as a packet can be late, and a copy of it catches up."""

    def __init__(self, batch: Batch) -> None:
        model, links = batch.model, batch.links
        latency = max((links[name].latency for name in model.sensor_names if name in links), default=0.0)
        self._period, self._lag = model.period, math.ceil(periods(latency, model.period))
        self._filter = HybridKalmanFilter(model, batch.size)
        self._open: deque[Observation] = deque()

    def step(self, seen: Observation) -> tuple[Floats, Ints]:
        """The estimate of the state, and the position of the mode."""
        late = np.zeros_like(seen.measured) if seen.age is None else np.rint(seen.age / self._period)
        blank = np.full_like(seen.measured, np.nan)
        self._open.append(replace(seen, measured=blank, command=np.zeros_like(seen.command), age=None))
        self._command = self._open[-1].command
        for age, sample in enumerate(reversed(self._open)):
            np.copyto(sample.measured, seen.measured, where=late == age)
        if len(self._open) > self._lag:
            self._filter.step(self._open.popleft())
        current = self._filter.copy() if self._open else self._filter
        for sample in self._open:
            current.step(sample)
        return current.x, current.mode_observer.modes.argmax(axis=1)

    def applied(self, u: Floats) -> None:
        """What acts from the latest sample on. The filter reads it only with the next one."""
        self._command[:] = u
