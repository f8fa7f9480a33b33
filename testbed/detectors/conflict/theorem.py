"""Theorem 1 as the paper states it. It is for comparison; `guarantee.py` has what the monitor keeps.

The programs run over boxes, so the duals (19) and (21) are solved by support functions. They are written
for a guard H x >= c_G, where H is an axis or its negative.
"""

from typing import NamedTuple

import numpy as np

from testbed.detectors.conflict.reach import Reach, spread
from testbed.estimation.dynamics import affine_modes
from testbed.estimation.filter_model import readout_of
from testbed.jit import Floats
from testbed.model import Box, Model, Transition


class Programs(NamedTuple):
    """
    z       z* of (18) and (19), for an estimate that lags behind the state
    d       d* of (20), for one that runs ahead. Its condition is void once X has left the invariant
    dual    d* of (21), whose change of variables loses that case
    margin  theta + 2 v
    """

    z: float
    d: float
    dual: float
    margin: float

    @property
    def bound(self) -> float:
        """Equation (22)."""
        return max(self.z, self.d) + self.margin

    @property
    def dual_bound(self) -> float:
        return max(self.z, self.dual) + self.margin


def guarded_state(model: Model, transition: Transition) -> int | None:
    """The state i_G, if the transition is of the paper's kind: seen, at a level of one measured state."""
    guard = transition.guard
    if not transition.observable or guard is None or np.count_nonzero(guard.H) != 1 or len(guard.h) != 1:
        return None
    i = int(np.flatnonzero(guard.H)[0])
    return i if readout_of(model)[i].any() else None


def programs(model: Model, transition: Transition, theta: float, delta: int, reach: Reach) -> Programs:
    """With `reach="ball"` the sets that commands and noise add are the paper's sigma."""
    i, guard = guarded_state(model, transition), transition.guard
    assert i is not None and guard is not None
    H, c_G = -np.sign(guard.H[0]), -guard.h[0] / abs(guard.H[0, i])
    source, target = model.mode_index(transition.source), model.mode_index(transition.target)
    A, left, entered = affine_modes(model).A, model.modes[source].invariant, model.modes[target].invariant
    margin = theta + 2 * float(np.abs(readout_of(model)[i]) @ model.sensor_noise.bound)

    def highest(direction: Floats, box: Box, low: float, high: float) -> float:
        """max direction.x over the box, with H x in [low, high] in place of its own range."""
        box = Box(box.lower, box.upper)
        box.lower[i], box.upper[i] = sorted((H[i] * low, H[i] * high))
        return float(box.support(direction))

    epsilon = highest(H @ A[source], left, c_G, c_G) + spread(model, source, 1, reach).support(H)
    farthest = highest(H @ A[target], entered, c_G, max(float(min(epsilon, entered.support(H))), c_G))
    z = max(farthest + spread(model, target, 1, reach).support(H) + margin - c_G, 0.0)

    ahead, c_L = H @ np.linalg.matrix_power(A[source], delta), float(left.support(H))
    nearest = -highest(-ahead, left, c_G - margin, c_G + margin)
    short, rate = c_L + spread(model, source, delta, reach).support(-H) - nearest, ahead @ H
    dual = 0.0 if short <= 0 else short / rate if rate > 0 else np.inf
    return Programs(float(z), float(min(dual, max(c_L - c_G + margin, 0.0))), float(dual), margin)
