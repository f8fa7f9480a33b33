"""An offset as regular samples see it, for guarantees that are proved sample by sample."""

import math
from typing import NamedTuple

import numpy as np

from testbed.engine.contracts import Offset
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.sampling import periods
from testbed.model.scales import scales

NEAR_BEST = 1.02
"""A guarantee gives up this factor of its magnitude for an earlier deadline."""


class Schedule(NamedTuple):
    first: int
    """The first attacked sample has a number from `first` to `last`."""
    last: int
    low: Floats
    """(samples,): bounds on the profile, from that sample on."""
    high: Floats


def natural_magnitude(model: Model, offset: Offset) -> float:
    """The magnitude that adds its natural scale to each attacked signal; for a ramp, within one period."""
    unit = scales(model)
    sizes = [*unit.sensors * abs(offset.on_sensors(model)), *unit.inputs * abs(offset.on_actuators(model))]
    return float(max(sizes)) / (model.period if offset.rise == math.inf else 1.0)


def schedule(offset: Offset, period: float, most: int) -> Schedule:
    """With the samples for which the attack can last, or the first `most` of them."""
    earliest, latest = periods(offset.earliest, period), periods(offset.latest, period)
    early, late = (-earliest % 1,) * 2 if earliest == latest else (0, 1)
    count = math.ceil(periods(min(offset.lasts, (most + 1) * period), period) - late)
    since = np.arange(min(max(count, 1), most), dtype=float)
    low, high = (offset.profile((since + float(phase)) * period) for phase in (early, late))
    return Schedule(math.ceil(earliest), math.ceil(latest), low, high)
