"""The dynamics within one mode."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError
from testbed.jit import Floats


class Flow(ABC):
    """A kind of dynamics. A method checks the kind to learn whether it applies."""

    @abstractmethod
    def check(self, states: int, inputs: int) -> None:
        """Raise a ConfigError unless the flow has this many states and inputs."""


class AffineMap(Flow):
    """Discrete time: x(k+1) = A x(k) + B u(k) + c + w(k)."""

    def __init__(self, A: ArrayLike, B: ArrayLike | None = None, c: ArrayLike | None = None) -> None:
        self.A: Floats = np.array(A, dtype=float, ndmin=2)
        n = len(self.A)
        self.B: Floats = np.zeros((n, 0)) if B is None else np.array(B, dtype=float, ndmin=2)
        self.c: Floats = np.zeros(n) if c is None else np.array(c, dtype=float, ndmin=1)

    def check(self, states: int, inputs: int) -> None:
        check_array("A", self.A, (states, states))
        check_array("B", self.B, (states, inputs))
        check_array("c", self.c, (states,))


def check_array(key: str, array: Floats, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ConfigError(key, f"should have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ConfigError(key, "should hold finite numbers only")
