"""When numbers have grown so large that a detector would alarm on their rounding errors."""

from typing import NamedTuple

import numpy as np

from testbed.jit import Bools, Floats, apply
from testbed.model import AffineFlow, AffineMap, LureMap, Model
from testbed.model.cache import per_model
from testbed.model.equations.program import program
from testbed.model.expressions import NoMatrix
from testbed.model.scales import scales
from testbed.sets.matrices import exponential

_EPSILON = float(np.finfo(float).eps)
_NOTICEABLE = 0.01
"""The share of a sensor's noise bound from which rounding errors begin to move a detector's rates."""
_ORDINARY = 1e4
"""Up to this multiple of the model's own numbers, or of the readings, a value has not blown up."""
_STEPS = 3


class Largest(NamedTuple):
    """
    states, inputs  the magnitudes beyond which a run has diverged; inf for what no noisy sensor feels
    direct          (sensors, inputs): the size of the terms by which the inputs enter the next reading
    """

    states: Floats
    inputs: Floats
    direct: Floats


@per_model
def largest(model: Model) -> Largest:
    """The limit is where a rounding error, as the sensors feel it now or within a few samples, becomes
    noticeable in their noise. A value of the size of the model's own numbers may go on until it equals the
    noise. A wide range says nothing of that size. Of nonlinear equations, only the sensors' linear terms
    count, since a slope at one state says nothing of another."""
    C = model.C
    if isinstance(C, NoMatrix):
        C = np.nan_to_num(np.abs(program(model).sensors.constant_slopes())).max(axis=0)
    felt, gain = np.abs(C), np.zeros((len(model.states), len(model.inputs)))
    middle = {p.name: (p.low + p.high) / 2 for p in model.parameters}
    boxes = [model.initial, *(mode.invariant for mode in model.modes)]
    own = [np.clip(0.0, box.lower, box.upper) for box in boxes]
    with np.errstate(all="ignore"):
        for flow in (mode.flow for mode in model.modes):
            if isinstance(flow, AffineMap | AffineFlow | LureMap):
                flow = flow if isinstance(flow, LureMap) else flow.at(middle)
                seconds = model.period if isinstance(flow, AffineFlow) else 1.0
                own.append(seconds * flow.c)
                gain = np.maximum(gain, seconds * np.abs(flow.B))
                step = exponential(flow.A, seconds)[0] if isinstance(flow, AffineFlow) else flow.A
                rows = C
                for _ in range(min(len(step) - 1, _STEPS)):
                    felt = np.fmax(felt, np.nan_to_num(np.abs(rows := rows @ step), posinf=0.0))
        noisy = model.sensor_noise.bound > 0
        states, inputs = (
            (model.sensor_noise.bound[noisy, None] / (_EPSILON * weights[noisy])).min(axis=0, initial=np.inf)
            for weights in (felt, felt @ gain)
        )
        states = np.clip(_ORDINARY * np.abs(own).max(axis=0), _NOTICEABLE * states, states)
    return Largest(states, _NOTICEABLE * inputs, np.abs(C) @ gain)


class Cancellation:
    """Watches what an attack adds, which can grow without bound while its effects cancel in the readings.

    A sensor without noise gives no limit of its own, so there the attack is held against the readings.
    """

    def __init__(self, model: Model, runs: int) -> None:
        self._largest, self._quiet = largest(model), np.flatnonzero(model.sensor_noise.bound == 0)
        self.reads_sensors = bool(len(self._quiet))
        scale = scales(model, bare=1e-300).sensors[self._quiet] if self.reads_sensors else np.zeros(0)
        self._shown, self._driven = np.tile(scale, (runs, 1)), np.zeros((runs, len(self._quiet)))

    def on_sensors(self, honest: Floats, sent: Floats) -> Bools:
        honest, sent = honest[:, self._quiet], sent[:, self._quiet]
        np.fmax(self._shown, np.abs(sent), out=self._shown)
        hidden = np.fmax(np.abs(sent - honest), self._driven)
        return np.asarray(((hidden > _ORDINARY * self._shown) & ~np.isnan(sent)).any(axis=1))

    def on_actuators(self, added: Floats) -> Bools:
        added = np.abs(added)
        if self.reads_sensors:
            self._driven = apply(self._largest.direct[self._quiet], added)
        return np.asarray((added > self._largest.inputs).any(axis=1))
