"""At an event, a test m.y reads at least min m.C x - noise + offset, and fires above max m.C x + noise.
So an offset above the width of the event's set along m plus twice the noise is certain to be caught."""

import numpy as np

from testbed.detectors.deadlines import Detectable, at_events, attacked_samples
from testbed.detectors.guard.limits import design
from testbed.engine.contracts import Guarantee, NoGuarantee, Offset
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.sets.intervals import CANCELLED
from testbed.sets.matrices import product


@per_model
def guarantee(model: Model, offset: Offset) -> Guarantee:
    weights, noise, padding, limits, event_of = design(model)
    if offset.actuators:
        raise NoGuarantee("an offset on an actuator moves the state, and the measurement with it")
    gain = product(weights, offset.on_sensors(model))
    tests = np.flatnonzero(gain > 0)
    opposite = [int(np.argmax((weights == -weights[i]).all(axis=1))) for i in tests]
    profile = offset.profile(np.arange(attacked_samples(model, offset), dtype=np.float64) * model.period)
    detectable = {}
    for event in model.observable_events:
        sets = limits[event_of == model.event_index(event), 0]
        if not len(sets := sets[(sets > -np.inf).all(axis=1)]):
            continue
        # Whichever transition was taken, some test must rule out each one that shares its event.
        low, high = sets[:, None, opposite], sets[None, :, tests]
        rounding = np.maximum(padding[tests], CANCELLED * np.maximum(np.abs(low), np.abs(high)))
        widths = low + high + 2 * (noise[tests] + rounding)
        size = (widths / gain[tests]).min(axis=2, initial=np.inf).max()
        magnitudes = np.divide(size, profile, out=np.full(len(profile), np.inf), where=profile > 0)
        detectable[event] = Detectable(magnitudes, magnitudes)
    return at_events(model, offset, detectable)
