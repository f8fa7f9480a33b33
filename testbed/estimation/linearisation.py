"""A model's equations and their Jacobians, at a different point for each run."""

import functools

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.discretisation import step_covariance
from testbed.jit import Floats, Ints, apply, kernel
from testbed.model import AffineFlow, Model
from testbed.model.equations.graph import plain_array
from testbed.model.equations.program import at_rest, continuous, program
from testbed.model.equations.sensitivity import flow
from testbed.model.flows import Affine, Nonlinear
from testbed.model.lure import LureMap
from testbed.sets.matrices import exponential


class Linearisation:
    """For any model with known equations, with its parameters and disturbances at the middle of their ranges.

    Arrays have the run axis first. `mode` and `transition` hold positions, (runs,). An estimate may lie where
    the truth cannot, so the root of a negative state counts as zero. Any other expression without a value,
    such as the logarithm of a negative state, gives NaN in that run.

    continuous  whether the model is in continuous time; if not, `seconds` is ignored
    """

    def __init__(self, model: Model) -> None:
        flows = [mode.flow for mode in model.modes]
        if not all(isinstance(each, Affine | Nonlinear | LureMap) for each in flows):
            raise NotApplicable("known equations in every mode")
        if len(kinds := set(map(continuous, flows))) > 1:
            raise NotApplicable("either continuous-time or discrete-time dynamics in every mode")
        self.continuous = kinds.pop()
        self._model, self._program, self._n = model, program(model), len(model.states)
        self._rest = at_rest(model)[len(model.inputs) :]
        self._offset = model.D @ model.disturbance_range.center
        self._noise = model.process_noise.covariance
        self._affine = np.array([isinstance(each, AffineFlow) for each in flows])
        self._sampled = functools.lru_cache(maxsize=4 * len(flows))(self._sample)

    def step(self, x: Floats, u: Floats, mode: Ints, seconds: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The noise-free step within one mode, its Jacobians by x and by u, and the covariance that the
        simulators' process noise adds in it."""
        n, m, noise = self._n, u.shape[1], self._model.process_noise
        if not self.continuous:
            held, flows = self._held(u), self._program.flows
            J = flows.jacobians(mode, x, held)
            Q = np.tile(self._noise, (len(x), 1, 1))
            return flows.values(mode, x, held), J[:, :, :n].copy(), J[:, :, n:].copy(), Q
        following, S = self._flow(x, u, mode, seconds, 2 * n + m)
        Q = _spread(S, self._noise / seconds if noise.density and seconds else self._noise)
        for q in np.unique(mode[self._affine[mode]]).tolist():
            _, S[mode == q, :, : n + m], Q[mode == q] = self._sampled(q, seconds)
        return following, S[:, :, :n].copy(), S[:, :, n : n + m].copy(), Q

    def advance(self, x: Floats, u: Floats, mode: Ints, seconds: float) -> Floats:
        """The first result of `step` alone."""
        if self.continuous:
            return self._flow(x, u, mode, seconds, 0)[0]
        return self._program.flows.values(mode, x, self._held(u))

    def readings(self, x: Floats, mode: Ints) -> tuple[Floats, Floats]:
        """The noise-free sensors, and their Jacobian."""
        sensors = self._program.sensors
        return sensors.values(mode, x) + self._offset, sensors.jacobians(mode, x)

    def jump(self, x: Floats, transition: Ints) -> tuple[Floats, Floats]:
        """The state after each run's transition, and its Jacobian."""
        resets = self._program.resets
        return resets.values(transition, x), resets.jacobians(transition, x)

    def _held(self, u: Floats) -> Floats:
        return np.hstack([u, np.tile(self._rest, (len(u), 1))]) if len(self._rest) else u

    def _flow(self, x: Floats, u: Floats, mode: Ints, seconds: float, columns: int) -> tuple[Floats, Floats]:
        """The next state, and in the modes that are not affine its derivatives by (x, u, w)."""
        following, S, affine = np.empty(x.shape), np.zeros((*x.shape, columns)), self._affine[mode]
        for q in np.unique(mode[affine]).tolist():
            (c, AB, _), runs = self._sampled(q, seconds), mode == q
            following[runs] = apply(AB, np.hstack([x[runs], u[runs]])) + c
        if not affine.all():
            flows, rest = self._program.flows, ~affine if affine.any() else slice(None)
            points = np.array(mode[rest], np.int64), plain_array(x[rest]), plain_array(self._held(u[rest]))
            found = S[rest]
            following[rest] = flow(flows.tape, flows.floors, *points, float(seconds), found)
            S[rest] = found
        return following, S

    def _sample(self, mode: int, seconds: float) -> tuple[Floats, Floats, Floats]:
        """c, [A B] and Q of an affine flow's exact step."""
        model, affine = self._model, self._model.modes[mode].flow
        assert isinstance(affine, AffineFlow)
        affine = affine.at({p.name: (p.low + p.high) / 2 for p in model.parameters})
        A, G = exponential(affine.A, seconds)
        white = model.process_noise.density
        Q = step_covariance(affine.A, self._noise, seconds) if white else G @ self._noise @ G.T
        return G @ (affine.c + affine.E @ model.disturbance_range.center), np.hstack([A, G @ affine.B]), Q


@kernel
def _spread(S: Floats, W: Floats) -> Floats:
    """G W G' for each run, where G is the last columns of its S."""
    runs, n, columns = S.shape
    Q, row = np.zeros((runs, n, n)), np.empty(n)
    for r in range(runs):
        for i in range(n):
            for k in range(n):
                row[k] = 0.0
                for j in range(n):
                    row[k] += S[r, i, columns - n + j] * W[j, k]
            for j in range(i + 1):
                for k in range(n):
                    Q[r, i, j] += row[k] * S[r, j, columns - n + k]
                Q[r, j, i] = Q[r, i, j]
    return Q
