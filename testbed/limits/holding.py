"""Process noise that holds two runs of an unstable plant together."""

import numpy as np
from scipy.linalg import solve_discrete_are

from testbed.jit import Floats

_GROWTH = 100.0
"""By how much a difference may grow over all samples without being held."""


def holding_gain(A: Floats, G: Floats, samples: int) -> Floats | None:
    """The K (noises, states) of least effort with which d(k+1) = (A - G K) d(k) grows slowly enough. It is
    None if none is needed, or none exists. The states are in natural scales."""
    slower = _GROWTH ** (-1 / samples)
    if not (np.isfinite(A).all() and G.any()) or np.abs(np.linalg.eigvals(A)).max() * slower <= 1:
        return None
    size = np.abs(G).max()
    A, G, effort = A * slower, G / size, np.eye(G.shape[1])
    try:
        cost = solve_discrete_are(A, G, np.zeros_like(A), effort)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return np.asarray(np.linalg.solve(effort + G.T @ cost @ G, G.T @ cost @ A) / (slower * size))
