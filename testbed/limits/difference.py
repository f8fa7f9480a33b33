"""The largest offset b that an affine model can hide, as one sparse linear program.

Both runs get the same commands, so the difference d of their states obeys

    d(k+1) = A d(k) + G e(k) + b p(k) a         |e(k)| <= its widths, and |d(0)| <= the first box's
    |C d(k) + D e(k) + b p(k) s| <= 2 v

where e is the difference of their process noises and disturbances, and p is the attack's profile.

A long run is cut into blocks. Within one, e is a straight line in time, less a feedback that holds unstable
modes. That keeps the program small, and its solution is then a lower bound.

States that no sensor can feel are left out. The solver's word that b is unbounded is not taken, since it
drops small entries. That needs a ray: a difference that uses no finite bound, and so can be scaled at will.
"""

from collections.abc import Iterator
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from testbed.jit import Bools, Floats, Ints
from testbed.limits.holding import holding_gain
from testbed.limits.problem import ROUNDING, SLIVER, Problem
from testbed.limits.staircase import LARGE, Limits, Optimum, largest
from testbed.model import AffineFlow
from testbed.model.flows import Affine
from testbed.sets.matrices import exponential, paths

MOST_VALUES = 8000
"""Samples times states, up to which each sample has variables of its own."""
_FEWEST_SAMPLES = 200
_ROUNDS = 5
_CANCELLED, _VAST = 1e-12, 1e200


class Difference(NamedTuple):
    """The attacked run less the attack-free one, in the signals' units, with a row for each sample.

    whole      whether no larger magnitude is possible, which needs variables for each sample
    unbounded  whether it is a ray
    """

    magnitude: float
    states: Floats
    noise: Floats
    disturbances: Floats
    readings: Floats
    whole: bool
    unbounded: bool

    @property
    def start(self) -> Floats:
        return np.asarray(self.states[0])

    def at(self, magnitude: float) -> "Difference":
        """All of it, scaled to this magnitude."""
        x, w, d, y = (magnitude / self.magnitude * part for part in self[1:5])
        return Difference(magnitude, x, w, d, y, self.whole, self.unbounded)


class Program:
    """All in natural scales. `profile` and `sent` have a row for each sample up to the deadline, `start`
    (2, states) bounds d(0), and `swing` (disturbances,) bounds the difference of those."""

    def __init__(self, problem: Problem, flow: Affine, profile: Floats, start: Floats, swing: Floats) -> None:
        model, self._profile = problem.model, profile
        self._n, self._sent = len(model.states), problem.sent(len(profile))
        reach = paths(flow.A)
        felt = np.asarray(reach[model.C.any(axis=0)].any(axis=0))
        kept = reach & felt[:, None]
        steps = [(A * kept, G * kept) for A, G in map(partial(step, flow), model.intervals or [model.period])]
        self._y = y = 2 * problem.scales.sensors
        self._x = x = _state_scales(steps[0][0], model.C / y[:, None], len(profile), problem.scales.states)
        widths = np.concatenate([2 * model.process_noise.bound * felt, swing])
        self._free = np.flatnonzero(widths)
        natural = np.concatenate([problem.scales.states, problem.scales.disturbances])
        self._e = e = np.where(np.isfinite(widths), widths, natural)[self._free]
        self._A = np.array([A * x / x[:, None] for A, _ in steps])
        self._G = np.array([np.hstack([G, G @ flow.E])[:, self._free] * e / x[:, None] for _, G in steps])
        self._C = model.C * x / y[:, None]
        self._D = np.hstack([np.zeros_like(model.C), model.D])[:, self._free] * e / y[:, None]
        a, s = np.array([G @ flow.B @ problem.on_actuators / x for _, G in steps]), problem.on_sensors / y
        push = max(np.abs(a).max(), np.abs(s).max()) * np.abs(profile).max()
        self._shows = self._response(a, s, push)
        self._b = 1 / (self._shows or push or 1.0)
        self._a, self._s = a * self._b, s * self._b
        self._start, self._rests = np.where(felt, start / x, 0.0), problem.rests
        self._widths, self._bound = widths[self._free] / e, 2 * model.sensor_noise.bound / y
        self._gain, self._disturbances = np.zeros((len(e), self._n)), len(swing)

    def solve(self, equal_until: int | None = None) -> Difference | None:
        """With `equal_until`, the two runs are the same up to that sample. None if the solver fails."""
        if not self._shows:
            sizes = (self._n, self._n, self._disturbances, len(self._y))
            x, w, d, y = (np.zeros((len(self._profile), size)) for size in sizes)
            return Difference(LARGE * self._b, x, w, d, y, True, True)
        if (best := self._largest(equal_until)) is None or not best.unbounded:
            return best
        cone = copy(self)
        cone._start, cone._widths, cone._bound = (
            np.where(np.isinf(bound), bound, 0.0) for bound in (self._start, self._widths, self._bound)
        )
        if (ray := cone._largest(equal_until)) is not None and ray.unbounded:
            missed = np.abs(ray.readings / self._y * self._sent).max()
            if missed <= ROUNDING * LARGE:
                return ray
        return best._replace(whole=False, unbounded=False)

    def _response(self, a: Floats, s: Floats, enough: float) -> float:
        """The most that an offset of 1 moves a reading that counts, on its own; up to `enough`."""
        d, most = np.zeros(self._n), 0.0
        steps, readings = np.concatenate([self._A, a[:, :, None]], axis=2), np.column_stack([self._C, s])
        with np.errstate(all="ignore"):
            for k in range(int(np.argmax(self._profile != 0)), len(self._profile)):
                z = np.append(d, self._profile[k])
                most = max(most, np.abs(_product(readings, z)[self._sent[k]]).max(initial=0.0))
                if most >= enough or not np.abs(z).max() < _VAST:
                    return enough
                d = _product(steps[k % len(steps)], z)
        return most

    def _largest(self, equal_until: int | None) -> Difference | None:
        first, samples = equal_until or 0, len(self._profile)
        knots = _knots(first, self._profile, max(MOST_VALUES // self._n, _FEWEST_SAMPLES))
        long = np.flatnonzero(np.diff(knots) > 1).tolist()
        if long and (gain := holding_gain(self._A[0], self._G[0], samples)) is not None:
            self._gain = gain
        checked = {
            j: set(np.linspace(knots[j], knots[j + 1] - 1, self._n + 3).astype(int).tolist()) for j in long
        }
        start = self._start if equal_until is None else np.zeros_like(self._start)
        best = None
        for _ in range(_ROUNDS):
            with np.errstate(all="ignore"):
                if (solution := self._optimum(knots, checked, start)) is None:
                    break
                b, z, accurate, unbounded = solution
                d, e = self._path(knots, long, z, b)
                y = d @ self._C.T + e @ self._D.T + b * self._profile[:, None] * self._s
                used = np.maximum(_use(y * self._sent, self._bound), _use(e, self._widths))
            share = (1 - SLIVER) / max(used.max(), 1.0)
            if np.isfinite(used).all() and (best is None or share * b * self._b > best.magnitude):
                inputs = np.zeros((samples, self._n + self._disturbances))
                inputs[:, self._free] = share * e * self._e
                noise, rain = np.split(inputs, [self._n], axis=1)
                parts = (share * d * self._x, noise, rain, share * y * self._y)
                best = Difference(share * b * self._b, *parts, accurate and not long, unbounded)
            if not long or share > 0.995:
                break
            for j in long:
                checked[j].add(int(knots[j] + used[knots[j] : knots[j + 1]].argmax()))
        return best

    def _optimum(self, knots: Ints, checked: dict[int, set[int]], start: Floats) -> Optimum | None:
        """Block j has the variables z = (d, e, the change of e) at knots[j]. They are followed by b."""
        n, m, at = self._n, len(self._e), knots[:-1]
        blocks, phase, profile = np.arange(len(at)), at % len(self._A), self._profile[at, None, None]
        steps = np.concatenate(
            [self._A[phase], self._G[phase], np.zeros((len(at), n, m)), profile * self._a[phase, :, None]], 2
        )
        reading = np.hstack([self._C, self._D, np.zeros_like(self._D), self._s[:, None]])
        readings = np.tile(reading, (len(at), 1, 1))
        readings[:, :, -1:] *= profile
        short = ~np.isin(blocks, list(checked))
        groups = [
            Limits(blocks[short], readings[short], np.where(self._sent[at[short]], self._bound, np.inf))
        ]
        if self._rests and not at[0]:
            groups.append(
                Limits(blocks[:1], reading[None] * (np.arange(n + 2 * m + 1) < n + m), self._bound[None])
            )
        for j, samples in checked.items():
            for k, d, e in self._block(knots[j], knots[j + 1], np.eye(n + 2 * m + 1)):
                if k in samples:
                    y = self._C @ d + self._D @ e
                    y[:, -1] += self._profile[k] * self._s
                    bound = np.concatenate([np.where(self._sent[k], self._bound, np.inf), self._widths])
                    groups.append(Limits(blocks[j : j + 1], np.vstack([y, e])[None], bound[None]))
            steps[j] = d
        upper = np.full((len(at), n + 2 * m), np.inf)
        upper[short, n:] = np.concatenate([self._widths, np.zeros(m)])
        lower = -upper
        lower[0, :n], upper[0, :n] = start
        return largest(steps[:-1], groups, lower, upper)

    def _block(self, first: int, end: int, z: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """The sample, d and e along a block, and then d at its end. `z` has a row for each variable."""
        d, held, change, (b,) = np.split(z, np.cumsum([self._n, len(self._e), len(self._e)]))
        pushes = self._a[:, :, None] * b
        for k in range(first, end):
            e, phase = held + change * ((k - first) / (end - first)) - self._gain @ d, k % len(self._A)
            yield k, d, e
            d = self._A[phase] @ d + self._G[phase] @ e + self._profile[k] * pushes[phase]
        yield end, d, e

    def _path(self, knots: Ints, long: list[int], z: Floats, b: float) -> tuple[Floats, Floats]:
        n, m = self._n, len(self._e)
        path = np.zeros((len(self._profile), n + m))
        path[knots[:-1]] = z[:, : n + m]
        for j in long:
            for k, d, e in self._block(knots[j], knots[j + 1], np.append(z[j], b)[:, None]):
                if k < knots[j + 1]:
                    path[k, :n], path[k, n:] = d[:, 0], e[:, 0]
        return path[:, :n], path[:, n:]


def step(flow: Affine, seconds: float) -> tuple[Floats, Floats]:
    """What the state, and a constant term of the flow, add to the next state."""
    return exponential(flow.A, seconds) if isinstance(flow, AffineFlow) else (flow.A, np.eye(len(flow.A)))


def _state_scales(A: Floats, C: Floats, samples: int, otherwise: Floats) -> Floats:
    """How far each state must differ for that to show in a reading, now or later."""
    felt, growth = np.abs(C).max(axis=0), np.abs(np.linalg.eigvals(A)).max()
    rows = C
    for _ in range(min(len(A), samples)):
        rows = _product(rows, A / max(growth, 1.0))
        felt = np.maximum(felt, np.abs(rows).max(axis=0))
    for _ in range(int(np.log2(samples))):
        if (growth := growth**2) > 10:
            break
        A = _product(A, A)
        felt = np.maximum(felt, np.abs(_product(C, A)).max(axis=0))
    return np.divide(1, felt, out=otherwise.copy(), where=felt > 0)


def _product(left: Floats, right: Floats) -> Floats:
    product = left @ right
    return np.where(np.abs(product) > _CANCELLED * (np.abs(left) @ np.abs(right)), product, 0.0)


def _knots(first: int, profile: Floats, most: int) -> Ints:
    """The first sample of each block, and then the count of samples. Blocks are single samples around the
    run's start, the attack's start and the deadline, and grow with the distance from those."""
    samples = len(profile)
    if samples - first <= most:
        return np.arange(first, samples + 1)
    near = np.arange(most // 16)
    away = np.concatenate([near, np.geomspace(len(near), samples, 24).astype(int)])
    marks = np.array([first, np.argmax(profile != 0), samples])[:, None]
    return np.unique(np.clip(np.hstack([marks - away, marks + away]), first, samples))


def _use(values: Floats, bounds: Floats) -> Floats:
    """(samples,): the largest share of a bound."""
    noisy: Bools = bounds > 0
    return np.asarray((np.abs(values[:, noisy]) / bounds[noisy]).max(axis=1, initial=0.0))
