"""The limits within which a run is what its model describes."""

from typing import Literal

import numpy as np
from scipy.linalg import expm

from testbed.jit import Floats
from testbed.model import AffineFlow, AffineMap, Box, LureMap, Model
from testbed.model.cache import per_model

Assumption = Literal["invariants", "ranges"]
"""That the state keeps its mode's invariant, and that commands and disturbances keep their ranges."""

_EPSILON = float(np.finfo(float).eps)
_NOTICEABLE = 0.01
"""The share of a sensor's noise bound from which rounding errors begin to move a detector's rates."""
_ORDINARY = 1e4
"""Up to this multiple of the model's own numbers, a state has not blown up."""
_STEPS = 3


def claimed_invariants(model: Model) -> list[Box]:
    """By mode. A discrete-time step overshoots its guard, and noise can carry the state back over it. So in
    an exactly known discrete-time model, a face that lies on a guard into the mode is no claim."""
    boxes = [Box(mode.invariant.lower, mode.invariant.upper) for mode in model.modes]
    if model.parameters or not all(isinstance(mode.flow, AffineMap) for mode in model.modes):
        return boxes
    for transition in model.transitions:
        box, guard = boxes[model.mode_index(transition.target)], transition.guard
        for row, level in () if guard is None else zip(guard.H, guard.h, strict=True):
            if np.count_nonzero(row) == 1:
                (j,) = np.flatnonzero(row)
                for side, endless in ((box.lower, -np.inf), (box.upper, np.inf)):
                    if np.isclose(side[j], level / row[j], rtol=1e-12, atol=0):
                        side[j] = endless
    return boxes


@per_model
def largest_states(model: Model) -> Floats:
    """(states,): the magnitude beyond which a run has diverged; inf if no noisy sensor feels that state.

    That is where the state's rounding error, as the sensors feel it now or within a few samples, becomes
    noticeable in their noise. A state of the size of the model's own numbers may go on until it equals the
    noise.
    """
    felt, own = np.abs(model.C), [model.initial.lower, model.initial.upper]
    middle = {p.name: (p.low + p.high) / 2 for p in model.parameters}
    commands = np.nan_to_num(np.maximum(-model.input_range.lower, model.input_range.upper), posinf=0.0)
    with np.errstate(all="ignore"):
        for mode in model.modes:
            own += [mode.invariant.lower, mode.invariant.upper]
            if isinstance(flow := mode.flow, AffineMap | AffineFlow | LureMap):
                flow = flow if isinstance(flow, LureMap) else flow.at(middle)
                seconds = model.period if isinstance(flow, AffineFlow) else 1.0
                own.append(seconds * (np.abs(flow.c) + np.abs(flow.B) @ commands))
                step, rows = expm(flow.A * seconds) if isinstance(flow, AffineFlow) else flow.A, model.C
                for _ in range(min(len(step) - 1, _STEPS)):
                    felt = np.fmax(felt, np.nan_to_num(np.abs(rows := rows @ step), posinf=0.0))
        noisy = model.sensor_noise.bound > 0
        equal = (model.sensor_noise.bound[noisy, None] / (_EPSILON * felt[noisy])).min(axis=0, initial=np.inf)
        ordinary = _ORDINARY * np.nan_to_num(np.abs(own), posinf=0.0).max(axis=0)
        return np.clip(ordinary, _NOTICEABLE * equal, equal)
