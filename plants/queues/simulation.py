"""The queues from event to event. Every drift is constant in between, so each time is a quotient."""

from collections.abc import Sequence

import numpy as np

from testbed import Batch, Simulation
from testbed.model import Noise
from testbed.toolkit import Bools, Floats, Ints, kernel

from .rates import Rates

_ROUNDING = 1e-9
"""The share of a period within which an event still belongs to the sample before, as at a round time."""


class QueueSimulation(Simulation):
    """The model lists its modes in the order of the cycle, and transition q leaves mode q.

    `jitter` has the relative errors of the arrival rates, and then those of the service rates.
    """

    def __init__(self, batch: Batch, rates: Rates, x0: Floats, visible: Sequence[int], jitter: Noise) -> None:
        model = batch.model
        super().__init__(batch, [rates.setup[0], *x0], model.initial_modes[0])
        self._rates = rates
        self._trigger = np.array([0 if q % 2 else q // 2 for q in model.mode_numbers])
        """By mode, the state that ends it by reaching zero."""
        self._timer = np.array([t.reset.c[0] if t.reset else 0.0 for t in model.transitions])
        """By mode, the timer just after it is left."""
        self._visible = np.isin(model.mode_numbers, visible)
        self._jitter, self._stream = jitter, batch.stream("rate jitter")
        self._errors = self._stream.noise(jitter)
        self._slowdown = np.zeros(batch.size)
        self._all = np.arange(batch.size)
        self._measure()

    def advance(self, start: float, end: float, u: Floats) -> None:
        self._slowdown = u[:, 0].copy()
        runs, left = self._all, np.full(len(u), end - start, dtype=float)
        switching = (self._rates.tandem, self._timer, self.blocked, _ROUNDING * (end - start))
        while len(runs := _to_next_event(*self._motion(), *switching, runs, left)):
            taken = (self.mode[runs] - 1) % len(self._visible)
            self.emit(runs, taken, np.clip(end - left[runs], start, end))
            self._redraw(runs)
        self._measure()

    def force(self, runs: Ints, mode: int, time: float) -> None:
        """A forced setup takes its full time. A visible mode is seen to end or begin out of turn too."""
        target = self.model.mode_index(mode)
        runs = runs[self.mode[runs] != target]
        source, entry = self.mode[runs], (target - 1) % len(self._visible)
        super().force(runs, mode, time)
        self.state[runs, 0] = self._timer[entry]
        for seen, way in (
            (self._visible[source], source),
            (self._visible[target], np.full(len(runs), entry)),
        ):
            these = seen & (source != entry)
            self.emit(runs[these], way[these], time, entered=self.mode[runs[these]])
        self._redraw(runs)
        self._measure()

    def _motion(self) -> tuple[Floats, Floats, Floats, Floats, Ints, Ints, Floats]:
        rates = self._rates
        return (
            rates.arrival,
            rates.service,
            self._errors,
            self._slowdown,
            self._trigger,
            self.mode,
            self.state,
        )

    def _redraw(self, runs: Ints) -> None:
        if self._jitter.bound[0]:
            self._errors[runs] = self._stream.noise(self._jitter, runs)

    def _measure(self) -> None:
        _outflow(*self._motion(), self._visible, self.disturbance)


@kernel
def _flows(
    arrival: Floats, service: Floats, errors: Floats, slowdown: Floats, r: int, k: int
) -> tuple[float, float]:
    """The rates into and out of the state `k` that ends run r's mode. A server cannot work backwards."""
    if k == 0:
        return 0.0, 1.0
    pace = 1 + errors[r, len(arrival) + k - 1] - slowdown[r]
    return arrival[k - 1] * (1 + errors[r, k - 1]), service[k - 1] * max(pace, 0.0)


@kernel
def _to_next_event(
    arrival: Floats,
    service: Floats,
    errors: Floats,
    slowdown: Floats,
    trigger: Ints,
    mode: Ints,
    x: Floats,
    tandem: bool,
    alpha: Floats,
    blocked: Bools,
    slack: float,
    runs: Ints,
    left: Floats,
) -> Ints:
    """Move each of `runs` through its next transition, or until its seconds `left` are used up.
    Returns the runs that took a transition."""
    switched, count = np.empty_like(runs), 0
    for r in runs:
        q = mode[r]
        k = trigger[q]
        inflow, outflow = _flows(arrival, service, errors, slowdown, r, k)
        wait = np.inf
        if x[r, k] <= 0:
            wait = 0.0
        elif outflow > inflow:
            wait = x[r, k] / (outflow - inflow)
        switches = wait <= left[r] + slack and not blocked[r, q]
        step = wait if switches else max(left[r], 0.0)
        for j in range(len(arrival)):
            x[r, j + 1] += arrival[j] * (1 + errors[r, j]) * step
        served = x[r, k] if switches else min(outflow * step, x[r, k])
        x[r, k] -= served
        if tandem and 0 < k < len(arrival):
            x[r, k + 1] += served
        if switches:
            left[r] -= step
            x[r, 0] = alpha[q]
            mode[r] = (q + 1) % len(trigger)
            switched[count] = r
            count += 1
    return switched[:count]


@kernel
def _outflow(
    arrival: Floats,
    service: Floats,
    errors: Floats,
    slowdown: Floats,
    trigger: Ints,
    mode: Ints,
    x: Floats,
    visible: Bools,
    out: Floats,
) -> None:
    """An empty queue passes on no more than arrives."""
    for r in range(len(x)):
        k = trigger[mode[r]]
        out[r, 0] = 0.0
        if k > 0 and visible[mode[r]]:
            inflow, outflow = _flows(arrival, service, errors, slowdown, r, k)
            out[r, 0] = outflow if x[r, k] > 0 else min(inflow, outflow)
