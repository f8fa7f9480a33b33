"""Section 4.2: the continuous-time observer (18), with the discrete-time one (16) inside.

All that it keeps of a run is the paper's x~ and t~, and the mode that began then. Its flow is constant in
each mode, so the estimate at any later time follows from these in closed form.
"""

from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.cycle import Cycle
from testbed.detectors.event_observer.gains import Gains
from testbed.detectors.event_observer.sampling import next_visible, to_visible_event
from testbed.jit import Floats, Ints, kernel


class Guess(NamedTuple):
    """Where the observer starts: at `time`, as the mode at the position `mode` begins, with `queues`."""

    time: float
    mode: int
    queues: Floats


class _Tables(NamedTuple):
    """By the mode that has just begun: the step to the visible event `last`, and its gain. `k` is a position
    among the queues, or -1 for a setup, which takes `setup` seconds while the timer falls at `pace`."""

    A: Floats
    a: Floats
    C: Floats
    c: Floats
    L: Floats
    last: Ints
    f: Floats
    k: Ints
    setup: Floats
    pace: float


class _State(NamedTuple):
    """`since` is NaN until the observer starts, and `mode` -1 while nothing is known of it."""

    queues: Floats
    since: Floats
    mode: Ints


class Observer:
    """`first` is the mode of the plant at time 0, or -1 if there are several.

    After each `step`, and NaN until the start:
    queues     (runs, queues): the estimate, projected on the non-negative numbers (Remark 4.4)
    timer      (runs,)
    mode       (runs,): the observer's mode number, plus 1/2 while it waits for an event
    predicted  (runs,): the time (16b) of the next visible event
    """

    def __init__(
        self, cycle: Cycle, gains: Gains, numbers: Ints, guess: Guess, first: int, runs: int
    ) -> None:
        modes, n = range(len(cycle.k)), len(guess.queues)
        steps = [to_visible_event(cycle, q - 1) for q in modes]
        A, a, C, c = (np.array(part) for part in zip(*steps, strict=True))
        pace = float(cycle.rates[cycle.timer])
        self._tables = _Tables(
            *(A, a, C, c),
            L=gains.L[np.cumsum(cycle.observable) - cycle.observable - 1],
            last=np.array([next_visible(cycle, q) for q in modes]),
            f=np.ascontiguousarray(np.delete(cycle.f, cycle.timer, axis=1)),
            k=np.where(cycle.k == cycle.timer, -1, cycle.k - (cycle.k > cycle.timer)),
            setup=np.roll(cycle.alpha, 1)
            / pace,  # of the mode that was left, where (18e) has its successor's
            pace=pace,
        )
        self._guess, self._numbers = guess, numbers
        self._state = _State(np.tile(guess.queues, (runs, 1)), np.full(runs, np.nan), np.full(runs, first))
        self.queues = np.full((runs, n), np.nan)
        self.timer, self.mode, self.predicted = np.full((3, runs), np.nan)

    def step(self, time: float, runs: Ints, events: Ints, stamps: Floats) -> None:
        """`events` are positions in the cycle, or -1 for one that the operator cannot have seen."""
        tables, state, (start, mode, _) = self._tables, self._state, self._guess
        if len(runs):
            _jump(tables, state, start if time >= start else np.inf, mode, runs, events, stamps)
        if time >= start:
            _flow(tables, state, start, mode, self._numbers, time, *self._outputs)

    @property
    def _outputs(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.queues, self.timer, self.mode, self.predicted


@kernel
def _begin(tables: _Tables, state: _State, r: int, start: float, mode: int) -> None:
    """A guess of the mode that the events so far rule out gives way to the mode that they last showed."""
    state.since[r] = start
    if state.mode[r] < 0 or tables.last[state.mode[r]] == tables.last[mode]:
        state.mode[r] = mode


@kernel
def _follow(tables: _Tables, q: int, elapsed: float, x: Floats) -> tuple[int, float]:
    """(18a) to (18c): move the queues `x` on from the beginning of mode q. Returns the mode then, and the
    time that it has left, which is negative in the waiting mode after it."""
    last = tables.last[q]
    while True:
        k = tables.k[q]
        dwell = tables.setup[q] if k < 0 else x[k] / -tables.f[q, k]
        for i in range(len(x)):
            x[i] += tables.f[q, i] * min(elapsed, dwell)
        if elapsed < dwell:
            return q, dwell - elapsed
        elapsed -= dwell
        if q == last:
            for i in range(len(x)):
                x[i] += tables.L[q, i] * elapsed
            return q, -elapsed
        q = (q + 1) % len(tables.k)


@kernel
def _duration(tables: _Tables, q: int, x: Floats) -> float:
    """(16b)."""
    total = tables.c[q]
    for i in range(len(x)):
        total += tables.C[q, i] * x[i]
    return total


@kernel
def _jump(
    tables: _Tables, state: _State, start: float, mode: int, runs: Ints, events: Ints, stamps: Floats
) -> None:
    """(18d) and (18e), which are (16a). An event out of turn has no prediction to be compared with, so it
    changes only the mode."""
    before = np.empty(state.queues.shape[1])
    for e in range(len(runs)):
        r, event, x = runs[e], events[e], state.queues[runs[e]]
        if event < 0:
            continue
        if np.isnan(state.since[r]) and stamps[e] > start:
            _begin(tables, state, r, start, mode)
        if not np.isnan(state.since[r]):
            q, elapsed = state.mode[r], stamps[e] - state.since[r]
            if event == tables.last[q]:
                innovation = elapsed - _duration(tables, q, x)
                for i in range(len(x)):
                    before[i] = x[i]
                for i in range(len(x)):
                    x[i] = tables.a[q, i] + tables.L[q, i] * innovation
                    for j in range(len(x)):
                        x[i] += tables.A[q, i, j] * before[j]
            else:
                _follow(tables, q, elapsed, x)
            state.since[r] = stamps[e]
        state.mode[r] = (event + 1) % len(tables.k)


@kernel
def _flow(
    tables: _Tables,
    state: _State,
    start: float,
    mode: int,
    numbers: Ints,
    time: float,
    queues: Floats,
    timer: Floats,
    modes: Floats,
    predicted: Floats,
) -> None:
    for r in range(len(queues)):
        if np.isnan(state.since[r]):
            _begin(tables, state, r, start, mode)
        x = queues[r]
        for i in range(len(x)):
            x[i] = state.queues[r, i]
        predicted[r] = state.since[r] + _duration(tables, state.mode[r], x)
        q, left = _follow(tables, state.mode[r], max(time - state.since[r], 0.0), x)
        for i in range(len(x)):
            x[i] = max(x[i], 0.0)
        timer[r] = max(left, 0.0) * tables.pace if tables.k[q] < 0 else 0.0
        modes[r] = numbers[q] + (0.5 if left < 0 else 0.0)
