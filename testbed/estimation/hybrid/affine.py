"""The filter of an affine model without resets. Its covariance depends on the modes and on which values are
missing, and on no value, so runs share it."""

import copy
from typing import Self

import numpy as np

from testbed.estimation.discretisation import discretise
from testbed.estimation.filter_model import begin, filter_model
from testbed.estimation.hybrid.covariances import Covariances
from testbed.estimation.kalman import Innovations, SensorNoise, moved, propagate, read, transposed, update
from testbed.estimation.modes import ModeObserver
from testbed.estimation.observations import Observation
from testbed.estimation.ties import by_name
from testbed.jit import Bools, Floats, Ints, apply, extent, kernel
from testbed.model import Model


class AffineFilter:
    def __init__(self, model: Model, runs: int) -> None:
        self._system = system = filter_model(discretise(model))
        self._flows = transposed(np.concatenate([system.A, system.B], axis=2))
        self._rows = transposed(system.C[None])
        self._noise = SensorNoise.of(model.sensor_noise.covariance, system.R, by_name(model.sensors))
        self._read_error = None
        if model.sensor_noise.stated:
            self._read_error = system.readout @ model.sensor_noise.covariance @ system.readout.T
        self.x: Floats = np.zeros((runs, len(model.states)))
        self._covariances = Covariances(*self.x.shape)
        self._running, self._states = np.zeros(runs, dtype=bool), np.arange(len(model.states))

    @property
    def P(self) -> Floats:
        P = self._covariances.P
        return np.broadcast_to(P if len(P) == 1 else P[self._covariances.group], (len(self.x), *P.shape[1:]))

    def readings(self, modes: ModeObserver) -> Floats:
        return apply(self._system.C, self.x)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.x, twin._running, twin._covariances = (
            self.x.copy(),
            self._running.copy(),
            self._covariances.copy(),
        )
        return twin

    def step(
        self, last: Observation | None, seen: Observation, modes: ModeObserver, isolating: bool
    ) -> Innovations:
        system, shared, x, y = self._system, self._covariances, self.x, np.array(seen.measured, dtype=float)
        start = system.dynamics, system.readout, system.v, system.known
        moving, radius = _start(*start, x, self._running, modes.before, modes.estimate, y, last is None)
        u = np.array((last or seen).command, dtype=float)
        rounding = moved(x, u, moving, self._flows, system.c, system.covariance, extent(x.shape[1]))
        error, floors = read(x, y, self._rows, self._noise.variance, extent(x.shape[1]), extent(y.shape[1]))

        label, switched = moving, None
        if len(seen.events.run) and system.mismatch.any():
            switched = (moving >= 0) & (system.dynamics[modes.estimate] != moving)
            label = moving + len(system.A) * switched
        if starting := np.count_nonzero(moving < 0):
            rounding[moving < 0] = radius[moving < 0]  # what they start from tells these runs apart
            label = np.where(moving < 0, -1 - modes.estimate, label)
        shared.split(label, rounding, floors)

        P, leader, states = shared.P, shared.leader, self._states
        propagate(P, leader, moving, system.A, system.covariance, rounding)
        if switched is not None:
            P[np.flatnonzero(switched[leader])[:, None], states, states] += system.mismatch**2
        if starting:
            groups = np.flatnonzero(moving[leader] < 0)
            runs = leader[groups]
            P[groups] = 0.0
            P[groups[:, None], states, states] = radius[runs] ** 2 / 3
            if self._read_error is not None:
                shown = radius[runs] < system.known[-1 if last is None else modes.estimate[runs], 1]
                P[groups] = np.where(shown[:, None] & shown[:, :, None], self._read_error, P[groups])
        return update(x, P, shared.groups, system.C[None], self._noise, error, floors, isolating)


@kernel
def _start(
    dynamics: Ints,
    readout: Floats,
    v: Floats,
    known: Floats,
    x: Floats,
    running: Bools,
    before: Ints,
    now: Ints,
    y: Floats,
    first: bool,
) -> tuple[Ints, Floats]:
    """Start each filter that cannot predict. Returns the dynamics that each run follows, or else -1 and the
    bound on the error that it starts with. A measurement counts only once, so one that is used leaves `y`."""
    moving, radius = np.empty(len(x), np.int64), np.zeros(x.shape)
    for r in range(len(x)):
        moving[r] = dynamics[before[r]] if running[r] else -1
    for r in range(len(x)):
        if moving[r] < 0:
            measured = begin(readout, v, known[-1 if first else now[r]], y[r], x[r], radius[r])
            running[r] = measured >= 0 and dynamics[now[r]] >= 0
            if measured:
                y[r] = np.nan
    return moving, radius
