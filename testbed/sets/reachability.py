"""Validated reachability of an affine hybrid automaton with uncertain parameters, over one sample.

The boxes of `flowpipe` tell which modes can be visited, and roughly where. Inside them the dynamics are one
linear system plus a bounded remainder, which holds the products of parameter and state errors, the process
noise, and the difference between the visited modes. Its solution is the affine enclosure

    x+ in  S (x, p, 1) +- r

which moves a zonotope or a constrained zonotope without cutting its ties to the parameters p and to the past.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.jit import Bools, Floats, kernel
from testbed.sets.flowpipe import Jumps, flow, interval_fields, leap
from testbed.sets.intervals import HUGE, PAD, is_empty, margin
from testbed.sets.matrices import exponential_series

STEPS = 16
"""A sample has at least this many sub-steps h, and enough that |A| h <= 1 / STEPS."""
_NEARLY_WHOLE = 1e-4
"""A number of sub-steps that only rounding lifts above a whole one is not rounded up."""
_DEGREE = 12
"""Of the series of exp(A h), whose tail is then below 1e-25."""


class Unbounded(ArithmeticError):
    """No finite enclosure was found."""


class Successor(NamedTuple):
    """Some of the states at the next sample: x+ in S (x, p, 1) +- r, with D x+ and p in `bounds`."""

    mode: int
    switched: bool
    step: Floats
    """[S r]."""
    bounds: Floats


@dataclass(frozen=True)
class Reachability:
    directions: Floats
    """(directions, states): D, which begins with the identity."""
    flows: Floats
    """(modes, 1 + parameters, directions, directions + 1): [A c] for s = D x, then each parameter's term."""
    inputs: Floats
    """(modes, 1 + parameters, directions, inputs): B in the same way."""
    noise: Floats
    """(directions,): the bound of the process noise."""
    jumps: Jumps
    rate: float | None
    """A bound of the norm of A in any mode, in suitable units; None in discrete time."""

    @cached_property
    def weighed(self) -> list[int]:
        """The directions that a parameter multiplies."""
        terms = self.flows[:, 1:, : self.directions.shape[1], :-1]
        return list(map(int, np.flatnonzero(terms.any(axis=(0, 1, 2)))))

    def successors(self, mode: int, bounds: Floats, u: Floats, span: float) -> Iterator[Successor]:
        """Hybrid_Reach (23): all states that follow in `span` seconds from those in `mode` with D x and p in
        `bounds`. One successor has those that stay, and one for each mode those that switch."""
        size, n = self.directions.shape
        start, parameters = bounds[:, :size].copy(), bounds[:, size:].copy()
        flows, noise = self.flows, self.noise
        if np.count_nonzero(u):
            if not np.all(np.abs(u) < HUGE):
                raise Unbounded
            flows, terms = flows.copy(), self.inputs * u
            flows[..., -1] += terms.sum(axis=-1)
            weights = np.append(1.0, np.abs(parameters).max(axis=0))[:, None]
            noise = noise + PAD * (np.abs(terms).sum(axis=-1) * weights).sum(axis=(0, 1))
        fields = interval_fields(flows, parameters, noise)
        if self.rate is None:
            step = 0.0
            found, tubes, ends, moved = leap(self.jumps, fields, mode, start)
        else:
            for finer in (1, 4, 16):  # shorter sub-steps can rule out a cycle of resets within one
                steps = finer * max(math.ceil(STEPS * self.rate * span - _NEARLY_WHOLE), STEPS)
                step = span / steps
                found, tubes, ends, moved = flow(self.jumps, fields, mode, start, step, steps)
                if found:
                    break
        if not found:
            raise Unbounded
        system = (self.directions, flows, noise, mode, bounds, tubes, step)
        stay = len(ends) - 1
        reached = [place for place, low in enumerate(ends[:, 0, 0].tolist()) if low < math.inf]
        if stay in reached:
            reached.pop()
            enclosure = _enclose(*system, stay, np.zeros(size, bool))
            yield Successor(mode, False, enclosure, np.concatenate([ends[stay], parameters], axis=1))
        if reached:
            # A state that is reset is known by its box alone, and drives the others as a bounded input.
            reset = moved[:n].nonzero()[0]
            cut = np.zeros(size, bool)
            if self.rate is not None and len(reset):
                cut = np.count_nonzero(self.directions[:, reset], axis=1) > 0
            shared = _enclose(*system, 0, cut)
            for target in reached:
                enclosure = shared.copy()
                for i in reset:
                    low, high = ends[target, :, i]
                    enclosure[i] = 0.0
                    enclosure[i, -2:] = (low + high) / 2, (high - low) / 2 + PAD * (abs(low) + abs(high))
                yield Successor(target, True, enclosure, np.concatenate([ends[target], parameters], axis=1))


@kernel
def _enclose(
    directions: Floats,
    flows: Floats,
    noise: Floats,
    mode: int,
    bounds: Floats,
    tubes: Floats,
    step: float,
    first: int,
    cut: Bools,
) -> Floats:
    """[S r] for the paths through the locations from `first` on. The linear system is that of `mode` at
    the middle of the parameters, without the directions `cut`. A `step` of 0 is discrete time."""
    (size, n), count = directions.shape, flows.shape[1] - 1
    columns = n + count + 1
    nominal, largest = np.zeros((len(flows), n, size + 1)), np.ones(columns)
    for j in range(n + count):
        at = j if j < n else j - n + size
        largest[j] = max(-bounds[0, at], bounds[1, at])
    for q in range(len(flows)):
        for p in range(count + 1):
            weight = (bounds[0, size + p - 1] + bounds[1, size + p - 1]) / 2 if p else 1.0
            for i in range(n):
                for j in range(size + 1):
                    nominal[q, i, j] += weight * flows[q, p, i, j]
    A, S, before = np.zeros((n, n)), np.zeros((n, columns + 1)), np.empty((n, columns + 1))
    for i in range(n):
        S[i, i] = 1.0
        for k in range(size):
            for j in range(0 if cut[k] else n):
                A[i, j] += nominal[mode, i, k] * directions[k, j]
    # exp(A h), its integral, and the integral of exp(|A| t), which bounds the effect of any input
    if step:
        E, F = exponential_series(A, step, _DEGREE, 0)
        spread = exponential_series(np.abs(A), step, _DEGREE, 0)[1] * (1 + PAD)
    else:
        E, F, spread = A, np.eye(n), np.eye(n)
    drive, error, magnitude = np.zeros((n, columns)), np.empty(n), np.empty(n)
    slopes = np.empty((tubes.shape[1], count))
    for k in range(len(tubes)):
        _linearise(flows, nominal, noise, mode, bounds, tubes[k], first, cut, slopes, drive, error)
        for i in range(n):
            magnitude[i] = S[i, columns]
            for j in range(columns):
                magnitude[i] += abs(S[i, j]) * largest[j]
                error[i] += PAD * abs(drive[i, j]) * largest[j]
        before, S = S, before
        for i in range(n):
            r = margin(magnitude[i] if step else 0.0)
            for j in range(columns):
                S[i, j] = 0.0
            for m in range(n):
                own, driven = E[i, m], F[i, m]
                r += abs(own) * (before[m, columns] + PAD * magnitude[m]) + spread[i, m] * error[m]
                for j in range(columns):
                    S[i, j] += own * before[m, j] + driven * drive[m, j]
            S[i, columns] = r
    return S


@kernel
def _linearise(
    flows: Floats,
    nominal: Floats,
    noise: Floats,
    mode: int,
    bounds: Floats,
    tubes: Floats,
    first: int,
    cut: Bools,
    slopes: Floats,
    drive: Floats,
    error: Floats,
) -> None:
    """Set `drive` and `error` such that the dynamics lie in A x + drive (x, p, 1) +- error, in all tubes."""
    places, size, count = len(tubes), tubes.shape[2], flows.shape[1] - 1
    n = len(error)
    for i in range(n):
        visited = 0
        for place in range(first, places):
            tube, q = tubes[place], mode if place == places - 1 else place
            if is_empty(tube):
                continue
            for p in range(count):
                slope = flows[q, p + 1, i, size]
                for j in range(size):
                    slope += flows[q, p + 1, i, j] * (tube[0, j] + tube[1, j]) / 2
                slopes[place, p], drive[i, n + p] = (
                    slope,
                    common(drive[i, n + p], slope) if visited else slope,
                )
            visited += 1
        least, most = np.inf, -np.inf
        for place in range(first, places):
            tube, q = tubes[place], mode if place == places - 1 else place
            if is_empty(tube):
                continue
            # In each direction, what is left has its extremes at the tube's sides. The part of a parameter's
            # slope that `drive` lacks is counted with the first direction that it weighs.
            low, high = -noise[i], noise[i]
            for p in range(count):
                slopes[place, p] -= drive[i, n + p]
            for j in range(size + 1):
                at, half = 1.0, 0.0
                if j < size:
                    at, half = (tube[0, j] + tube[1, j]) / 2, (tube[1, j] - tube[0, j]) / 2
                linear = nominal[mode, i, j] if j < size and not cut[j] else 0.0
                left = right = 0.0
                magnitude = abs(flows[q, 0, i, j]) + abs(linear)
                for p in range(count):
                    weight, radius = flows[q, p + 1, i, j], (bounds[1, size + p] - bounds[0, size + p]) / 2
                    if weight != 0.0 or j == size:
                        left += radius * abs(slopes[place, p] - weight * half)
                        right += radius * abs(slopes[place, p] + weight * half)
                        magnitude += abs(weight) * max(-bounds[0, size + p], bounds[1, size + p])
                        slopes[place, p] = 0.0
                a, b = (nominal[q, i, j] - linear) * (at - half), (nominal[q, i, j] - linear) * (at + half)
                pad = margin(magnitude * (abs(at) + half))
                low, high = low + min(a - left, b - right) - pad, high + max(a + left, b + right) + pad
            least, most = min(least, low), max(most, high)
        drive[i, -1], error[i] = (least + most) / 2, (most - least) / 2 * (1 + PAD)
        for p in range(count):
            drive[i, -1] -= drive[i, n + p] * (bounds[0, size + p] + bounds[1, size + p]) / 2


@kernel
def common(a: float, b: float) -> float:
    """The part of two slopes that both have. Any more would count one uncertainty twice."""
    return max(min(a, b), min(max(a, b), 0.0))
