"""A model's equations and their Jacobians, at a different point for each run."""

import functools
import math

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
from testbed.sets.matrices import exponential, exponential_series


class Linearisation:
    """Evaluates a model's equations and their Jacobians, at a different point for each run.

    Parameters and disturbances are at the middle of their ranges. An estimate may lie where the truth cannot,
    so the root of a negative state counts as zero. Any other expression without a value, such as the
    logarithm of a negative state, gives NaN in that run.

    Args:
        model: Any model with known equations, affine or not.

    Attributes:
        continuous: Whether the model is in continuous time. If not, `seconds` is ignored.

    Raises:
        NotApplicable: If a mode's equations are not known, or the modes mix both kinds of time.

    Examples:
        The train's step at a speed of 1 m/s, and its Jacobian:

        >>> import numpy as np
        >>> from plants import TrainGate
        >>> from testbed.estimation import Linearisation
        >>> equations = Linearisation(TrainGate().model())
        >>> x, A, B, Q = equations.step(np.array([[0.0, 1.0]]), np.zeros((1, 1)), np.array([0]), 0.1)
        >>> bool(np.allclose(x[0], A[0, :, 1]))
        True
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
        self._matrices = functools.cache(self._nominal)

    def step(self, x: Floats, u: Floats, mode: Ints, seconds: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Take the noise-free step within one mode, and linearise it.

        Args:
            x: (runs, states), in the states' units.
            u: (runs, inputs), held over the step.
            mode: (runs,): positions in `model.modes`.
            seconds: The length of the step.

        Returns:
            The next states (runs, states), their Jacobians by `x` (runs, states, states) and by `u` (runs,
            states, inputs), and the covariance that the process noise adds (runs, states, states).
        """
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

    def advance(self, x: Floats, u: Floats, mode: Ints, seconds: float | Floats) -> Floats:
        """Take the noise-free step within one mode.

        Args:
            x: (runs, states), in the states' units.
            u: (runs, inputs), held over the step.
            mode: (runs,): positions in `model.modes`.
            seconds: The length of the step: one for all, or (runs,).

        Returns:
            The next states (runs, states).
        """
        if self.continuous:
            return self._flow(x, u, mode, seconds, 0)[0]
        return self._program.flows.values(mode, x, self._held(u))

    def readings(self, x: Floats, mode: Ints) -> tuple[Floats, Floats]:
        """Read the sensors without noise.

        Args:
            x: (runs, states), in the states' units.
            mode: (runs,): positions in `model.modes`.

        Returns:
            The readings (runs, sensors), and their Jacobian (runs, sensors, states).
        """
        sensors = self._program.sensors
        return sensors.values(mode, x) + self._offset, sensors.jacobians(mode, x)

    def jump(self, x: Floats, transition: Ints) -> tuple[Floats, Floats]:
        """Apply the reset of each run's transition.

        Args:
            x: (runs, states), in the states' units.
            transition: (runs,): positions in `model.transitions`.

        Returns:
            The states after it (runs, states), and their Jacobian (runs, states, states).
        """
        resets = self._program.resets
        return resets.values(transition, x), resets.jacobians(transition, x)

    def _stretch(self, x: Floats, u: Floats, mode: Ints, seconds: Floats) -> tuple[Floats, Floats, Floats]:
        """The flow over each run's own time, and its Jacobians by x and by a held noise."""
        following, S = self._flow(x, u, mode, seconds, 2 * self._n + u.shape[1])
        return following, S[:, :, : self._n], S[:, :, -self._n :]

    def _held(self, u: Floats) -> Floats:
        return np.hstack([u, np.tile(self._rest, (len(u), 1))]) if len(self._rest) else u

    def _flow(
        self, x: Floats, u: Floats, mode: Ints, seconds: float | Floats, columns: int
    ) -> tuple[Floats, Floats]:
        """The next state and its derivatives by (x, u, w). An affine mode's need a time for each run."""
        following, S, affine = np.empty(x.shape), np.zeros((*x.shape, columns)), self._affine[mode]
        for q in np.unique(mode[affine]).tolist():
            runs = mode == q
            if isinstance(seconds, np.ndarray):
                A, B, c, rate = self._matrices(q)
                step, G = _exponentials(A, rate, np.array(seconds[runs], dtype=float))
                following[runs] = (step * x[runs, None] + G * (apply(B, u[runs]) + c)[:, None]).sum(axis=2)
                if columns:
                    S[runs] = np.concatenate([step, G @ B, G], axis=2)
            else:
                c, AB, _ = self._sampled(q, seconds)
                following[runs] = apply(AB, np.hstack([x[runs], u[runs]])) + c
        if not affine.all():
            flows, rest = self._program.flows, ~affine if affine.any() else slice(None)
            points = np.array(mode[rest], np.int64), plain_array(x[rest]), plain_array(self._held(u[rest]))
            found, spans = S[rest], np.full(len(x), seconds, dtype=float)[rest]
            following[rest] = flow(flows.tape, flows.floors, *points, spans, found)
            S[rest] = found
        return following, S

    def _sample(self, mode: int, seconds: float) -> tuple[Floats, Floats, Floats]:
        """c, [A B] and Q of an affine flow's exact step."""
        A, B, c, _ = self._matrices(mode)
        step, G = exponential(A, seconds)
        white = self._model.process_noise.density
        Q = step_covariance(A, self._noise, seconds) if white else G @ self._noise @ G.T
        return G @ c, np.hstack([step, G @ B]), Q

    def _nominal(self, mode: int) -> tuple[Floats, Floats, Floats, float]:
        """A, B and c of an affine flow, and a bound on its rates that does not depend on units."""
        model, affine = self._model, self._model.modes[mode].flow
        assert isinstance(affine, AffineFlow)
        affine = affine.at({p.name: (p.low + p.high) / 2 for p in model.parameters})
        c, rate = (
            affine.c + affine.E @ model.disturbance_range.center,
            abs(np.linalg.eigvals(abs(affine.A))).max(),
        )
        return plain_array(affine.A), affine.B, c, float(rate)


@kernel
def _exponentials(A: Floats, rate: float, seconds: Floats) -> tuple[Floats, Floats]:
    """`exponential` for each of these times."""
    step, integral = np.empty((len(seconds), *A.shape)), np.empty((len(seconds), *A.shape))
    for r in range(len(seconds)):
        one, other = exponential_series(
            A, seconds[r], len(A) + 16, max(math.frexp(rate * seconds[r])[1] + 1, 0)
        )
        for i in range(len(A)):
            for j in range(len(A)):
                step[r, i, j], integral[r, i, j] = one[i, j], other[i, j]
    return step, integral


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
