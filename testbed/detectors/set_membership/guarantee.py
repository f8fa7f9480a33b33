"""The smallest offset that is certain to raise an alarm: by the initial box, or by one of the direct tests.

Without the offset a test's sum is within its limit, so an offset that moves it by twice the limit is found.
The derivation is in docs/methods/set_membership.md.
"""

from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.detectors.deadlines import within_samples
from testbed.detectors.ordering import sorted_model
from testbed.detectors.schedule import NEAR_BEST, Schedule, natural_magnitude, schedule
from testbed.detectors.set_membership.design import design
from testbed.detectors.set_membership.relations import LONGEST, Relations, relations
from testbed.engine.contracts import Guarantee, NoGuarantee, Offset
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.cache import per_model

_MOST_SAMPLES = 500
_MARGIN = 1 + 1e-6
_LARGEST = 1e12
"""In natural magnitudes. A test that needs more responds by rounding alone."""


@per_model
def guarantee(model: Model, offset: Offset, direct: bool) -> Guarantee:
    """Without the `direct` tests, only the initial box can be relied on."""
    model = sorted_model(model)
    design(model)
    tests = relations(model) if direct else "the zonotopes' width has no proved bound after time 0"
    times = schedule(offset, model.period, _MOST_SAMPLES)
    # Once all tests apply, their limits all rise or all fall with the start.
    starts = sorted({*range(times.first, min(times.first + LONGEST, times.last) + 1), times.last})
    needed = np.full((len(starts), len(times.low)), np.inf)
    if not isinstance(tests, str):
        moved = _moved(model, offset, times, tests)
        for row, start in zip(needed, starts, strict=True):
            row[:] = _ratio(2 * tests.limits(start + np.arange(len(row), dtype=float)), moved).min(axis=1)
    if times.first == 0:
        room = 2 * (abs(model.C) @ model.initial.radius + model.sensor_noise.bound)
        room += 1e-8 * abs(model.C) @ abs(model.initial.center)
        needed[0, 0] = _ratio(room, abs(offset.on_sensors(model)) * times.low[0]).min()
    by_then = _MARGIN * np.minimum.accumulate(needed, axis=1).max(axis=0)
    if not by_then[-1] < _LARGEST * natural_magnitude(model, offset):
        unproved = "the uncertain dynamics may hide an offset of any size on these signals"
        raise NoGuarantee(tests if isinstance(tests, str) else unproved)
    wait = int(np.argmax(by_then <= NEAR_BEST * by_then[-1]))
    return within_samples(model, float(by_then[wait]), wait, ())


def _moved(model: Model, offset: Offset, times: Schedule, tests: Relations) -> Floats:
    """(samples, tests): the least by which a magnitude of 1 moves each sum, at each attacked sample."""
    n, pushed, bound = len(model.states), offset.on_actuators(model), tests.norm_bound
    # The plant gets the offset on an actuator and the sum does not, so that counts with the opposite sign.
    weights = tests.weights @ np.concatenate([offset.on_sensors(model), -pushed])
    low, high = (sliding_window_view(np.pad(x, (LONGEST, 0)), LONGEST + 1) for x in (times.low, times.high))
    moved = abs((low + high) / 2 @ weights.T) - (high - low) / 2 @ abs(weights.T)
    # An offset on an actuator also drives the state, and with it the error of the middle dynamics.
    B = tests.plant.corners[..., n:-1]
    pushes, middle = B @ pushed, (B.min(axis=0) + B.max(axis=0)) / 2 @ pushed
    drive = bound.gain * np.linalg.norm(pushes @ bound.L.T, axis=1).max()
    added = (drive * times.high[:-1]).tolist()  # it never falls, so neither does V
    V = list(accumulate(added, lambda V, more: min(bound.growth * V + more, 1e200), initial=0.0))
    unsure = tests.errors @ abs(pushes - middle).max(axis=0)
    return moved - np.outer(V, tests.slope) - np.outer(times.high, unsure)


def _ratio(room: Floats, moved: Floats) -> Floats:
    return np.divide(room, moved, out=np.full(room.shape, np.inf), where=moved > 1e-100)
