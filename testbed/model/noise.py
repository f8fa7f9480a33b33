"""Noise as a bound per signal and a distribution within it."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, unknown
from testbed.jit import Floats

NoiseKind = Literal["cut_gaussian", "uniform", "corners", "held_corner", "none", "gaussian"]
"""The name of a distribution of noise. `Noise` describes each."""

SIGMAS = 3.0
"""A Gaussian's bound, in standard deviations."""

_CUT_SHARE = 1 - SIGMAS * math.sqrt(2 / math.pi) * math.exp(-(SIGMAS**2) / 2) / math.erf(SIGMAS / 2**0.5)
_VARIANCE = {"cut_gaussian": _CUT_SHARE / SIGMAS**2, "uniform": 1 / 3, "corners": 1.0, "held_corner": 1.0}


class Noise:
    """Independent noise on each of several signals, as a bound and a distribution within it.

    | `kind` | Distribution |
    | --- | --- |
    | `cut_gaussian` | Gaussian with sigma = bound / 3, drawn again if it falls beyond the bound |
    | `uniform` | Uniform within the bound |
    | `corners` | Plus or minus the bound, drawn anew at each sample |
    | `held_corner` | Plus or minus the bound, drawn once per run |
    | `none` | Zero. The model still states the bound, so detectors keep their design |
    | `gaussian` | Gaussian with sigma = bound / 3 and not cut, so the bound does not hold |

    Args:
        bound: (signals,): the largest magnitude on each, in that signal's unit.
        kind: The distribution.

    Examples:
        >>> from testbed.model import Noise
        >>> Noise([3.0, 0.0], "uniform").variance.tolist()
        [3.0, 0.0]
    """

    def __init__(self, bound: ArrayLike, kind: NoiseKind = "cut_gaussian") -> None:
        self.bound: Floats = np.array(bound, dtype=float, ndmin=1)
        self.kind = kind
        if kind not in get_args(NoiseKind):
            raise ConfigError("", unknown("kind of noise", kind, get_args(NoiseKind)))
        if not np.all(np.isfinite(self.bound) & (self.bound >= 0)):
            raise ConfigError("", f"noise bounds should be finite and not negative, not {self.bound}")
        self.variance: Floats = _VARIANCE.get(kind, 1 / SIGMAS**2) * self.bound**2
        """The variance that a filter is designed for."""

    def __repr__(self) -> str:
        return f"Noise({self.bound.tolist()}, {self.kind!r})"

    @property
    def bounded(self) -> bool:
        """Whether every draw stays within the bound. Guarantees need that."""
        return self.kind != "gaussian" or not self.bound.any()

    def rounded(self, quantum: ArrayLike) -> "Noise":
        """Add the error of rounding the signals.

        Args:
            quantum: The step to which they are rounded, in their units: one for all, or (signals,).

        Returns:
            Noise whose bound is larger by half a step, and whose variance by a twelfth of its square.
        """
        half = np.asarray(quantum, dtype=float) / 2
        noise = Noise(self.bound + half, self.kind)
        noise.variance = self.variance + half**2 / 3
        return noise
