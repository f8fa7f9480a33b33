"""All that the state and the time of each event can be, given the bounds and the events so far.

Time is one more state, the last, with drift 1. A mode that lasts tau seconds adds f tau + w S to the state,
where each |w_i| <= tau however the rates vary, and tau is what empties state k. Eliminating tau leaves a map
that is linear in the state and in w, so the set is carried as a zonotope. Beside it goes a box, which knows
that queues are not negative and may be infinite; each narrows the other.

A row of the zonotope that is not finite says nothing. Every comparison with it is false, and the box stands.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.cycle import Cycle
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Model
from testbed.sets.intervals import CANCELLED, margin, times, within

RELATIVE = 1e-9
"""The rounding error allowed for in each mode, as a share of each state. It covers a plant that adds up a
million samples per mode."""
_ORDER = 12
"""Generators kept per dimension."""
_OUTGROWN = 10.0
"""A row of the zonotope that is this many times as wide as the box starts again from the box."""


class Rounding(NamedTuple):
    """In seconds.

    tick        the error allowed for in each mode's duration and each timestamp
    resolution  added to every tolerance, so that rounding alone scores near zero
    """

    tick: float
    resolution: float


class Drift(NamedTuple):
    """The cycle with time as its last state. `S` (modes, sources, states) has each mode's `sources` first,
    and `reach` (modes, states) is the most that they add to the drift. `rates` are those of the cycle, and
    the last two are the `Rounding`."""

    f: Floats
    S: Floats
    sources: Ints
    reach: Floats
    k: Ints
    alpha: Floats
    observable: Bools
    timer: int
    rates: Floats
    tick: float
    resolution: float


class Set(NamedTuple):
    """(runs, ...): the states within `box` (2, states) and within `center` + b `G` for some |b| <= 1.

    Only the first `used` generators are in use. `jitter` is the share of each that stems from jitter and not
    from the unknown start; it scales the score, and has no part in any bound.
    """

    center: Floats
    G: Floats
    jitter: Floats
    used: Ints
    box: Floats


class Forecast(NamedTuple):
    """(runs, modes, 2, ...): lower and upper bounds for each mode up to the next visible event.

    entry   of the state and the time as the mode begins
    offset  of x - f t then, which stays constant in the mode but for the jitter
    dwell   of its duration
    end     of the time at which it ends
    slack   (runs, 2): how much of the window for the visible event is due to jitter, on either side
    """

    entry: Floats
    offset: Floats
    dwell: Floats
    end: Floats
    slack: Floats


def rounding_of(model: Model, cycle: Cycle) -> Rounding:
    """Shares of the shortest setup, or of ten periods if that is less, rounded down to a power of ten. A
    plant may also count an event to the sample just before it, by a share of the period."""
    period = max(model.intervals or [model.period])
    setup = cycle.alpha[cycle.alpha > 0].min() / cycle.rates[cycle.timer]
    power = math.floor(math.log10(min(setup, 10 * period)) + RELATIVE)
    return Rounding(max(10.0 ** (power - 9), RELATIVE * period), 10.0 ** (power - 6))


def drift_of(cycle: Cycle, rounding: Rounding) -> Drift:
    acting = cycle.spread.any(axis=2)
    order = np.argsort(~acting, axis=1, kind="stable")
    S = np.pad(np.take_along_axis(cycle.spread, order[:, :, None], axis=1), ((0, 0), (0, 0), (0, 1)))
    f = np.pad(cycle.f, ((0, 0), (0, 1)), constant_values=1.0)
    sources, reach, rates = acting.sum(axis=1), np.abs(S).sum(axis=1), np.append(cycle.rates, 1.0)
    return Drift(f, S, sources, reach, cycle.k, cycle.alpha, cycle.observable, cycle.timer, rates, *rounding)


def blank_set(drift: Drift, runs: int, spare: bool = False) -> Set:
    """With `spare`, there is room for all generators that arise from one visible event to the next."""
    d = drift.f.shape[1]
    room = (_ORDER + 1) * d + (int(drift.sources.sum()) + 2 * d + 1 if spare else 0)
    return Set(
        np.zeros((runs, d)),
        np.zeros((runs, room, d)),
        np.zeros((runs, room)),
        np.zeros(runs, dtype=np.int64),
        np.zeros((runs, 2, d)),
    )


def blank_forecast(drift: Drift, runs: int) -> Forecast:
    modes, d = drift.f.shape
    entry, offset = np.zeros((2, runs, modes, 2, d))
    dwell, end = np.zeros((2, runs, modes, 2))
    return Forecast(entry, offset, dwell, end, np.zeros((runs, 2)))


@kernel
def restart(sets: Set, r: int) -> None:
    """Make the zonotope of run r its box."""
    sets.used[r] = 0
    for i in range(sets.center.shape[1]):
        _from_box(sets, r, i)


@kernel
def predict(drift: Drift, sets: Set, work: Set, ahead: Forecast, r: int, q: int) -> None:
    """Fill in the forecast of run r, whose set is that at the beginning of mode q."""
    for p in range(len(drift.k)):
        ahead.dwell[r, p, 0], ahead.dwell[r, p, 1] = 0.0, np.inf
    _sweep(drift, sets, work, ahead, r, q)


@kernel
def correct(
    drift: Drift, sets: Set, work: Set, ahead: Forecast, r: int, q: int, early: float, late: float
) -> None:
    """Move the set on to the visible event, which came between `early` and `late`. Time is then counted from
    the middle of these. The event also limits how long each mode lasted, and so what jitter can have done."""
    _limit_dwell(drift, ahead, r, q, early, late)
    _sweep(drift, sets, work, ahead, r, q)
    center, G, box, m = work.center[0], work.G[0], work.box[0], work.used[0]
    t, middle, radius = len(center) - 1, (early + late) / 2, (late - early) / 2 + drift.tick
    # Any gain encloses the zonotope's part within the strip. This one minimises its Frobenius norm.
    weight, innovation = radius**2, middle - center[t]
    for j in range(m):
        weight += G[j, t] ** 2
    work.jitter[0, m], work.used[0] = 1.0, m + 1
    time_size = _size(center, G, m, t) + abs(middle)
    for i in range(t + 1):
        gain = 0.0
        for j in range(m):
            gain += G[j, i] * G[j, t] / weight
        G[m, i] = 0.0
        if np.isfinite(gain):
            _add_axis(work, 0, i, margin(_size(center, G, m, i) + abs(gain) * time_size, CANCELLED), 1.0)
            center[i] += gain * innovation
            G[m, i] = gain * radius
            for j in range(m):
                G[j, i] -= gain * G[j, t]
    center[t] -= middle
    box[0, t], box[1, t] = -radius, radius
    _reduce(drift.rates, work, sets, r)


@kernel
def _limit_dwell(drift: Drift, ahead: Forecast, r: int, q: int, early: float, late: float) -> None:
    dwell, t, modes = ahead.dwell[r], drift.f.shape[1] - 1, len(drift.k)
    count = 1
    while not drift.observable[(q + count - 1) % modes]:
        count += 1
    for n in range(count):
        p = (q + n) % modes
        least, most = early - ahead.entry[r, p, 1, t], late - ahead.entry[r, p, 0, t]
        for later in range(n + 1, count):
            least -= dwell[(q + later) % modes, 1]
            most -= dwell[(q + later) % modes, 0]
        dwell[p, 0], dwell[p, 1] = within(dwell[p, 0], dwell[p, 1], least - drift.tick, most + drift.tick)


@kernel
def _sweep(drift: Drift, sets: Set, work: Set, ahead: Forecast, r: int, q: int) -> None:
    """Take the set through each mode up to the next visible event, and leave it in `work`."""
    center, G, jitter, box, m = work.center[0], work.G[0], work.jitter[0], work.box[0], sets.used[r]
    t, old = len(center) - 1, m
    rounding = np.zeros(t + 1)
    for i in range(t + 1):
        center[i], box[0, i], box[1, i] = sets.center[r, i], sets.box[r, 0, i], sets.box[r, 1, i]
        for j in range(m):
            G[j, i], jitter[j] = sets.G[r, j, i], sets.jitter[r, j]
    while True:
        f, reach, k = drift.f[q], drift.reach[q], drift.k[q]
        for i in range(t + 1):
            rounding[i] += margin(_size(center, G, m, i), CANCELLED)
        for i in range(t + 1):
            middle, radius = center[i] - f[i] * center[t], rounding[i] + abs(f[i]) * rounding[t]
            for j in range(m):
                radius += abs(G[j, i] - f[i] * G[j, t])
            ahead.offset[r, q, 0, i], ahead.offset[r, q, 1, i] = middle - radius, middle + radius
            ahead.entry[r, q, 0, i], ahead.entry[r, q, 1, i] = box[0, i], box[1, i]
        least = box[0, k] / (reach[k] - f[k]) * (1 - RELATIVE) - drift.tick
        most = box[1, k] / (-reach[k] - f[k]) * (1 + RELATIVE) + drift.tick
        least, most = within(ahead.dwell[r, q, 0], ahead.dwell[r, q, 1], least, most)
        ahead.dwell[r, q, 0], ahead.dwell[r, q, 1] = least, most
        for s in range(drift.sources[q]):
            for i in range(t + 1):
                G[m, i] = times(drift.S[q, s, i], most)
            jitter[m] = least / most if most > 0 else 1.0
            m += 1
        rounding[k] += RELATIVE * box[1, k] - f[k] * drift.tick
        for i in range(t + 1):
            if i == k:
                continue
            box[0, i] += (f[i] - reach[i]) * least - RELATIVE * abs(box[0, i])
            box[1, i] += times(f[i] + reach[i], most) + RELATIVE * abs(box[1, i])
            rounding[i] += RELATIVE * abs(box[1, i]) + f[i] * drift.tick
            if f[i] != 0.0:
                ratio = f[i] / -f[k]
                center[i] += ratio * center[k]
                rounding[i] += ratio * rounding[k]
                for j in range(m):
                    G[j, i] += ratio * G[j, k]
        for i in range(t + 1):
            if i == k or i == drift.timer:
                center[i] = box[0, i] = box[1, i] = drift.alpha[q] if i == drift.timer else 0.0
                rounding[i] = 0.0
                for j in range(m):
                    G[j, i] = 0.0
            radius = rounding[i]
            for j in range(m):
                radius += abs(G[j, i])
            box[0, i], box[1, i] = within(box[0, i], box[1, i], center[i] - radius, center[i] + radius)
        ahead.end[r, q, 0], ahead.end[r, q, 1] = box[0, t], box[1, t]
        if drift.observable[q]:
            break
        q = (q + 1) % len(drift.k)
    # An event is early if the modes were short, and in short modes jitter does less.
    before = after = 0.0
    for j in range(m):
        before += jitter[j] * abs(G[j, t])
        jitter[j] = jitter[j] if j < old else 1.0
        after += jitter[j] * abs(G[j, t])
    half = (box[1, t] - box[0, t]) / 2
    fallback = half if np.isfinite(half) else box[0, t] - sets.box[r, 0, t]
    ahead.slack[r, 0] = before if before < half else fallback
    ahead.slack[r, 1] = after if after < half else fallback
    work.used[0] = m
    for i in range(t + 1):
        _add_axis(work, 0, i, rounding[i], 1.0)


@kernel
def _reduce(rates: Floats, work: Set, sets: Set, r: int) -> None:
    """Store `work` as the set of run r. The generators that are nearest to an axis are replaced by their
    bounding box (Girard's method). They are compared in seconds."""
    G, m, d = work.G[0], work.used[0], work.center.shape[1]
    useful, cost = np.zeros(d), np.zeros(m)
    for i in range(d):
        center, radius = work.center[0, i], 0.0
        for j in range(m):
            radius += abs(G[j, i])
        low, high = within(work.box[0, 0, i], work.box[0, 1, i], center - radius, center + radius)
        sets.center[r, i], sets.box[r, 0, i], sets.box[r, 1, i] = center, low, high
        useful[i] = 1.0 if np.isfinite(center + radius) and 2 * radius <= _OUTGROWN * (high - low) else 0.0
    for j in range(m):
        largest = 0.0
        for i in range(d):
            G[j, i] = times(useful[i], G[j, i])
            cost[j] += abs(G[j, i]) / rates[i]
            largest = max(largest, abs(G[j, i]) / rates[i])
        cost[j] -= largest
    kept = 0
    while kept < _ORDER * d:
        best = 0
        for j in range(m):
            best = j if cost[j] > cost[best] else best
        if cost[best] <= 0.0:
            break
        for i in range(d):
            sets.G[r, kept, i], G[best, i] = G[best, i], 0.0
        sets.jitter[r, kept], cost[best] = work.jitter[0, best], 0.0
        kept += 1
    sets.used[r] = kept
    for i in range(d):
        radius = from_jitter = 0.0
        for j in range(m):
            radius += abs(G[j, i])
            from_jitter += work.jitter[0, j] * abs(G[j, i])
        if not useful[i]:
            _from_box(sets, r, i)
        elif radius > 0.0:
            _add_axis(sets, r, i, radius, from_jitter / radius)


@kernel
def _size(center: Floats, G: Floats, m: int, i: int) -> float:
    size = abs(center[i])
    for j in range(m):
        size += abs(G[j, i])
    return size


@kernel
def _from_box(sets: Set, r: int, i: int) -> None:
    low, high = sets.box[r, 0, i], sets.box[r, 1, i]
    sets.center[r, i] = (low + high) / 2
    _add_axis(sets, r, i, (high - low) / 2 * (1 + RELATIVE), 1.0 if i == sets.center.shape[1] - 1 else 0.0)


@kernel
def _add_axis(sets: Set, r: int, i: int, radius: float, jitter: float) -> None:
    m = sets.used[r]
    for other in range(sets.center.shape[1]):
        sets.G[r, m, other] = radius if other == i else 0.0
    sets.jitter[r, m], sets.used[r] = jitter, m + 1
