"""The simulation of a discrete-time model in Lur'e form whose mode changes only when it is forced."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.plant import Simulation
from testbed.errors import NotApplicable
from testbed.jit import Floats, Ints
from testbed.model import LureMap, Model


def lure_modes(model: Model) -> list[LureMap]:
    """The flow of each mode, by position."""
    flows = [mode.flow for mode in model.modes if isinstance(mode.flow, LureMap)]
    if len(flows) < len(model.modes):
        raise NotApplicable("discrete-time dynamics in Lur'e form in every mode")
    if model.disturbances:
        raise NotApplicable("exactly known dynamics, without disturbances")
    return flows


def step_modes(flows: Sequence[LureMap], mode: Ints, x: Floats, u: Floats) -> Floats:
    """The next state without noise, each run under the flow at its position `mode`."""
    if (mode == mode[0]).all():
        return flows[mode[0]].step(x, u)
    following = np.empty(x.shape)
    for position in np.unique(mode):
        runs = mode == position
        following[runs] = flows[position].step(x[runs], u[runs])
    return following


class LureSimulation(Simulation):
    """One step of the current mode per sample."""

    def __init__(self, batch: Batch, x0: ArrayLike, mode: int) -> None:
        super().__init__(batch, x0, mode)
        self._flows = lure_modes(self.model)
        if any(transition.guard is not None for transition in self.model.transitions):
            raise NotApplicable("transitions without guards")
        self._noise = batch.stream("process noise")

    def advance(self, start: float, end: float, u: Floats) -> None:
        self.state = step_modes(self._flows, self.mode, self.state, u)
        self.state += self._noise.noise(self.model.process_noise)
