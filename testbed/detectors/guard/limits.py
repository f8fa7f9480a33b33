"""Where each observable event puts the measurement."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.dynamics import affine_modes
from testbed.estimation.filter_model import readout_of
from testbed.estimation.rounding import padding
from testbed.estimation.state_bounds import ahead, arrival, arrival_boxes
from testbed.jit import Floats, Ints
from testbed.model import Model, Transition
from testbed.model.cache import per_model
from testbed.sets.matrices import product

PATIENCE = 100
"""For how many samples after an event a missing measurement is awaited."""


class Limits(NamedTuple):
    """
    weights  (tests, sensors): each test reads one combination m.y, and both signs are listed
    noise    (tests,): the bound of m.v
    padding  (tests,): for rounding, unless the measurement is so large that it needs more
    limits   (transitions, PATIENCE, tests): the largest m.C x that many samples after the transition
    event    (transitions,)
    """

    weights: Floats
    noise: Floats
    padding: Floats
    limits: Floats
    event: Ints


@per_model
def design(model: Model) -> Limits:
    affine_modes(model)
    observable = [t for t in model.transitions if t.observable]
    normals = [t.guard.H for t in observable if t.guard is not None]
    shown = readout_of(model, np.vstack(normals)) if normals and model.sensors else np.zeros((0, 0))
    if not shown.any():
        raise NotApplicable("an observable event whose guard the sensors measure")
    weights = np.vstack([np.eye(len(model.sensors)), shown[shown.any(axis=1)]])
    weights = np.unique(np.vstack([weights, -weights]) + 0.0, axis=0)
    limits = np.array([_limits(model, transition, product(weights, model.C)) for transition in observable])
    event = np.array([model.event_index(transition.event) for transition in observable])
    noise, pad = (np.abs(weights) @ each for each in (model.sensor_noise.bound, padding(model).sensors))
    return Limits(weights, noise, pad, limits, event)


def _limits(model: Model, transition: Transition, directions: Floats) -> Floats:
    """Later samples follow the mode that was entered, unless it can be left unseen."""
    limits = np.full((PATIENCE, len(directions)), np.inf)
    limits[0] = arrival(model, transition, directions)
    box = arrival_boxes(model)[model.transitions.index(transition)]
    if box is None:
        limits[:] = -np.inf
    elif all(t.observable for t in model.transitions if t.source == transition.target):
        limits[1:] = list(
            islice(ahead(model, model.mode_index(transition.target), box, directions), PATIENCE - 1)
        )
    return limits
