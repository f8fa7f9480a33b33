"""The smallest offset that is certain to raise an alarm. It bounds how far an attack-free observer's box can
reach, and finds the magnitude that empties it.

An observer's box reaches `above` the true state and `below` it. Either may be negative, and the box is empty
once their sum is. Both obey a recursion that is concave in the magnitude, so a magnitude that empties the box
proves it for all larger ones. The derivation is in docs/methods/interval_bank.md.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from testbed.detectors.deadlines import within_samples
from testbed.detectors.interval_bank.canonical import with_canonical
from testbed.detectors.interval_bank.system import System, system
from testbed.detectors.schedule import NEAR_BEST, Schedule, natural_magnitude, schedule
from testbed.engine.contracts import Guarantee, NoGuarantee, Offset
from testbed.jit import Floats
from testbed.model import Box, Model
from testbed.model.cache import per_model
from testbed.sets.intervals import STEP_PAD

_MOST_SAMPLES = 2000
_MAGNITUDES = np.geomspace(1e-12, 1e12, 97)
"""In natural magnitudes."""
_HEADROOM = "no state grows beyond 100 times its start, plus 10,000 first steps and a million times its noise"


@per_model
def guarantee(model: Model, offset: Offset, switching: bool, refine: bool) -> Guarantee:
    """With `switching`, for the observer that allows any switching; else for those of the initial modes."""
    if not (model.initial.bounded and model.input_range.bounded):
        raise NoGuarantee("the initial box or the range of the commands is unbounded")
    if any(transition.reset is not None for transition in model.transitions):
        raise NoGuarantee("a reset of the state can hide the offset")
    times = schedule(offset, model.period, _MOST_SAMPLES)
    with np.errstate(over="ignore", invalid="ignore"):  # a bound that overflows proves nothing
        plants = {len(plant.lift): plant for plant in (system(model, refine), with_canonical(model, refine))}
        proofs = [_Boxes(model, plant, offset, times, switching) for plant in plants.values()]
        best, boxes = min(((each.least(len(times.low)), each) for each in proofs), key=lambda pair: pair[0])
        if best == np.inf:
            raise NoGuarantee("the observers' boxes may follow an offset of any size on these signals")
        wait = int(boxes.emptied_at(np.array([NEAR_BEST * best]), len(times.low))[0])
        magnitude, at_once = boxes.least(wait + 1), boxes.least(1)
    details = (
        [f"above {at_once * 1.001:.4g} at the first attacked sample"] if wait and at_once < np.inf else []
    )
    return within_samples(model, magnitude, wait, (_HEADROOM,), *details)


class _Sizes(NamedTuple):
    """Bounds at one sample. Each is (2, states): a constant, and a factor on the magnitude."""

    distance: Floats
    """From the true state to any point of the predicted box."""
    state: Floats
    """Of the true state's distance from the origin of the spreads."""


class _Boxes:
    """Bounds on how far any of the observers' boxes can reach, for any true mode, parameters and noise."""

    def __init__(self, model: Model, plant: System, offset: Offset, times: Schedule, switching: bool) -> None:
        (linear, spread, G, G_spread, H, _, w, unit, origin), (M, W, v, _, _, sensor_unit, _), lift = plant
        (n, states), nz = lift.shape, M.shape[1]
        linear = linear.copy()
        linear[..., -1] += linear[..., :n] @ origin - origin
        true = [model.mode_index(number) for number in model.initial_modes]
        if model.transitions:
            true = list(range(len(linear)))
        watching = [len(model.modes)] if switching else true
        least, most = (linear - spread)[true + watching].min(0), (linear + spread)[true + watching].max(0)
        middle, radius = (least + most) / 2, (most - least) / 2
        commands = np.append(abs(model.input_range.center) + model.input_range.radius, 1.0)
        box = Box(*plant.initial(model))
        start = abs(box.center - origin) + box.radius
        pushed, shown = offset.on_actuators(model), W @ offset.on_sensors(model)

        sines = (abs(G) + G_spread).max(axis=0)
        first = np.concatenate([box.center - origin, np.zeros(nz - n), model.input_range.center, [1.0]])
        near = np.concatenate([box.radius, np.zeros(nz - n), model.input_range.radius, [0.0]])
        change = middle - np.eye(*middle.shape)
        steps = abs(change @ first) + abs(change) @ near + radius @ (abs(first) + near) + sines.sum(axis=1)
        x, links = slice(states), abs(middle) + radius
        largest = abs(lift) @ _largest((start + abs(origin))[x], steps[x], unit[x], links[x, x])
        summed = links @ np.concatenate([largest, np.zeros(nz - n), commands])
        self._A, self._A_spread, self._H, self._M = middle[:, :n], radius[:, :n], abs(H), M[:, :n]
        self._noise = 2 * (w + radius[:, nz:] @ commands) + G_spread[watching].max(axis=0).sum(axis=1)
        self._noise += 4 * STEP_PAD * (largest + summed + sines @ (1 + abs(H) @ largest))
        self._push, self._push_spread = middle[:, nz:-1] @ pushed, radius[:, nz:-1] @ abs(pushed)
        self._drive = w + links[:, nz:] @ commands + (abs(G) + G_spread)[true].max(axis=0).sum(axis=1)
        self._strip = abs(W) @ (2 * v + 8 * STEP_PAD * (sensor_unit + v + abs(model.C) @ largest[x]))
        self._shown, self._times, self._unit = shown, times, natural_magnitude(model, offset)

        # g phi' - g* phi is linear in either coefficient, so their extremes over the modes suffice.
        ends = (G - G_spread)[true].min(axis=0), (G + G_spread)[true].max(axis=0)
        pairs = list(product((G[watching].min(axis=0), G[watching].max(axis=0)), ends))
        self._apart = np.array([abs(g - h) for g, h in pairs])
        self._common = np.array([np.minimum(abs(g), abs(h)) * (g * h > 0) for g, h in pairs])

        # The strips that bound one state alone, in that state's unit.
        rows = np.flatnonzero(np.count_nonzero(self._M, axis=1) == 1)
        self._states = abs(self._M[rows]).argmax(axis=1)
        scales = self._M[rows, self._states]
        self._cap, self._shift = self._strip[rows] / abs(scales), shown[rows] / scales
        self._narrowest = np.full((2, n), np.inf)
        for state in set(self._states):  # of equally narrow strips, the one that the offset moves least
            own = np.flatnonzero(self._states == state)
            own = own[self._cap[own] <= self._cap[own].min() * (1 + 1e-9)]
            self._narrowest[:, state] = self._cap[own].max(), abs(self._shift[own]).min()

        self._onset = self._before(2 * box.radius, start)
        self._gaps = list(self._attacked())

    def least(self, samples: int) -> float:
        """The least magnitude for which the boxes are proved empty within so many samples, or inf."""
        grid = self._unit * _MAGNITUDES
        for _ in range(4):
            proved = np.flatnonzero(self.emptied_at(grid, samples) < samples)
            if not len(proved):
                return np.inf
            grid = np.linspace(grid[max(proved[0] - 1, 0)], grid[proved[0]], 48)
        return float(grid[-1]) * (1 + 1e-9)

    def emptied_at(self, magnitudes: Floats, samples: int) -> Floats:
        """For each magnitude, the attacked sample at which the boxes are empty, counted from 0, or inf."""
        n, b = len(self._A), magnitudes
        step, rows = _both_sides(self._A), _both_sides(self._M)
        capped, cap = np.concatenate([self._states, n + self._states]), np.tile(self._cap, 2)[:, None]
        strip, spread = np.tile(self._strip, 2)[:, None], np.tile(self._push_spread, 2)
        low, high = self._times.low[:samples], self._times.high[:samples]
        shift, shown, push = (_most(x, low, high) for x in (self._shift, -self._shown, -self._push))
        reach = np.outer(np.tile(self._onset.distance[0], 2), np.ones(len(b)))  # above, then below
        found = np.full(len(b), np.inf)
        for k, gap in enumerate(self._gaps[:samples]):
            missed = (rows @ reach + strip + shown[k][:, None] * b < 0).any(axis=0)
            np.minimum.at(reach, capped, cap + shift[k][:, None] * b)
            found[(missed | (reach[:n] + reach[n:] < 0).any(axis=0)) & (found > k)] = k
            reach = step @ reach + gap[0][:, None] + (gap[1] + push[k] + spread * high[k])[:, None] * b
        return found

    def _before(self, width: Floats, start: Floats) -> _Sizes:
        """The largest sizes at any sample that can be the first attacked one."""
        sizes = _Sizes(np.array([width, 0 * width]), np.array([start, 0 * start]))
        worst = np.zeros((2, 2, len(width)))
        for k in range(self._times.last + 1):
            following = self._step(sizes, 0.0)[0]
            settled = np.array_equal(following, sizes)
            if settled or k >= self._times.first:
                worst = np.maximum(worst, sizes)
            if settled:
                break
            sizes = following
        return _Sizes(*worst)

    def _attacked(self) -> Iterator[Floats]:
        sizes = self._onset
        for profile in self._times.high:
            sizes, gap = self._step(sizes, profile)
            yield np.tile(gap, 2)

    def _step(self, sizes: _Sizes, profile: float) -> tuple[_Sizes, Floats]:
        """The sizes one sample later, and the most that this step adds to A times a box's reach."""
        A, spread = abs(self._A).T, self._A_spread.T
        narrowed = self._narrowest[0] < np.inf
        distance = np.where(narrowed, self._narrowest, sizes.distance)
        distance[1, narrowed] *= profile
        arguments = distance @ self._H.T
        gap = (distance + 2 * sizes.state) @ spread
        gap[0] += self._noise + (self._apart + self._common * np.minimum(arguments[0], 2)).max(axis=0).sum(1)
        gap[1] += self._common.max(axis=0) @ (arguments[1] * (arguments[0] < 2))
        push = (abs(self._push) + self._push_spread) * profile
        state = sizes.state @ (A + spread) + [self._drive, push] if spread.any() else sizes.state
        return _Sizes(distance @ A + gap + [0 * push, push], state), gap


def _largest(start: Floats, steps: Floats, unit: Floats, A: Floats) -> Floats:
    """The size of each state up to which rounding is covered. A step counts for the states that it drives."""
    room, links = 1e4 * steps + 1e6 * unit, A * (1 - np.eye(len(A)))
    for _ in range(min(len(A) - 1, 4)):
        room = np.maximum(room, (links * room).max(axis=1))
    return 100 * start + room


def _both_sides(M: Floats) -> Floats:
    """Maps a box's reach above and below x to that of its image above and below M x."""
    plus, minus = np.maximum(M, 0), np.maximum(-M, 0)
    return np.block([[plus, minus], [minus, plus]])


def _most(weights: Floats, low: Floats, high: Floats) -> Floats:
    """(samples, 2 * weights): the most that each weight times the profile can be, then its negative."""
    both = np.concatenate([weights, -weights])
    return np.maximum(np.outer(low, both), np.outer(high, both))
