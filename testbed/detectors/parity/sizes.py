"""What counts as small or large for each signal, and which sensors are read first. None of it depends on the
units or on the order of the model's signals."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.jit import Floats, Ints
from testbed.model import Box, Model
from testbed.model.flows import Affine
from testbed.model.scales import Scales, scales


class Sizes(NamedTuple):
    """
    scales     the natural scale of each signal
    offsets    (sensors,): the size of the terms that make up a reading at time 0, at the least
    preferred  the sensors' positions, those first that show the state most precisely
    """

    scales: Scales
    offsets: Floats
    preferred: Ints


@lru_cache(maxsize=4)
def sizes(model: Model) -> Sizes:
    scale, C, D = scales(model), np.abs(model.C), np.abs(model.D)
    middle = {p.name: (p.low + p.high) / 2 for p in model.parameters}
    A = np.max([np.abs(m.flow.at(middle).A) for m in model.modes if isinstance(m.flow, Affine)], axis=0)
    now, later = (C @ scale.states + D @ scale.disturbances) / scale.sensors, C @ A @ scale.states
    precision = np.log1p([now, later / scale.sensors]).round(6)
    labels = np.array([sensor.name for sensor in model.sensors])
    preferred = np.lexsort((labels, *-precision[::-1], model.sensor_noise.bound > 0))
    return Sizes(scale, C @ _least(model.initial) + D @ _least(model.disturbance_range), preferred)


def _least(box: Box) -> Floats:
    return np.abs(np.clip(0.0, box.lower, box.upper))
