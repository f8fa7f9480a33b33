"""What a model claims of its state and its noise."""

import numpy as np

from testbed.model.automaton import Model
from testbed.model.expressions import Region
from testbed.model.flows import AffineMap
from testbed.sets import Box


def claimed_invariants(model: Model) -> list[Box]:
    """By mode. A discrete-time step overshoots its guard, and noise can carry the state back over it. So in
    an exactly known discrete-time model, a face that lies on a guard into the mode is no claim."""
    boxes = [Box(mode.invariant.lower, mode.invariant.upper) for mode in model.modes]
    if model.parameters or not all(isinstance(mode.flow, AffineMap) for mode in model.modes):
        return boxes
    for transition in model.transitions:
        box, guard = boxes[model.mode_index(transition.target)], transition.guard
        for row, level in (
            () if guard is None or isinstance(guard, Region) else zip(guard.H, guard.h, strict=True)
        ):
            if np.count_nonzero(row) == 1:
                (j,) = np.flatnonzero(row)
                for side, endless in ((box.lower, -np.inf), (box.upper, np.inf)):
                    if np.isclose(side[j], level / row[j], rtol=1e-12, atol=0):
                        side[j] = endless
    return boxes


def unbounded_noise(model: Model) -> str | None:
    noises = {
        "process": model.process_noise,
        "measurement": model.sensor_noise,
        "timestamp": model.stamp_noise,
    }
    return next(
        (f"the {kind} noise is unbounded" for kind, noise in noises.items() if not noise.bounded), None
    )
