"""The simulation of any discrete-time model."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.engine.contracts import Batch, Simulation
from testbed.engine.simulators.parameters import per_run
from testbed.engine.simulators.regions import Regions, keep_inside
from testbed.engine.simulators.taylor import BAND
from testbed.errors import NotApplicable
from testbed.estimation.dynamics import AffineModes
from testbed.jit import Extent, Floats, Ints, extent, kernel
from testbed.model import AffineMap, LureMap, NonlinearMap, Region


class DiscreteSimulation(Simulation):
    """Simulates a discrete-time model from its own equations. Return it from `Plant.simulation`.

    Each mode's flow is an `AffineMap`, a `LureMap` or a `NonlinearMap`. Each sample takes one step of the
    current mode and adds the process noise. If the new state lies in a guard, the run takes that transition
    at this same sample, reset included, and the next step follows the new mode. A state that misses a guard
    by rounding alone, as ten steps of 0.1 miss 1, lies in it. A timed switch comes at the first sample at
    which its time is up. A run whose equations have no value ends as diverged. `Plant` has an example.

    Args:
        batch: The runs to simulate.
        x0: The state at time 0, as (states,) for all runs or (runs, states).
        mode: The number of the mode at time 0.
        parameters: The true values of `model.parameters`, as (parameters,) or (runs, parameters). By default
            each is at the middle of its interval.

    Attributes:
        parameters: (runs, parameters): those values. `Simulation` lists the other attributes.

    Raises:
        NotApplicable: If the model has other flows, or disturbances.
    """

    def __init__(self, batch: Batch, x0: ArrayLike, mode: int, parameters: ArrayLike | None = None) -> None:
        super().__init__(batch, x0, mode)
        model = self.model
        self._lure = [mode.flow for mode in model.modes if isinstance(mode.flow, LureMap)]
        if not all(isinstance(mode.flow, AffineMap | LureMap | NonlinearMap) for mode in model.modes):
            raise NotApplicable("discrete-time dynamics in every mode")
        flows = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineMap)]
        self._general = len(model.modes) not in (len(flows), len(self._lure))
        self._general_guards = any(t.after or isinstance(t.guard, Region) for t in model.transitions)
        if model.disturbances:
            raise NotApplicable("dynamics without disturbances")
        self.parameters = per_run(batch, parameters)
        if flows and not self._general:
            self._flows = AffineModes.of(flows)
            absent = AffineMap(np.zeros_like(flows[0].A), np.zeros_like(flows[0].B))
            self._terms = [
                AffineModes.of([f.terms.get(p.name, absent) for f in flows]) for p in model.parameters
            ]
            self._shared = not any(
                np.ptp(M, axis=0).any() for part in (self._flows, *self._terms) for M in part
            )
        self._noise = batch.stream("process noise")
        guards = [(k, t.source, t.guard) for k, t in enumerate(model.transitions) if t.guard is not None]
        guards = [] if self._general_guards else guards
        self._transition = np.array([k for k, _, _ in guards], dtype=np.int64)
        self._source = np.array([model.mode_index(source) for _, source, _ in guards], np.int64)[:, None]
        self._guards = Regions.of([guard for _, _, guard in guards], len(model.states), closed=True)
        self._sizes = (extent(len(model.states)), extent(len(model.inputs)))
        self._hit = np.empty(batch.size, dtype=np.int64)

    def advance(self, start: float, end: float, u: Floats) -> None:
        following = self._noise.noise(self.model.process_noise)
        if self._general:
            self._add_general(u, following)
        elif self._lure:
            self._add_lure(u, following)
        else:
            self._add_affine(u, following)
        self.state = following
        if self._find_general_guards(end) if self._general_guards else self._find_guards():
            runs = np.flatnonzero(self._hit >= 0)
            self.take(runs, self._hit[runs], end)

    def _add_general(self, u: Floats, following: Floats) -> None:
        np.fmax(self._peak, np.abs(self.state), out=self._peak)
        held = np.hstack([u, self.parameters])
        following += self._program.flows.values(self.mode, self.state, held, self._slack())
        self._stop_undefined("an equation of the dynamics", following)

    def _find_guards(self) -> bool:
        """Set `_hit` to each run's first transition whose guard holds, or -1. Returns whether any has one."""
        if not len(self._source):
            return False
        inside = self.mode == self._source
        if not keep_inside(*self._guards, self.state, inside, self._sizes[0]):
            return False
        self._hit.fill(-1)
        for holds, k in zip(inside[::-1], self._transition[::-1].tolist(), strict=True):
            self._hit[holds & ~self.blocked[:, k]] = k
        return bool((self._hit >= 0).any())

    def _find_general_guards(self, time: float) -> bool:
        """As `_find_guards`, for guards of any shape and for timers."""
        model, guards, slack = self.model, self._program.guards, self._slack()
        self._hit[:], going = -1, np.isfinite(self.state).all(axis=1)
        for k, t in enumerate(model.transitions):
            if not (t.guard or t.after):
                continue
            ready = going & (self.mode == model.mode_index(t.source)) & (self._hit < 0) & ~self.blocked[:, k]
            if t.after:
                ready &= self._entered + model.sampling.span(t.after) <= time + model.sampling.slack(time)
            if len(runs := np.flatnonzero(ready)):
                which, x = np.full(len(runs), k), self.state[runs]
                g = guards.values(which, x, slack=slack[runs])
                self._stop_undefined("a guard", np.where(np.isinf(g), 0.0, g), runs)
                self._hit[runs[(g <= BAND * guards.sizes(which, x)).all(axis=1)]] = k
        return bool((self._hit >= 0).any())

    def _add_affine(self, u: Floats, following: Floats) -> None:
        mode = None if self._shared else self.mode
        _add_flow(*self._flows, mode, self.state, u, following, *self._sizes)
        for p, term in enumerate(self._terms):
            share = np.zeros_like(following)
            _add_flow(*term, mode, self.state, u, share, *self._sizes)
            following += self.parameters[:, p, None] * share

    def _add_lure(self, u: Floats, following: Floats) -> None:
        shared = (self.mode == self.mode[0]).all()
        for position in self.mode[:1] if shared else np.unique(self.mode):
            runs = slice(None) if shared else self.mode == position
            following[runs] += self._lure[position].step(self.state[runs], u[runs])


@kernel
def _add_flow(
    A: Floats,
    B: Floats,
    c: Floats,
    mode: Ints | None,
    x: Floats,
    u: Floats,
    out: Floats,
    states: Extent,
    inputs: Extent,
) -> None:
    """`mode` is None if all have the same matrices, so that several runs can go at once."""
    assert x.shape[1] == len(states) and out.shape[1] == len(states) and u.shape[1] == len(inputs)
    for r in range(len(x)):
        q = np.uint64(0 if mode is None else mode[r])  # unsigned, which spares the test for a negative index
        for i in range(len(states)):
            total = out[r, i] + c[q, i]
            for j in range(len(states)):
                total += A[q, i, j] * x[r, j]
            for j in range(len(inputs)):
                total += B[q, i, j] * u[r, j]
            out[r, i] = total
