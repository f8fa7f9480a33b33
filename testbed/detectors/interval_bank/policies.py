"""The attack policies that the detector can sample, under the names that `attacks.Policy` gives them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.jit import Floats

PolicyName = Literal["x_sin_x", "linear", "sin", "tanh", "square", "abs"]


@dataclass(frozen=True)
class PolicyFunction:
    value: Callable[[Floats], Floats]
    """f, element by element."""
    lipschitz: Callable[[float], float]
    """For a reach r: a Lipschitz constant of f on [-r, r]. It is valid, but not always the smallest."""


POLICIES: Mapping[PolicyName, PolicyFunction] = {
    # |sin x + x cos x| is at most 2 |x|, and by Cauchy-Schwarz at most sqrt(1 + x^2).
    "x_sin_x": PolicyFunction(lambda x: x * np.sin(x), lambda r: min(2 * r, math.hypot(1, r))),
    "linear": PolicyFunction(np.positive, lambda r: 1.0),
    "sin": PolicyFunction(np.sin, lambda r: 1.0),
    "tanh": PolicyFunction(np.tanh, lambda r: 1.0),
    "square": PolicyFunction(np.square, lambda r: 2 * r),
    "abs": PolicyFunction(np.abs, lambda r: 1.0),
}
