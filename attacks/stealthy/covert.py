"""An actuator offset whose effect is taken out of the sensors.

A copy of the model follows the effect delta of the offset a, in the true mode q and from the true state x:

    delta(k+1) = f_q(x, u + a) - f_q(x - delta, u),    which is A_q delta + B_q a if f_q is affine.

The sensors g lose g(x) - g(x - delta), so they show x - delta: a path of the model under the operator's
commands and the true noise. That is exact, over any links, if the model is. Only a nonlinear flow or reset
bends the noise of one step as it does at x, and not as it would at x - delta.

Uncertain parameters are taken at the middle of their intervals, and their error shows in proportion to a.
Switches stay where the true state puts them, so a detector that holds the sensors against guards or
invariants can still tell.
"""

from abc import ABC, abstractmethod

import numpy as np

from attacks.base import Amount, Names, Timed, TimedIntruder, drawn
from testbed import Batch, Events, Intruder, NotApplicable, Simulation
from testbed.estimation import Linearisation, zero_order_hold
from testbed.model import AffineFlow, AffineMap, LureMap, NonlinearReset
from testbed.toolkit import Floats, Ints, apply, settings

from .linear import nominal_flows, positions


@settings
class Covert(Timed):
    """Adds an offset to actuators, and subtracts its effect from the sensors.

    The attacker simulates that effect with the model, so the sensors show what the plant would do without the
    attack. It needs the plant's equations. At the end of the attack both parts stop, and what is left of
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
        model = batch.model
        flows = all(isinstance(mode.flow, AffineMap | AffineFlow | LureMap) for mode in model.modes)
        resets = not any(isinstance(t.reset, NonlinearReset) for t in model.transitions)
        linear = flows and resets and not model.modes[0].readings
        return (_LinearConcealer if linear else _NonlinearConcealer)(self, batch)


class _Concealer(TimedIntruder, ABC):
    def __init__(self, attack: Covert, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._model = model = batch.model
        actuators = positions("signal", attack.signal, "actuator", model.inputs)
        actuators = actuators[:1] if attack.signal is None else actuators
        self._hidden = positions("sensors", attack.sensors, "sensor", model.sensors)
        if not model.modes[0].readings and not model.C[self._hidden].any():
            raise NotApplicable("a sensor that reads the state")
        self._transitions = {
            (model.mode_index(t.source), model.event_index(t.event), model.mode_index(t.target)): k
            for k, t in reversed(list(enumerate(model.transitions)))
        }
        self._size = np.zeros((batch.size, len(model.inputs)))
        self._size[:, actuators] = drawn(attack.size, batch, "size")[:, None]
        self._effect = np.zeros((batch.size, len(model.states)))
        self._sent = np.tile(model.input_range.center, (batch.size, 1))
        self._last: tuple[float, Floats, Ints, Floats] | None = None
        """The time, true state, true mode and offset at the last sample, once any run is attacked."""

    def inspect(self, truth: Simulation) -> None:
        self._truth = truth

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        super().observe(time, truth, events)
        if self._last is not None:
            self._follow(time, *self._last)

    def sensors(self, time: float, y: Floats) -> None:
        if self.active.any():
            y[:, self._hidden] -= np.where(self.active[:, None], self._shown(), 0.0)

    def actuators(self, time: float, u: Floats) -> None:
        np.copyto(self._sent, u, where=~np.isnan(u))
        if self._last is not None or self.active.any():
            offset = np.where(self.active[:, None], self._size, 0.0)
            u += offset
            self._last = (time, self._truth.state.copy(), self._truth.mode.copy(), offset)

    def _interval(self, seconds: float) -> float:
        """The model's own number for a difference of two times."""
        return min(self._model.intervals or [self._model.period], key=lambda step: abs(step - seconds))

    @abstractmethod
    def _follow(self, time: float, since: float, x: Floats, mode: Ints, offset: Floats) -> None:
        """Take the effect from the last sample to this one."""

    @abstractmethod
    def _shown(self) -> Floats:
        """What the effect adds to the sensors from which it is hidden."""


class _NonlinearConcealer(_Concealer):
    """Takes both the true state and the one that is shown through the true switches, without noise."""

    def __init__(self, attack: Covert, batch: Batch) -> None:
        self._equations = Linearisation(batch.model)
        super().__init__(attack, batch)

    def _follow(self, time: float, since: float, x: Floats, mode: Ints, offset: Floats) -> None:
        equations, seconds = self._equations, self._interval(time - since)
        starts, inputs = np.array([x, x - self._effect]), np.array([self._sent + offset, self._sent])
        both = np.array(
            [equations.advance(*each, mode, seconds) for each in zip(starts, inputs, strict=True)]
        )
        (switches, entered), mode, done = self._truth.pending(), mode.copy(), np.zeros(len(x))

        def flow(runs: Ints, until: Floats | float) -> None:
            if equations.continuous and len(runs):
                span = np.maximum(until - done[runs], 0.0)
                for states, u in zip(both, inputs, strict=True):
                    states[runs] = equations.advance(states[runs], u[runs], mode[runs], span)
                done[runs] += span

        switched, waiting = np.unique(switches.run), np.arange(len(switches))
        if equations.continuous:
            both[:, switched] = starts[:, switched]
        while len(waiting):  # each run's first switch, then its second, and so on
            runs, first = np.unique(switches.run[waiting], return_index=True)
            now, waiting = waiting[first], np.delete(waiting, first)
            flow(runs, switches.time[now] - since)
            keys = zip(mode[runs], switches.event[now], entered[now], strict=True)
            taken = np.array([self._transitions.get(key, -1) for key in keys])
            if (known := taken >= 0).any():  # a forced switch may have no transition
                for states in both:
                    states[runs[known]] = equations.jump(states[runs[known]], taken[known])[0]
            mode[runs] = entered[now]
        flow(switched, seconds)
        self._effect = _or_zero(both[0] - both[1])

    def _shown(self) -> Floats:
        x, mode = self._truth.state, self._truth.mode
        true, shown = (self._equations.readings(states, mode)[0] for states in (x, x - self._effect))
        return _or_zero((true - shown)[:, self._hidden])


def _or_zero(effect: Floats) -> Floats:
    """Where the path that is shown leaves the equations without a value, the truth shows."""
    return np.where(np.isfinite(effect).all(axis=1, keepdims=True), effect, 0.0)


class _LinearConcealer(_Concealer):
    """The effect follows equations of its own, so it keeps its digits however large the state is."""

    def __init__(self, attack: Covert, batch: Batch) -> None:
        super().__init__(attack, batch)
        model = batch.model
        self._C, self._flows = model.C[self._hidden], nominal_flows(model)
        self._continuous = isinstance(self._flows[0], AffineFlow)
        self._steps: dict[tuple[int, float], tuple[Floats, Floats]] = {}
        self._resets = {key: model.transitions[k].reset for key, k in self._transitions.items()}

    def _follow(self, time: float, since: float, x: Floats, mode: Ints, offset: Floats) -> None:
        before, self._effect = self._effect, np.empty_like(self._effect)
        for q in np.unique(mode):
            runs = slice(None) if (mode == q).all() else mode == q
            self._effect[runs] = self._step(
                q, self._interval(time - since), x[runs], before[runs], offset[runs]
            )
        if self._continuous or any(self._resets.values()):
            switches, entered = self._truth.pending()
            for run in np.unique(switches.run):
                own = switches.run == run
                path = list(zip(switches.time[own], switches.event[own], entered[own], strict=True))
                self._switch(run, time, before[run], path)

    def _shown(self) -> Floats:
        return apply(self._C, self._effect)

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
