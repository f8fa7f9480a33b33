"""Nonlinear dynamics as data: a linear part, and scalar functions of linear combinations of the state."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, unknown
from testbed.jit import Floats, Ints, inlined, kernel
from testbed.model.automaton import Flow, Model, check_array, check_discrete

Function = Literal["sin", "tanh"]
FUNCTIONS: tuple[Function, ...] = get_args(Function)
SIN = FUNCTIONS.index("sin")


class LureMap(Flow):
    """Nonlinear dynamics in discrete time, in Lur'e form: `x(k+1) = A x + B u + c + G phi(H x) + w`.

    Args:
        A: (states, states).
        B: (states, inputs). Leave it out only if the model has no inputs.
        c: (states,), in the states' units; zero by default.
        G: (states, terms). Each column says where one nonlinear term acts.
        H: (terms, states). Each row gives the argument of one term.
        phi: "sin" or "tanh": one function for all terms, or one for each.

    Examples:
        One Euler step of 0.01 s of a pendulum that is let go at 90 degrees:

        >>> import math
        >>> from testbed.model import LureMap
        >>> pendulum = LureMap(A=[[1, 0.01], [0, 1]], G=[[0], [-0.0981]], H=[[1, 0]])
        >>> pendulum.step(x=[[math.pi / 2, 0]], u=[[]]).round(4).tolist()
        [[1.5708, -0.0981]]
    """

    _nonlinear = True

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        *,
        G: ArrayLike,
        H: ArrayLike,
        phi: Function | Sequence[Function] = "sin",
    ) -> None:
        self.A, self.G, self.H = _matrix(A), _matrix(G), _matrix(H)
        n = len(self.A)
        self.B: Floats = np.zeros((n, 0)) if B is None else _matrix(B)
        self.c: Floats = np.zeros(n) if c is None else np.array(c, dtype=float, ndmin=1)
        for name in [phi] if isinstance(phi, str) else phi:
            if name not in FUNCTIONS:
                raise ConfigError("phi", unknown("function", name, FUNCTIONS))
        self.phi: tuple[Function, ...] = (phi,) * len(self.H) if isinstance(phi, str) else tuple(phi)
        self.codes: Ints = np.array([FUNCTIONS.index(name) for name in self.phi], dtype=np.int64)
        """`phi` for kernels: each term's position in FUNCTIONS."""
        self._check_sizes(n, self.B.shape[1])

    def step(self, x: ArrayLike, u: ArrayLike) -> Floats:
        """Take one step without noise. A run's result is bit for bit the same in any batch.

        Args:
            x: The states (runs, states).
            u: The inputs (runs, inputs).

        Returns:
            The next states (runs, states).
        """
        x, u = _matrix(x), _matrix(u)
        if x.shape[1:] != (len(self.A),) or u.shape != (len(x), self.B.shape[1]):
            wanted = f"(runs, {len(self.A)}) and (runs, {self.B.shape[1]})"
            raise ValueError(f"x and u should have the shapes {wanted}, not {x.shape} and {u.shape}")
        return _step(self.A, self.B, self.c, self.G, self.H, self.codes, x, u)

    def check(self, model: Model) -> None:
        self._check_sizes(len(model.states), len(model.inputs))
        check_discrete(model)

    def _check_sizes(self, n: int, inputs: int) -> None:
        terms = len(self.H)
        shapes = {"A": (n, n), "B": (n, inputs), "c": (n,), "H": (terms, n), "G": (n, terms)}
        for key, shape in shapes.items():
            check_array(key, getattr(self, key), shape)
        if len(self.phi) != terms:
            raise ConfigError("phi", f"should name one function, or one for each of the {terms} rows of H")


def _matrix(values: ArrayLike) -> Floats:
    """Copies only if it must, so that many modes can share a matrix."""
    return np.ascontiguousarray(np.atleast_2d(np.asarray(values, dtype=float)))


@inlined
def _accumulate(out: Floats, weight: float, values: Floats) -> None:
    if weight != 0.0:
        for r in range(len(out)):
            out[r] += weight * values[r]


@kernel
def _step(A: Floats, B: Floats, c: Floats, G: Floats, H: Floats, codes: Ints, x: Floats, u: Floats) -> Floats:
    runs, n = x.shape
    out, term = np.empty((runs, n)), np.empty(runs)
    for i in range(n):
        for r in range(runs):
            out[r, i] = c[i]
        for j in range(n):
            _accumulate(out[:, i], A[i, j], x[:, j])
        for j in range(u.shape[1]):
            _accumulate(out[:, i], B[i, j], u[:, j])
    for k in range(len(H)):
        term[:] = 0.0
        for j in range(n):
            _accumulate(term, H[k, j], x[:, j])
        for r in range(runs):
            term[r] = math.sin(term[r]) if codes[k] == SIN else math.tanh(term[r])
        for i in range(n):
            _accumulate(out[:, i], G[i, k], term)
    return out
