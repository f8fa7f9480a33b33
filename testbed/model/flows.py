"""The dynamics within one mode."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, below, unknown
from testbed.jit import Floats
from testbed.model.automaton import Flow, Model, check_array


class Affine(Flow):
    """A x + B u + E d + c, for the state x, the commands u and the disturbances d.

    Each uncertain parameter p adds p times its entry in `terms`.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        E: ArrayLike | None = None,
        terms: Mapping[str, Self] | None = None,
    ) -> None:
        self.A: Floats = np.array(A, dtype=float, ndmin=2)
        n = len(self.A)
        self.B: Floats = np.zeros((n, 0)) if B is None else np.array(B, dtype=float, ndmin=2)
        self.c: Floats = np.zeros(n) if c is None else np.array(c, dtype=float, ndmin=1)
        self.E: Floats = np.zeros((n, 0)) if E is None else np.array(E, dtype=float, ndmin=2)
        self.terms: Mapping[str, Self] = dict(terms or {})

    def at(self, values: Mapping[str, float]) -> Self:
        """The dynamics for these values of the parameters."""
        parts = [(1.0, self), *((values[name], term) for name, term in self.terms.items())]
        A, B, c, E = (sum(p * getattr(part, name) for p, part in parts) for name in "ABcE")
        return type(self)(A, B, c, E)

    def check(self, model: Model) -> None:
        n = len(model.states)
        check_array("A", self.A, (n, n))
        check_array("B", self.B, (n, len(model.inputs)))
        check_array("c", self.c, (n,))
        check_array("E", self.E, (n, len(model.disturbances)))
        known = [parameter.name for parameter in model.parameters]
        for name, term in self.terms.items():
            with below(f"terms.{name}"):
                if name not in known:
                    raise ConfigError("", unknown("parameter", name, known))
                term.check(model)


class AffineMap(Affine):
    """Discrete time: x(k+1) = A x(k) + B u(k) + E d(k) + c + w(k)."""

    def check(self, model: Model) -> None:
        super().check(model)
        if model.intervals is not None:
            raise ConfigError("", "discrete-time dynamics need regular sampling")


class AffineFlow(Affine):
    """Continuous time: dx/dt = A x + B u + E d + c + w, with u, d and w held between two samples."""


class Opaque(Flow):
    """Dynamics of which nothing is published, so no model-based method applies."""

    def check(self, model: Model) -> None:
        """It fits any model."""
