"""The smallest offset on an actuator that is certain to move an event out of its window.

The queues at each visible event, and the time to the next, grow with the queues at the one before and with
every drift. So bounds on them follow a cycle with constant drifts of its own:

- The detector's box only ever narrows, so its windows lie between the cycles with the lowest and the highest
  drifts, each started from that end of the initial box. Each window begins from within the one before, so
  the error of the timestamps counts once for any number of steps.
- Under the attack the plant is slower, or faster, than the cycle with the drifts of `_attacked`.

An alarm is certain once the second has left the first behind by more than the timestamps can hide.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.cycle import Cycle
from testbed.detectors.event_observer.design import Design
from testbed.engine.contracts import Guarantee, NoGuarantee, Offset, Promise
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.sets.intervals import VAST

MOST_CYCLES = 12
"""The longest wait for an alarm."""
_SETTLING = 2000
_UP = 1.005
"""Times this, a number is not rounded down at three digits."""
_PAD, _LAG = 1e-8, 10
"""They exceed what the detector allows for rounding in a mode, as a share and in ticks."""


class _Bound(NamedTuple):
    """By the number of the visible event, from 0: the state just after it, and the seconds since the one
    before. Each also holds for the same event of every later cycle, and the last cycle repeats."""

    states: Floats
    seconds: Floats
    per_cycle: int

    def at(self, n: int) -> int:
        size = len(self.seconds)
        return n if n < size else size - self.per_cycle + (n - size) % self.per_cycle


def _to_event(found: Design, f: Floats, side: int, q: int, x: Floats) -> tuple[int, Floats, float]:
    """From the beginning of mode q through the next visible event: the mode and the state then, and the
    seconds. They are rounded towards `side`."""
    cycle, seconds, tick = found.cycle, 0.0, side * found.rounding.tick
    while True:
        k = cycle.k[q]
        dwell = max(x[k] / -f[q, k] * (1 + side * _PAD) + _LAG * tick, 0.0)
        x = np.maximum((x + f[q] * dwell) * (1 + side * _PAD) + tick * cycle.rates, 0.0)
        x[k], x[cycle.timer], seconds = 0.0, cycle.alpha[q], seconds + dwell
        visible, q = cycle.observable[q], (q + 1) % len(cycle.k)
        if visible:
            return q, x, seconds


def _bound(found: Design, f: Floats, side: int) -> _Bound:
    """An upper (side 1) or lower (-1) bound from time 0 on. It is followed until a cycle from just beyond
    its state ends short of that, and so every later one does."""
    cycle, per_cycle = found.cycle, len(found.steps)
    q, x, seconds = _to_event(
        found, f, side, found.first, found.initial.upper if side > 0 else found.initial.lower
    )
    rows = [np.append(x, seconds)]
    for _ in range(_SETTLING):
        start = x = x * (1 + side * 100 * _PAD)
        for _ in range(per_cycle):
            q, x, seconds = _to_event(found, f, side, q, x)
            rows.append(np.append(x, seconds))
        if not (x / cycle.rates).max() < VAST:
            break
        if (side * (x - start) <= 0).all() and np.isclose(
            x, start, 1e-4, found.rounding.tick * cycle.rates
        ).all():
            table = side * np.array(rows)
            for n in range(len(rows) - per_cycle - 1, -1, -1):
                table[n] = np.maximum(table[n], table[n + per_cycle])
            return _Bound(side * table[:, :-1], side * table[:, -1], per_cycle)
    raise NoGuarantee("the queues need not settle even without an attack")


def _attacked(cycle: Cycle, push: Floats, slower: int, size: float) -> Floats | None:
    """Drifts that bound, from below if `slower` is 1 and else from above, each mode's duration and what it
    adds to each queue, for any jitter and any offset from `size` on. None if there are none.

    Queue i gains at least r times what queue k loses if f_i + r f_k >= 0 throughout. The best r is a linear
    fractional program over the jitter, which Dinkelbach's iteration solves."""
    found = np.empty_like(cycle.f)
    for q, k in enumerate(cycle.k):
        f, S = cycle.f[q] + size * push[q], cycle.spread[q]
        drain = slower * np.abs(S[:, k]).sum() - f[k]
        if drain <= 0:
            return None
        z = np.tile(-slower * np.sign(S[:, [k]]), len(f))
        for _ in range(len(S) + 2):
            if ((rates := -f[k] - S[:, k] @ z) <= 0).any():
                return None
            ratio = (f + (S * z).sum(axis=0)) / rates
            mixed = S + np.outer(S[:, k], ratio)
            if np.array_equal(z, z := -slower * np.sign(mixed)):
                break
        least = slower * (f + ratio * f[k]) - np.abs(mixed).sum(axis=0)
        onward, terms = slower * (push[q] + ratio * push[q, k]), np.abs(f) + np.abs(S).sum(axis=0)
        margins = (least, onward, np.where(np.arange(len(f)) == k, 0.0, ratio * drain))
        sizes = (terms + np.abs(ratio) * terms[k], np.abs(push[q]), terms)
        if (np.array(margins) < -1e-12 * np.array(sizes)).any():
            return None
        found[q] = ratio * drain
    return found


class _Deadlines:
    """The attacked plant against the detector's windows, from a sample at `time` or later on."""

    def __init__(self, model: Model, found: Design, push: Floats, time: float) -> None:
        self._found, cycle = found, found.cycle
        draining = push[np.arange(len(push)), cycle.k]
        self._push, self._slower = push, 1 if draining.max() > 0 else -1
        attack_free = _attacked(cycle, push, self._slower, 0.0)
        if not draining.any() or (self._slower * draining).min() < 0 or attack_free is None:
            raise NoGuarantee("the offset neither slows the whole cycle down nor speeds all of it up")
        self._longest = _bound(found, cycle.f_high, 1)
        self._windows = self._longest if self._slower > 0 else _bound(found, cycle.f_low, -1)
        self._before = _bound(found, attack_free, -self._slower)
        self._period = max(model.intervals or [model.period])
        self._slip = 3 * max(found.rounding.resolution, _LAG * found.rounding.tick) + 1e-14 * time
        self._hidden = 2 * min(2 * float(model.stamp_noise.bound[0]), self._period) + self._slip
        self._begun = (
            np.roll(np.flatnonzero(cycle.observable), -int(cycle.observable[: found.first].sum())) + 1
        )
        self._next = 0
        """No event before this one can still be to come."""
        while (
            self._next < _SETTLING and (time := time - self._wait(self._next)) > self._hidden + self._period
        ):
            self._next += 1
        rates = cycle.f_low[np.arange(len(push)), cycle.k]
        self._scale = float((np.abs(rates[draining != 0] / draining[draining != 0])).min())

    def _wait(self, n: int) -> float:
        return float(self._longest.seconds[self._longest.at(n)]) + self._slip

    def deadline(self, size: float, budget: float) -> float:
        """The seconds within which any offset from `size` on raises an alarm; inf if not within `budget`."""
        cycle, slower, latest = self._found.cycle, self._slower, 0.0
        if (f := _attacked(cycle, self._push, slower, size)) is None:
            return np.inf
        for first in range(self._next, self._next + len(self._begun)):
            q, x = (
                self._begun[first % len(self._begun)] % len(cycle.k),
                self._before.states[self._before.at(first)],
            )
            n, waited, lead = first, self._wait(first) + self._period, 0.0
            while lead <= self._hidden:
                n += 1
                q, x, seconds = _to_event(self._found, f, -slower, q, x)
                lead = (
                    max(lead, 0.0)
                    + slower * (seconds - self._windows.seconds[self._windows.at(n)])
                    - self._slip
                )
                waited += self._wait(n)
                if waited > budget or n - first > MOST_CYCLES * len(self._begun):
                    return np.inf
            latest = max(latest, waited)
        return latest

    def least(self, budget: float) -> tuple[float, float] | None:
        """A small size with a deadline within `budget`, and that deadline. The search proves nothing; what
        it returns has passed `deadline`."""
        shares = (0.25, 0.5, 0.7, 0.8, 0.9, 0.99, 10.0, 1e3)
        high = next(
            (s * self._scale for s in shares if self.deadline(s * self._scale, budget) < np.inf), None
        )
        if high is None:
            return None
        low = 0.0
        while high - low > 1e-4 * high and high > 1e-12 * self._scale:
            middle = (low + high) / 2
            low, high = (low, middle) if self.deadline(middle, budget) < np.inf else (middle, high)
        return high, self.deadline(high, budget)


def _rounded_up(seconds: float) -> float:
    """To whole seconds, or to two digits if that is finer."""
    step = min(10.0 ** (math.floor(math.log10(seconds)) - 1), 1.0)
    return math.ceil(seconds / step) * step


@per_model
def guarantee(model: Model, found: Design, offset: Offset) -> Guarantee:
    """It takes the time that the attack leaves. A ramp, or a slow rise, gets half of it to build up."""
    if not offset.actuators:
        raise NoGuarantee("it reads no sensor, so a falsified one is invisible to it")
    if found.first < 0 or not found.initial.bounded:
        raise NoGuarantee("the model does not give the first mode and a bound on the queues then")
    period = max(model.intervals or [model.period])
    available = max(offset.lasts - (offset.latest - offset.earliest), offset.lasts / 2) - 3 * period
    after = min(offset.rise, max(available, period) / 2)
    deadlines = _Deadlines(model, found, found.cycle.B @ offset.on_actuators(model), offset.earliest + after)
    if (best := deadlines.least(available - after)) is None:
        raise NoGuarantee("the attack or the run is over before the events must have left their windows")
    share, within = offset.profile(after), best[1]
    details = tuple(
        f"within {_rounded_up(after + wait):.12g} s: above {size / share * _UP:.3g} {offset.unit}".strip()
        for size, wait in filter(None, (deadlines.least(within / 2), deadlines.least(within / 4)))
    )
    by = f"within {_rounded_up(after + within):.12g} s of the first falsified sample"
    assumptions = ("the queues start within the model's initial box",)
    return Guarantee(float(best[0] / share), (Promise(after=after, within=within),), by, assumptions, details)
