"""The extended Kalman filter: the model is linearised at each run's own estimate.

An event comes with its time, so the estimate switches when the plant does, and not when it meets the guard.
The error then goes through the reset's Jacobian J alone. The saltation matrix, which is for an estimate that
switches at a time of its own, would count the error in that time where there is none. A timestamp's noise is
such an error, and adds its variance along the saltation's direction J f(before) - f(after).

That the state is on the guard at the event is not used as a measurement. So the filter does not rely on
guards, and its covariance is the mean over the times at which the event might have come.

What the tangents leave out counts as further noise: always for the sensors, and for the dynamics in the
first steps, while the start's wide error may remain. It is neither Gaussian nor white, so it is taken near
its worst and not at its mean.
"""

import copy
import functools
from typing import Self

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.discretisation import held_covariance
from testbed.estimation.filter_model import floors
from testbed.estimation.hybrid.covariances import allocated
from testbed.estimation.hybrid.curvature import off_tangent
from testbed.estimation.hybrid.extended_model import first_box, switching, with_parameters_as_states
from testbed.estimation.kalman import Groups, Innovations, SensorNoise, propagate, update
from testbed.estimation.linearisation import Linearisation
from testbed.estimation.modes import ModeObserver
from testbed.estimation.observations import Observation
from testbed.estimation.ties import by_name
from testbed.jit import Bools, Floats, Ints
from testbed.model import AffineFlow, Model
from testbed.model.equations.program import program
from testbed.sets.intervals import CANCELLED

_AT_ONCE = 10**6
"""Entries in the Jacobians of the runs that are linearised together."""
_STRAIGHT = 0.3
"""A sensor counts as linear while it keeps within so many standard deviations of its tangent."""
_ITERATIONS = 12
_FAR, _COUNTED = 4.0, 2.0
"""A sensor's distance from its tangent at `_FAR` standard deviations of the state counts as `_COUNTED` of a
noise."""
_START = 10
"""The steps in which the dynamics' curvature counts. It widens the covariance over which it is measured, so
without an end it could grow for ever."""

Switches = tuple[Ints, Ints, Floats]
"""The run, the event and its seconds since the last sample."""


class ExtendedFilter:
    def __init__(self, model: Model, runs: int, P: Floats | None = None, wary: bool = True) -> None:
        """By default the first covariance `P` is that of an even spread over the initial box. Only a `wary`
        filter counts curvature as noise."""
        self._wary = wary and model.nonlinear
        self._equations = Linearisation(model)
        if model.disturbances:
            raise NotApplicable("dynamics without disturbances")
        if not model.sensors:
            raise NotApplicable("at least one sensor")
        self._switching, self._shown = switching(model), len(model.states)
        if model.parameters:
            self._equations = Linearisation(model := with_parameters_as_states(model))
        self._model, box, n = model, first_box(model), len(model.states)
        self._least, variance = floors(model)
        self._noise = SensorNoise.of(model.sensor_noise.covariance, variance, by_name(model.sensors))
        self._held = functools.cache(self._held_covariance)
        self._x = np.tile(box.center, (runs, 1))
        self._prior = self._x.copy()
        self._P = allocated(runs, n)
        self._P[:] = P = np.diag(box.radius**2 / 3) if P is None else P
        self._unread = np.tile(self._bent(box.center, P), (runs, 1))
        """(runs, sensors): those that bend within the initial box, until all of them are read at once."""
        self._steps = 0

    @property
    def x(self) -> Floats:
        return self._x[:, : self._shown]

    @property
    def P(self) -> Floats:
        P = self._P[:, : self._shown, : self._shown]
        return np.broadcast_to(P, P.shape)

    def readings(self, modes: ModeObserver) -> Floats:
        return self._equations.readings(self._x, self._switching.mode[modes.estimate])[0]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._x, twin._prior = self._x.copy(), self._prior.copy()
        twin._P, twin._unread = self._P.copy(), self._unread.copy()
        return twin

    def step(
        self, last: Observation | None, seen: Observation, modes: ModeObserver, isolating: bool
    ) -> Innovations:
        model, events, runs = self._model, seen.events, len(self._x)
        since = (last or seen).time
        seconds = min(model.intervals or [model.period], key=lambda step: abs(since + step - seen.time))
        seconds = 0.0 if last is None else seconds
        switches, u = (events.run, events.event, events.time - since), np.array((last or seen).command, float)
        size, found = max(_AT_ONCE // (self._P.shape[1] * (self._P.shape[1] + len(model.sensors))), 1), []
        with np.errstate(all="ignore"):
            for part in (slice(start, start + size) for start in range(0, max(runs, 1), size)):
                mode = self._switching.mode[modes.estimate[part]]
                linearised = self._predict(part, u, modes.before, switches, seconds, mode)
                found.append(self._update(part, seen.measured[part], mode, *linearised, isolating))
        self._steps += 1
        return Innovations(*map(np.concatenate, zip(*found, strict=True)))

    def _predict(
        self, part: slice, u: Floats, before: Ints, switches: Switches, seconds: float, mode: Ints
    ) -> tuple[Floats, Floats]:
        """Returns the readings at the prediction, and their Jacobian. A measurement may have taken an
        estimate to where the equations have no value. Then the one from before it is used, or else the run is
        lost."""

        def tried(x: Floats, runs: Ints) -> tuple[list[Floats], Bools]:
            own = np.isin(switches[0], runs)
            taken = np.searchsorted(runs, switches[0][own]), switches[1][own], switches[2][own]
            step = self._across(x[runs], u[runs], before[runs], taken, seconds)
            found = [*step, *self._equations.readings(step[0], mode[runs - part.start])]
            return found, ~np.isfinite(sum(each.reshape(len(runs), -1).sum(axis=1) for each in found))

        runs = np.arange(len(self._x))[part]
        found, lost = tried(self._x, runs)
        if (again := np.flatnonzero(lost & ~np.isnan(self._prior[part, 0]))).size:
            second, lost[again] = tried(self._prior, runs[again])
            for whole, rows in zip(found, second, strict=True):
                whole[again] = rows
        x, A, Q, y, C = found
        x[lost] = np.nan
        if self._wary and 0 < self._steps <= _START and (kept := runs[~lost]).size:
            Q[~lost] += self._step_curvature(kept, u[kept], before[kept], seconds)
        self._x[part] = self._prior[part] = x
        if seconds or len(switches[0]):
            each = np.arange(len(x))
            least = np.maximum((CANCELLED * x) ** 2, self._least * (Q.diagonal(axis1=1, axis2=2) == 0))
            propagate(self._P[part], each, each, A, Q, least * (seconds > 0))
        return y, C

    def _step_curvature(self, runs: Ints, u: Floats, estimate: Ints, seconds: float) -> Floats:
        """The covariance for it, from the edge of an even spread, in the mode in which the step starts."""
        equations, x, mode = self._equations, self._x[runs], self._switching.mode[estimate]
        A = equations.step(x, u, mode, seconds)[1]
        apart = off_tangent(
            lambda points, run: equations.advance(points, u[run], mode[run], seconds),
            x,
            A,
            self._P[runs],
            3**0.5,
        )
        return apart[:, :, None] ** 2 * np.eye(x.shape[1])

    def _across(
        self, x: Floats, u: Floats, estimate: Ints, switches: Switches, seconds: float
    ) -> tuple[Floats, Floats, Floats]:
        """The step with its switches: the next state, its Jacobian, and the covariance that the step adds."""
        equations, table, (runs, n) = self._equations, self._switching, x.shape
        mode = table.mode[estimate]
        if seconds:
            following, A, _, Q = equations.step(x, u, mode, seconds)
        else:
            following, A, Q = x, np.tile(np.eye(n), (runs, 1, 1)), np.zeros((runs, n, n))
        if not len(switches[0]):
            return following, A, Q
        between, switched = equations.continuous and seconds > 0, np.unique(switches[0])
        # The plant holds one w for the whole sample, so its effect G is followed through all the pieces.
        G, done, estimate = np.zeros_like(A), np.zeros(runs), estimate.copy()
        if between:
            following[switched], A[switched], Q[switched] = x[switched], np.eye(n), 0.0

        def follow(these: Ints, to: Floats, J: Floats) -> None:
            following[these], A[these], G[these] = to, J @ A[these], J @ G[these]
            Q[these] = J @ Q[these] @ J.transpose(0, 2, 1)

        def flow(these: Ints, until: Floats | float) -> None:
            until = np.clip(until, done[these], seconds)
            to, J, gained = equations._stretch(
                following[these], u[these], table.mode[estimate[these]], until - done[these]
            )
            follow(these, to, J)
            G[these] += gained
            done[these] = until

        run, event, time = switches
        while len(run):  # each run's first, then its second, and so on
            these, first = np.unique(run, return_index=True)
            if between:
                flow(these, np.nan_to_num(time[first], nan=seconds))
            old, transition = table.mode[estimate[these]], table.transition[estimate[these], event[first]]
            estimate[these], start = table.following[estimate[these], event[first]], following[these]
            follow(these, *equations.jump(start, transition))
            # A timestamp is cut to the sample, which limits its error.
            if late := min(self._model.stamp_noise.variance[0], between * seconds**2 / 3) ** 0.5:
                shift = equations.advance(following[these], u[these], table.mode[estimate[these]], late)
                shift -= equations.jump(equations.advance(start, u[these], old, late), transition)[0]
                Q[these] += shift[:, :, None] * shift[:, None]
            run, event, time = np.delete(run, first), np.delete(event, first), np.delete(time, first)
        if between:
            flow(switched, seconds)
            for q in np.unique(mode[switched]).tolist():
                these = switched[mode[switched] == q]
                Q[these] += G[these] @ self._held(q, seconds) @ G[these].transpose(0, 2, 1)
        return following, A, Q

    def _held_covariance(self, mode: int, seconds: float) -> Floats:
        """That of the w which the simulators hold in a step that starts in this mode."""
        flow, noise = self._model.modes[mode].flow, self._model.process_noise
        if noise.density and isinstance(flow, AffineFlow):
            return held_covariance(flow.A, noise.covariance, seconds)
        return noise.covariance / (seconds if noise.density else 1.0)

    def _update(
        self, part: slice, y: Floats, mode: Ints, expected: Floats, C: Floats, isolating: bool
    ) -> Innovations:
        x, P, unread, present = self._x[part], self._P[part], self._unread[part], ~np.isnan(y)
        lost, starting = (
            np.isnan(x[:, 0]),
            np.flatnonzero(unread.any(axis=1) & (present | ~unread).all(axis=1)),
        )
        if len(starting):
            x[starting], P[starting] = self._iterated(x[starting], P[starting], y[starting], mode[starting])
            unread[starting] = False
            y = y.copy()
            y[starting] = np.nan
        if self._wary and self._model.modes[0].readings:
            # Each sensor's curvature joins the state for this one sample.
            sensors, (runs, m, n) = program(self._model).sensors, C.shape
            apart = off_tangent(lambda points, run: sensors.values(mode[run], points), x, C, P, _FAR)
            wider, joint = np.pad(x, ((0, 0), (0, m))), np.pad(P, ((0, 0), (0, m), (0, m)))
            joint[:, n:, n:] = (apart[:, :, None] / _COUNTED) ** 2 * np.eye(m)
            C = np.concatenate([C, np.tile(np.eye(m), (runs, 1, 1))], axis=2)
            found = self._corrected(wider, joint, y, expected, C, isolating)
            x[:], P[:] = wider[:, :n], joint[:, :n, :n]
        else:
            found = self._corrected(x, P, y, expected, C, isolating)
        found.normalised[lost] = np.inf
        return found

    def _corrected(
        self, x: Floats, P: Floats, y: Floats, expected: Floats, C: Floats, isolating: bool = False
    ) -> Innovations:
        rounding = (CANCELLED * np.abs(C * x[:, None]).sum(axis=2)) ** 2
        least = np.where(np.isnan(y), -1.0, np.fmax(rounding, self._noise.variance))
        return update(
            x, P, Groups.single(len(x)), np.ascontiguousarray(C), self._noise, y - expected, least, isolating
        )

    def _iterated(self, prior: Floats, P: Floats, y: Floats, mode: Ints) -> tuple[Floats, Floats]:
        """The update, with the sensors linearised at its own result. That point stays inside the prior's box,
        at whose edge they may have no slope."""
        x, reach = prior, 0.999 * np.sqrt(3 * P.diagonal(axis1=1, axis2=2))
        for _ in range(_ITERATIONS):
            point = np.clip(x, prior - reach, prior + reach)
            expected, C = self._equations.readings(point, mode)
            x, covariance = prior.copy(), P.copy()
            self._corrected(x, covariance, y, expected + (C * (prior - point)[:, None]).sum(axis=2), C)
        return x, covariance

    def _bent(self, x: Floats, P: Floats) -> Bools:
        """Which sensors leave their tangent at the faces of the prior's box, or at two of its corners."""
        model, reach = self._model, np.diag(np.sqrt(3 * P.diagonal()))
        if not model.modes[0].readings:
            return np.zeros(len(model.sensors), dtype=bool)
        moves = np.vstack([np.zeros_like(x), reach, -reach, reach.diagonal(), -reach.diagonal()])
        y, C = self._equations.readings(
            x + moves, np.full(len(moves), model.mode_index(model.initial_modes[0]))
        )
        with np.errstate(invalid="ignore"):
            apart = np.abs(y - y[0] - moves @ C[0].T)
        noise = np.maximum(model.sensor_noise.variance, self._noise.variance)
        return np.asarray(~(apart <= _STRAIGHT * np.sqrt(noise)).all(axis=0))
