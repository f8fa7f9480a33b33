"""A trial of the extended filter before any run, at the start, where its error is largest.

The truth starts one standard deviation to each side along each direction, and moves without noise or
switches. On a linear model, half the squares of a normalised innovation then sum to the share of its variance
that is due to the start, which is at most 1. Anything above that is curvature. The filter on trial does not
count curvature as noise, or it could pass by ignoring its sensors.
"""

from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.hybrid.extended import ExtendedFilter
from testbed.estimation.hybrid.extended_model import first_box, with_parameters_as_states
from testbed.estimation.linearisation import Linearisation
from testbed.estimation.modes import ModeObserver
from testbed.jit import Floats, Ints
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.sets.matrices import square_root

_MOST = 2.0
"""How many times too large an innovation may be."""
_SAMPLES = 6


class _NoEvents(NamedTuple):
    run: Ints = np.zeros(0, np.int64)
    event: Ints = np.zeros(0, np.int64)
    time: Floats = np.zeros(0)


class _Sample(NamedTuple):
    time: float
    measured: Floats
    command: Floats
    events: _NoEvents = _NoEvents()


@per_model
def require_mild(model: Model) -> None:
    """Raises NotApplicable if the filter fails the trial."""
    model = with_parameters_as_states(model)
    equations, box, runs = Linearisation(model), first_box(model), 2 * len(model.states)
    mode, seconds = (
        np.full(runs, model.mode_index(model.initial_modes[0])),
        min(model.intervals or [model.period]),
    )
    u, x = np.tile(model.input_range.center, (runs, 1)), box.center[None]
    with np.errstate(all="ignore"):
        step = equations.step(x, u[:1], mode[:1], seconds)
        if not all(np.isfinite(each).all() for each in (*step, *equations.readings(x, mode[:1]))):
            raise NotApplicable("equations with a finite value and slope at the middle of the initial states")
        # One step's noise counts too, or a start that is known exactly would always pass.
        P = np.diag(box.radius**2 / 3) + step[3][0]
        x = x + np.vstack([root := square_root(P).T, -root])
        kalman, modes, last = ExtendedFilter(model, runs, P, wary=False), ModeObserver(model, runs), None
        for k in range(_SAMPLES):
            seen = _Sample(k * seconds, equations.readings(x, mode)[0], u)
            z = np.where(np.isfinite(seen.measured), kalman.step(last, seen, modes, False).normalised, 0.0)
            size = np.sqrt(np.nansum(z**2, axis=0) / 2)
            if size.max() > _MOST:
                raise NotApplicable(
                    "equations that are nearly linear over the error of its extended Kalman filter. In a "
                    "trial from the initial states, their curvature made the innovation of "
                    f"{model.sensor_names[size.argmax()]} {size.max():.2g} times too large. Narrow the "
                    "intervals of the initial states and the parameters, shorten the period, measure more "
                    "states, or give the sensors noise"
                )
            x, last = equations.advance(x, u, mode, seconds), seen
