"""What the filters and their tests allow for rounding, so that noise exactly at its bound raises no alarm."""

from typing import NamedTuple

import numpy as np

from testbed.estimation.dynamics import affine_modes
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.model.scales import Scales, scales
from testbed.sets.intervals import CANCELLED

STEP_ERROR = 2e-15
"""The rounding error of one step, as a share of its terms."""


class Padding(NamedTuple):
    """
    states, sensors  added to each bound: far below the noise, and above the rounding of a value of `size`
    size             how far from zero the model puts each state
    """

    states: Floats
    sensors: Floats
    size: Floats


def resolution(model: Model) -> Scales:
    """The scale of the noise, or where there is none, a small share of the signal's own."""
    return scales(model, noiseless=1e-6, bare=1e-30)


@per_model
def padding(model: Model) -> Padding:
    boxes = [model.initial, *(mode.invariant for mode in model.modes)]
    nearest = [np.clip(0.0, box.lower, box.upper) for box in boxes]
    size, fine = np.abs([*nearest, *affine_modes(model).c]).max(axis=0), resolution(model)
    with np.errstate(divide="ignore"):
        shown = (fine.sensors[:, None] / np.abs(model.C)).min(axis=0, initial=np.inf)
    states = np.maximum(1e-8 * np.minimum(shown, 10 * fine.states), CANCELLED * size)
    return Padding(states, np.maximum(1e-8 * fine.sensors, CANCELLED * np.abs(model.C) @ size), size)
