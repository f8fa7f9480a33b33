"""An actuator offset whose effect is taken out of the sensors.

A copy of the model follows the effect delta of the offset a, in the true mode q and from the true state x:

    delta(k+1) = f_q(x, u + a) - f_q(x - delta, u),    which is A_q delta + B_q a if f_q is affine.

The sensors lose C delta, so they show x - delta: a path of the model under the operator's commands and the
true noise. That is exact, over any links, if the model is. Uncertain parameters are taken at the middle of
their intervals, and their error shows in proportion to a. Switches stay where the true state puts them, so a
detector that holds the sensors against guards or invariants can still tell.
"""

import numpy as np

from attacks.base import Amount, Names, Timed, TimedIntruder, drawn
from testbed import Batch, Events, Intruder, NotApplicable, Simulation
from testbed.estimation import zero_order_hold
from testbed.model import AffineFlow, LureMap
from testbed.toolkit import Floats, Ints, apply, settings

from .linear import nominal_flows, positions


@settings
class Covert(Timed):
    """Adds an offset to actuators, and subtracts its effect from the sensors.

    The attacker simulates that effect with the model, so the sensors show what the plant would do without the
    attack. It needs affine or Lur'e dynamics. At the end of the attack both parts stop, and what is left of
    the effect comes into view.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: The actuator that gets the offset, a list of them, or all "actuators"; by default the first.
        size: The offset, in the actuator's unit: a number or a `Between`.
        sensors: The sensors from which the effect is removed; by default all.
    """

    signal: Names | None = None
    size: Amount = 1.0
    sensors: Names | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Concealer(self, batch)


class _Concealer(TimedIntruder):
    def __init__(self, attack: Covert, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._model = model = batch.model
        actuators = positions("signal", attack.signal, "actuator", model.inputs)
        actuators = actuators[:1] if attack.signal is None else actuators
        self._hidden = positions("sensors", attack.sensors, "sensor", model.sensors)
        self._C = model.C[self._hidden]
        if not self._C.any():
            raise NotApplicable("a sensor that reads the state")
        self._flows = nominal_flows(model)
        self._continuous = isinstance(self._flows[0], AffineFlow)
        self._steps: dict[tuple[int, float], tuple[Floats, Floats]] = {}
        self._resets = {
            (model.mode_index(t.source), model.event_index(t.event), model.mode_index(t.target)): t.reset
            for t in reversed(model.transitions)
        }
        self._size = np.zeros((batch.size, len(model.inputs)))
        self._size[:, actuators] = drawn(attack.size, batch, "size")[:, None]
        self._effect = np.zeros((batch.size, len(model.states)))
        self._last: tuple[float, Floats, Ints, Floats] | None = None
        """The time, true state, true mode and offset at the last sample, once any run is attacked."""

    def inspect(self, truth: Simulation) -> None:
        self._truth = truth

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        super().observe(time, truth, events)
        if self._last is None:
            return
        since, x, mode, offset = self._last
        before, self._effect = self._effect, np.empty_like(self._effect)
        for q in np.unique(mode):
            runs = slice(None) if (mode == q).all() else mode == q
            self._effect[runs] = self._step(
                q, self._interval(time - since), x[runs], before[runs], offset[runs]
            )
        if len(events) and (self._continuous or any(self._resets.values())):
            switches, entered = truth.pending()
            for run in np.unique(switches.run):
                own = switches.run == run
                path = list(zip(switches.time[own], switches.event[own], entered[own], strict=True))
                self._switch(run, time, before[run], path)

    def sensors(self, time: float, y: Floats) -> None:
        if self.active.any():
            y[:, self._hidden] -= np.where(self.active[:, None], apply(self._C, self._effect), 0.0)

    def actuators(self, time: float, u: Floats) -> None:
        if self._last is not None or self.active.any():
            offset = np.where(self.active[:, None], self._size, 0.0)
            u += offset
            self._last = (time, self._truth.state.copy(), self._truth.mode.copy(), offset)

    def _interval(self, seconds: float) -> float:
        """The model's own number for a difference of two times."""
        return min(self._model.intervals or [self._model.period], key=lambda step: abs(step - seconds))

    def _step(self, q: int, seconds: float, x: Floats, effect: Floats, offset: Floats) -> Floats:
        """The effect one sample later, in the mode at position `q`."""
        flow = self._flows[q]
        if isinstance(flow, LureMap):  # the sent command enters linearly, so it cancels
            return flow.step(x, offset) - flow.step(x - effect, np.zeros_like(offset))
        if (q, seconds) not in self._steps:
            self._steps[q, seconds] = (
                zero_order_hold(flow.A, flow.B, seconds) if isinstance(flow, AffineFlow) else (flow.A, flow.B)
            )
        A, B = self._steps[q, seconds]
        return apply(A, effect) + apply(B, offset)

    def _switch(self, run: int, time: float, before: Floats, path: list[tuple[float, int, int]]) -> None:
        """Take one run's effect through its switches since the last sample, each (time, event, new mode)."""
        assert self._last is not None
        since, q, offset = self._last[0], self._last[2][run], self._last[3][run : run + 1]
        effect = (before if self._continuous else self._effect[run])[None]
        if not (effect.any() or offset.any()):
            return
        for at, event, entered in [*path, (time, -1, -1)]:
            if isinstance(flow := self._flows[q], AffineFlow):
                A, B = zero_order_hold(flow.A, flow.B, at - since)
                effect = apply(A, effect) + apply(B, offset)
            if (reset := self._resets.get((q, event, entered))) is not None:
                effect = apply(reset.A, effect)
            since, q = at, entered
        self._effect[run] = effect[0]
