"""A bound on the true state that needs no measurement: |L x| <= V(k), under any switching.

The dynamics are affine in the parameters, so a norm's growth is largest at a corner of their box. An
optimiser only proposes L; the growth is then computed from the corners, so a poor L is loose but not wrong.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from testbed.engine.guarantee import NoGuarantee
from testbed.jit import Floats
from testbed.model import AffineFlow, Model
from testbed.model.flows import Affine

_MOST_STATES, _MOST_PARAMETERS = 8, 8
_LOOKAHEAD = 50
"""L is chosen for a small bound after this many samples."""


class Envelope(NamedTuple):
    corners: Floats
    """(corners, states, states + inputs + 1): [A B c] of each mode at each corner of the parameters."""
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


def envelope(model: Model, period: float) -> Envelope:
    n, continuous = len(model.states), isinstance(model.modes[0].flow, AffineFlow)
    if any(t.reset is not None or t.early for t in model.transitions):
        raise NoGuarantee("the state is not bounded in advance where a transition resets it")
    if n > _MOST_STATES or len(model.parameters) > _MOST_PARAMETERS:
        limits = f"{_MOST_STATES} states and {_MOST_PARAMETERS} parameters"
        raise NoGuarantee(f"the state is bounded in advance only for up to {limits}")
    if not model.input_range.bounded:
        raise NoGuarantee("the range of the commands is unbounded")
    ends = product(*([(p.name, p.low), (p.name, p.high)] for p in model.parameters))
    flows = [m.flow.at(dict(end)) for end in ends for m in model.modes if isinstance(m.flow, Affine)]
    corners = np.unique([np.column_stack([flow.A, flow.B, flow.c]) for flow in flows], axis=0)
    commands = abs(model.input_range.center) + model.input_range.radius
    forcing = (abs(corners[..., n:]) @ np.append(commands, 1.0)).max(axis=0) + model.process_noise.bound
    start, A = abs(model.initial.center) + model.initial.radius, np.unique(corners[..., :n], axis=0)

    def bounded(L: Floats) -> Envelope:
        moved = L @ A @ np.linalg.inv(L)
        if continuous:
            rate = period * np.linalg.eigvalsh(moved + moved.swapaxes(1, 2)).max() / 2
            growth, gain = np.exp(rate), period * exprel(rate)
        else:
            growth, gain = np.linalg.norm(moved, 2, axis=(1, 2)).max(), 1.0
        first, push = (float(np.sqrt(box @ abs(L.T @ L) @ box)) for box in (start, forcing))
        return Envelope(corners, L, first, max(growth * (1 + 1e-9), 1e-9), gain * push, gain)

    def triangle(entries: Floats) -> Floats:
        L = np.zeros((n, n))
        L[np.tril_indices(n)] = entries.clip(-10, 10)
        np.fill_diagonal(L, np.exp(L.diagonal()))
        return L

    def size(entries: Floats) -> float:
        L = triangle(entries)
        axes = np.linalg.norm(np.linalg.inv(L), axis=1)
        later = bounded(L).bound(np.array([0.0, _LOOKAHEAD]))
        return float(np.log(later + 1e-100).mean() + np.log(axes).mean())

    from scipy.optimize import minimize

    guess = minimize(size, np.zeros(n * (n + 1) // 2), method="BFGS", options={"maxiter": 25})
    L = triangle(np.nan_to_num(guess.x))
    return bounded(L if np.linalg.cond(L) < 1e6 else np.eye(n))  # beyond that, rounding would count
