"""The dynamics within one mode."""

from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, below, unknown
from testbed.jit import Floats
from testbed.model.automaton import Flow, Model, check_array, check_discrete, names
from testbed.model.expressions import Expression, check_expressions


class Affine(Flow):
    """What `AffineMap` and `AffineFlow` share: the right side `A x + B u + E d + c`."""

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
        """Fix the uncertain parameters.

        Args:
            values: By name, a value for each parameter in `terms`.

        Returns:
            A flow of the same class, without `terms`.
        """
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
    """Affine dynamics in discrete time: `x(k+1) = A x(k) + B u(k) + E d(k) + c + w(k)`.

    Args:
        A: (states, states).
        B: (states, inputs). Leave it out only if the model has no inputs.
        c: (states,), in the states' units; zero by default.
        E: (states, disturbances). Leave it out only if the model has no disturbances.
        terms: By the name of an uncertain `Parameter` p, another `AffineMap` of the same shapes. The
            dynamics gain p times its matrices.

    Examples:
        A level that loses the uncertain share `leak` in each step:

        >>> from testbed.model import AffineMap
        >>> flow = AffineMap(A=[[1.0]], terms={"leak": AffineMap(A=[[-1.0]])})
        >>> flow.at({"leak": 0.25}).A.tolist()
        [[0.75]]
    """

    def check(self, model: Model) -> None:
        super().check(model)
        check_discrete(model)


class AffineFlow(Affine):
    """Affine dynamics in continuous time: `dx/dt = A x + B u + E d + c + w`.

    Time is in seconds, and u, d and w are held between two samples.

    Args:
        A: (states, states).
        B: (states, inputs). Leave it out only if the model has no inputs.
        c: (states,), in the states' units per second; zero by default.
        E: (states, disturbances). Leave it out only if the model has no disturbances.
        terms: By the name of an uncertain `Parameter` p, another `AffineFlow` of the same shapes. The
            dynamics gain p times its matrices.
    """


class Nonlinear(Flow):
    """What `NonlinearMap` and `NonlinearFlow` share: an expression for each state."""

    _nonlinear = True

    def __init__(self, expressions: Iterable[Expression]) -> None:
        self.expressions = tuple(expressions)

    def check(self, model: Model) -> None:
        known = names([*model.states, *model.inputs, *model.disturbances, *model.parameters])
        for name in known:
            if known.count(name) > 1:
                raise ConfigError("", f"'{name}' names two things, so an expression cannot use it")
        check_expressions("expressions", self.expressions, len(model.states), known)


class NonlinearMap(Nonlinear):
    """Any dynamics in discrete time: `x(k+1) = f(x(k), u(k), d(k)) + w(k)`.

    Args:
        expressions: f, with one for each state. They may name the uncertain parameters.
    """

    def check(self, model: Model) -> None:
        super().check(model)
        check_discrete(model)


class NonlinearFlow(Nonlinear):
    """Any dynamics in continuous time: `dx/dt = f(x, u, d) + w`.

    Time is in seconds, and u, d and w are held between two samples.

    Args:
        expressions: f, with one for each state. They may name the uncertain parameters.
    """


class Opaque(Flow):
    """The flow of a plant whose equations are not published, such as an FMU or a recording.

    Learned detectors and attacks on signals work with it. Methods that need a model refuse it.
    """

    def check(self, model: Model) -> None:
        """It fits any model."""
