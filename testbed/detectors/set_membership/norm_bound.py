"""A bound on the true state that needs no measurement: |L x| <= V(k), under any switching.

The dynamics are affine in the parameters, so a norm's growth is largest at a corner of their box. An
optimiser only proposes L; the growth is then computed from the corners, so a poor L is loose but not wrong.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from testbed.detectors.set_membership.linear import Linear
from testbed.jit import Floats
from testbed.sets.matrices import spectral_radius

_LOOKAHEAD = 50
"""L is chosen for a small bound after this many samples."""


class NormBound(NamedTuple):
    L: Floats
    start: float
    """V(0)."""
    growth: float
    drive: float
    """V(k + 1) = growth V(k) + drive. Between two samples V is monotone."""
    gain: float
    """What a further term f in the dynamics adds to that, per unit of |L f|."""

    def bound(self, samples: Floats) -> Floats:
        """V at these sample numbers."""
        rate = np.log(self.growth)
        with np.errstate(over="ignore", invalid="ignore"):
            summed = samples * exprel(rate * samples) / exprel(rate)
            return np.fmin(self.start * np.exp(rate * samples) + self.drive * summed, 1e200)


def norm_bound(plant: Linear, L: Floats) -> NormBound:
    n = len(L)
    forcing = (abs(plant.corners[..., n:]) @ plant.commands).max(axis=0) + plant.w
    moved = L @ plant.corners[..., :n] @ np.linalg.inv(L)
    if plant.period:
        rate = plant.period * np.linalg.eigvalsh(moved + moved.swapaxes(1, 2)).max() / 2
        growth, gain = np.exp(rate), plant.period * exprel(rate)
    else:
        growth, gain = np.linalg.norm(moved, 2, axis=(1, 2)).max(), 1.0
    first, push = (float(np.sqrt(box @ abs(L.T @ L) @ box)) for box in (plant.start, forcing))
    return NormBound(L, first, max(growth * (1 + 1e-9), 1e-9), gain * push, gain)


def proposed_norm(plant: Linear) -> Floats:
    """L for a plant in natural units. The search begins from the better of two boxes: the first one, and one
    that is also wide enough for what each state drives in the others."""
    from scipy.optimize import minimize

    n, plant = len(plant.start), plant._replace(start=np.maximum(plant.start, 1.0))

    def triangle(entries: Floats) -> Floats:
        L = np.zeros((n, n))
        L[np.tril_indices(n)] = entries.clip(-10, 10)
        np.fill_diagonal(L, np.exp(L.diagonal()))
        return L

    def size(L: Floats) -> float:
        axes = np.linalg.norm(np.linalg.inv(L), axis=1)
        later = norm_bound(plant, L).bound(np.array([0.0, _LOOKAHEAD]))
        return float(np.log(later).mean() + np.log(axes).mean())

    links = abs(plant.corners[..., :n]).max(axis=0) * (1 - np.eye(n))
    links /= 2 * spectral_radius(links) + 1 / _LOOKAHEAD
    driven = sum(np.linalg.matrix_power(links, k) for k in range(2 * n)) @ plant.start
    box = min(plant.start, driven, key=lambda box: size(np.diag(1 / box)))
    zero = np.zeros(n * (n + 1) // 2)
    guess = minimize(lambda x: size(triangle(x) / box), zero, method="BFGS", options={"maxiter": 25})
    L = triangle(np.nan_to_num(guess.x))
    return (L if np.linalg.cond(L) < 1e6 else np.eye(n)) / box  # beyond that, rounding would count
