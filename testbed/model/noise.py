"""Noise as a bound per signal and a distribution within it."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, unknown
from testbed.jit import Floats

NoiseKind = Literal["cut_gaussian", "uniform", "corners", "held_corner", "none", "gaussian"]

SIGMAS = 3.0
"""A Gaussian's bound, in standard deviations."""

_CUT_SHARE = 1 - SIGMAS * math.sqrt(2 / math.pi) * math.exp(-(SIGMAS**2) / 2) / math.erf(SIGMAS / 2**0.5)
_VARIANCE = {"cut_gaussian": _CUT_SHARE / SIGMAS**2, "uniform": 1 / 3, "corners": 1.0, "held_corner": 1.0}


class Noise:
    """Independent noise on each signal, within +-`bound`.

    cut_gaussian  sigma = bound / 3, redrawn beyond the bound
    uniform       uniform within the bound
    corners       +bound or -bound, drawn anew at each sample
    held_corner   +bound or -bound, drawn once per run
    none          zero; the model still states the bound, so detectors keep their design
    gaussian      sigma = bound / 3 and not cut, so the bound does not hold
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
        return self.kind != "gaussian" or not self.bound.any()

    def rounded(self, quantum: ArrayLike) -> "Noise":
        """The error after rounding each signal to a multiple of its `quantum`."""
        half = np.asarray(quantum, dtype=float) / 2
        noise = Noise(self.bound + half, self.kind)
        noise.variance = self.variance + half**2 / 3
        return noise
