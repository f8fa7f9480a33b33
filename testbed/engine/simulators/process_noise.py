"""The process noise that a continuous-time simulation holds between two samples."""

import functools

import numpy as np

from testbed.engine.contracts import Batch
from testbed.estimation.discretisation import held_covariance
from testbed.jit import Floats, Ints
from testbed.model import AffineFlow, Noise
from testbed.model.sampling import exact


class HeldNoise:
    """White noise becomes a held one that gives an affine mode's step the same covariance, at the middle of
    the parameters' intervals. In any other mode it gives the same integral over the step."""

    def __init__(self, batch: Batch) -> None:
        self._model = model = batch.model
        self._stream, self._noise = batch.stream("process noise"), model.process_noise
        self._white = self._noise.density and self._noise.kind != "none"
        self._lengths = np.unique(model.intervals or [model.period])
        self._held = functools.cache(self._design)
        for mode in range(len(model.modes) if self._white else 0):  # so that it refuses before any run
            self._held(mode, float(self._lengths[-1]))

    def draw(self, mode: Ints, seconds: float) -> Floats:
        """(runs, states), for runs that start a step in the modes at these positions."""
        if not self._white:
            return self._stream.noise(self._noise)
        usual = float(self._lengths[np.abs(self._lengths - seconds).argmin()])
        seconds = usual if abs(usual - seconds) <= 1e-6 * usual else float(exact(seconds))
        if len(self._model.modes) == 1:
            return self._stream.noise(self._held(0, seconds))
        w = np.empty((len(mode), len(self._model.states)))
        for q in np.unique(mode).tolist():
            runs = np.flatnonzero(mode == q)
            w[runs] = self._stream.noise(self._held(q, seconds), runs)
        return w

    def _design(self, mode: int, seconds: float) -> Noise:
        flow, Q = self._model.modes[mode].flow, self._noise.covariance
        if not isinstance(flow, AffineFlow):
            return Noise.gaussian(Q / seconds)
        A = flow.at({p.name: (p.low + p.high) / 2 for p in self._model.parameters}).A
        return Noise.gaussian(held_covariance(A, Q, seconds))
