"""Each visible event against the window in which it must come, and the bounds in between.

An event's true time is within the stamp noise of its timestamp, and between the sample that brings it and
the one before. Silence therefore means that it has not happened.
"""

from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.cycle import Cycle
from testbed.detectors.event_observer.enclosure import (
    RELATIVE,
    Drift,
    Forecast,
    Rounding,
    Set,
    blank_forecast,
    blank_set,
    correct,
    drift_of,
    predict,
    restart,
)
from testbed.detectors.event_observer.sampling import next_visible
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Box
from testbed.sets.intervals import times

KINDS = ("early", "late", "overdue", "impossible")
_EARLY, _LATE, _OVERDUE, _IMPOSSIBLE = range(len(KINDS))
HIGHEST = 1e9
"""The score of an impossible event, which no other exceeds."""


class _Runs(NamedTuple):
    """(runs,). The set is that at the beginning of `mode`, which is -1 while it is not known, and counts time
    from `origin`. The rest is the verdict on this sample."""

    mode: Ints
    origin: Floats
    score: Floats
    kind: Ints
    event: Ints


class Timing:
    """The plant starts within `initial`, in the mode at the position `first`, or in any if that is -1.

    After each `step`, with modes and events as positions in the cycle:
    score, kind, event  (runs,): the kind is a position in KINDS, or -1 if the score is at most 1
    modes               (runs, modes)
    lower, upper        (runs, states)
    window              (2, runs): the earliest and the latest true time of the next visible event
    """

    def __init__(
        self, cycle: Cycle, initial: Box, first: int, stamp_noise: float, rounding: Rounding, runs: int
    ) -> None:
        self._drift = drift = drift_of(cycle, rounding)
        self._sets, self._work = blank_set(drift, runs), blank_set(drift, 1, spare=True)
        self._ahead, self._noise = blank_forecast(drift, runs), stamp_noise
        self._last = np.array([next_visible(cycle, q) for q in range(len(cycle.k))])
        self.score, self.kind, self.event = np.zeros(runs), np.full(runs, -1), np.full(runs, -1)
        self._runs = _Runs(np.full(runs, first), np.zeros(runs), self.score, self.kind, self.event)
        self.modes = np.ones((runs, len(cycle.k)), dtype=bool)
        self.lower, self.upper = np.zeros((2, runs, cycle.f.shape[1]))
        self.window = np.zeros((2, runs))
        if first >= 0:
            self._sets.box[0, :, :-1] = initial.lower, initial.upper
            restart(self._sets, 0)
            predict(drift, self._sets, self._work, self._ahead, 0, first)
            for array in (*self._sets, *self._ahead):
                array[1:] = array[0]

    def step(self, previous: float, time: float, runs: Ints, events: Ints, stamps: Floats) -> None:
        """`events` came since the sample at `previous`. One that cannot be observed is -1."""
        drift, ahead = self._drift, self._ahead
        self.score.fill(0.0)
        self.kind.fill(-1)
        if len(runs):
            received = (self._noise, previous, time, runs, events, stamps)
            _receive(drift, self._last, self._sets, self._work, ahead, self._runs, *received)
        _wait(drift, self._last, ahead, self._runs, time, self.modes, self.lower, self.upper, self.window)


@kernel
def _margin(tick: float, time: float) -> float:
    """Doubles grow coarser with time."""
    return tick + 2e-15 * abs(time)


@kernel
def _note(
    state: _Runs, resolution: float, r: int, beyond: float, slack: float, kind: np.int64, event: int
) -> bool:
    """Score a time that is `beyond` its limit, in units of the tolerance for jitter, so that the limit
    scores 1. Returns whether that is an alarm. The first alarm of a sample gives the diagnosis."""
    score = min(1 + (beyond - resolution) / (slack + resolution), HIGHEST)
    if score > state.score[r]:
        state.score[r] = score
    if score > 1 and state.kind[r] < 0:
        state.kind[r], state.event[r] = kind, event
    return score > 1


@kernel
def _receive(
    drift: Drift,
    last: Ints,
    sets: Set,
    work: Set,
    ahead: Forecast,
    state: _Runs,
    noise: float,
    previous: float,
    time: float,
    runs: Ints,
    events: Ints,
    stamps: Floats,
) -> None:
    """After an alarm nothing is known but the mode that the event began, and the set starts again."""
    t, fine, margin = drift.f.shape[1] - 1, drift.resolution, _margin(drift.tick, time)
    noise += margin
    for e in range(len(runs)):
        r, event = runs[e], events[e]
        q, origin = state.mode[r], state.origin[r]
        stamp, before, now = stamps[e] - origin, previous - origin - margin, time - origin + margin
        timely = before - noise <= stamp <= now + noise
        early, late = (max(stamp - noise, before), min(stamp + noise, now)) if timely else (before, now)
        lost = q < 0
        if event < 0 or not timely or (q >= 0 and event != last[q]):
            lost = _note(state, fine, r, np.inf, 0.0, np.int64(_IMPOSSIBLE), event)
        elif q >= 0:
            first, final = ahead.end[r, event, 0], ahead.end[r, event, 1]
            sooner, later = ahead.slack[r, 0], ahead.slack[r, 1]
            lost |= _note(state, fine, r, first - noise - stamp, sooner + noise, np.int64(_EARLY), event)
            lost |= _note(state, fine, r, first - now, sooner, np.int64(_EARLY), event)
            lost |= _note(state, fine, r, stamp - noise - final, later + noise, np.int64(_LATE), event)
            if not lost:
                early, late = max(early, min(first, late)), min(late, max(final, early))
                correct(drift, sets, work, ahead, r, q, early - margin, late + margin)
        if event < 0:
            continue
        if lost:
            for i in range(t):
                sets.box[r, 0, i], sets.box[r, 1, i] = 0.0, 0.0 if i == drift.k[event] else np.inf
            sets.box[r, 0, drift.timer] = sets.box[r, 1, drift.timer] = drift.alpha[event]
            sets.box[r, 0, t], sets.box[r, 1, t] = (early - late) / 2 - margin, (late - early) / 2 + margin
            restart(sets, r)
        state.mode[r], state.origin[r] = (event + 1) % len(last), origin + (early + late) / 2
        predict(drift, sets, work, ahead, r, state.mode[r])


@kernel
def _wait(
    drift: Drift,
    last: Ints,
    ahead: Forecast,
    state: _Runs,
    time: float,
    modes: Bools,
    lower: Floats,
    upper: Floats,
    window: Floats,
) -> None:
    """The bounds are the hull over the possible modes. While an event is overdue, anything is possible."""
    t, tick, fine = drift.f.shape[1] - 1, drift.tick, drift.resolution
    margin = _margin(tick, time) + fine
    entry, offset, dwell, end, slack = ahead
    f, reach, fastest = drift.f, drift.reach, np.empty(t)
    for r in range(len(modes)):
        q, now = state.mode[r], time - state.origin[r]
        lost, window[0, r], window[1, r] = q < 0, time, np.inf
        if q >= 0:
            first, final = end[r, last[q], 0], end[r, last[q], 1]
            window[0, r], window[1, r] = state.origin[r] + first - margin, state.origin[r] + final + margin
            if now > final - slack[r, 1] - margin:
                beyond = now - final - _margin(tick, time)
                lost = _note(state, fine, r, beyond, slack[r, 1], np.int64(_OVERDUE), last[q])
        for p in range(len(last)):
            modes[r, p] = lost
        for i in range(t):
            lower[r, i], upper[r, i] = (0.0, np.inf) if lost else (np.inf, 0.0)
            fastest[i] = 0.0
        while not lost and now >= entry[r, q, 0, t] - margin:
            for i in range(t):
                fastest[i] = max(fastest[i], f[q, i] + reach[q, i])
            if now <= end[r, q, 1] + margin or q == last[q]:
                modes[r, q] = True
                least = max(now - entry[r, q, 1, t], 0.0)
                most = max(min(now - entry[r, q, 0, t], dwell[r, q, 1]), 0.0)
                for i in range(t):
                    slow, fast = f[q, i] - reach[q, i], f[q, i] + reach[q, i]
                    if i == drift.k[q]:  # it also has to be empty when the mode ends
                        low = max(entry[r, q, 0, i] + slow * most, fast * (now - end[r, q, 0]))
                        high = min(entry[r, q, 1, i] + fast * least, slow * (now - end[r, q, 1]))
                    else:
                        low, high = entry[r, q, 0, i] + slow * least, entry[r, q, 1, i] + times(fast, most)
                    other = offset[r, q, 0, i] + f[q, i] * now - reach[q, i] * most
                    low = other if other > low else low
                    other = offset[r, q, 1, i] + f[q, i] * now + reach[q, i] * most
                    high = other if other < high else high
                    if i != drift.timer:  # no queue can have outgrown the time since the last event
                        known = entry[r, state.mode[r]]
                        high = min(high, known[1, i] + fastest[i] * (now + margin - known[0, t]))
                    pad = (abs(f[q, i]) + reach[q, i]) * margin
                    low, high = min(low, high) * (1 - RELATIVE) - pad, max(low, high) * (1 + RELATIVE) + pad
                    lower[r, i], upper[r, i] = min(lower[r, i], max(low, 0.0)), max(upper[r, i], high)
            if q == last[q]:
                break
            q = (q + 1) % len(last)
