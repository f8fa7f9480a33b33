"""One start of the search, and how it chooses the next setting to simulate."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from testbed.jit import Floats
from testbed.limits.pilot import Timing
from testbed.limits.search.step import Linear
from testbed.limits.steered import Choices

_HIGHEST = 1e6
"""Magnitudes beyond this many natural scales are not tried, unless the conditions feel them."""
_FELT, _FAR = 1e-6, 1e-2
"""The share of a condition's bound that the magnitude takes: from which it is felt, and up to which it is far
from any limit."""
_FAR_OFF = 2.0
"""A step that leaves more excess than this is taken back. Less is mended by the next step on its way."""
_GAIN = 2e-3
"""The least rise of the magnitude, as a share of it, that counts as progress."""


class Found(NamedTuple):
    """A pair that is real as far as the batch can tell."""

    magnitude: float
    attacked: Choices
    attack_free: Choices
    ceiling: bool


class Point(NamedTuple):
    """A simulated setting. `z` has the dials and then the magnitude. Where the two runs have an event in
    different samples, there is one of `ways` for meeting in each."""

    z: Floats
    excess: float
    ways: list[Linear]

    @property
    def merit(self) -> float:
        """About the magnitude that would be left without the excess."""
        return float(self.z[-1] / (1 + self.excess))

    @property
    def slope(self) -> float:
        """The steepest of the conditions, by the magnitude."""
        return float(np.abs(self.ways[0].slopes[:, -1]).max(initial=0.0))


@dataclass(eq=False)
class Climber:
    """It raises the magnitude, at first with `loose` conditions. Then it is `mending`, which only removes the
    excess, and at last it is `done`.

    trial  the setting to simulate next
    unit   the magnitude's natural scale
    """

    trial: Floats
    modes: tuple[int, int]
    timing: Timing
    unit: float
    loose: bool
    radius: float = 1.0
    point: Point | None = None
    best: Point | None = None
    mending: bool = False
    done: bool = False
    stalled: int = 0
    work: float = 0.0
    found: list[Found] = field(default_factory=list)

    @property
    def merit(self) -> float:
        return -1.0 if self.best is None else self.best.merit

    def at_ceiling(self, point: Point) -> bool:
        return bool(point.z[-1] >= (1 - _GAIN) * _HIGHEST * self.unit and point.slope * point.z[-1] < _FAR)

    def judge(self, point: Point | None) -> None:
        """Take the outcome of the trial, which is None if that had no deadline."""
        before = self.point
        if point is None or (before is not None and point.excess > max(before.excess, _FAR_OFF)):
            self.radius /= 3
            self.done = before is None or self.mending or self.radius < _GAIN
            return
        mended = before is not None and max(point.excess, 0.1) < before.excess / 2
        if point.merit > (1 + _GAIN) * self.merit or mended:
            self.radius, self.stalled = min(self.radius * (1.5 if point.excess < 0.3 else 1.0), 2.0), 0
        else:
            self.radius, self.stalled = self.radius / 2, self.stalled + 1
        self.point, self.done = point, self.mending and not point.excess
        if point.merit >= self.merit:
            self.best = point

    def plan(self, late: bool, lead: float) -> None:
        """Choose the next trial. If it is `late`, stop climbing. `lead` is the magnitude to beat."""
        assert self.point is not None and self.best is not None
        if not self.mending:
            if not (late or self.stalled > 2) and self._climb(self.point):
                return
            self.done |= self.best.z[-1] <= lead * (1 + _GAIN)
            if self.loose:  # the same setting once more, with the true conditions
                self.trial, self.radius = self.best.z, max(self.radius, 0.5)
                self.point, self.best, self.loose, self.stalled = None, None, False, 0
                return
            self.mending, self.point = True, self.best
            self.done |= not self.point.excess
        excess = self.point.excess
        for radius in () if self.done else np.unique(np.minimum(excess * 10.0 ** np.arange(4), 2.0)):
            if self._step(self.point, radius, 0.0) <= 0.01 * excess:
                break

    def _climb(self, point: Point) -> bool:
        """Returns whether there is anything to gain."""
        magnitude, unit = point.z[-1], self._unit_at(point)
        highest = _HIGHEST * (max(unit, self.unit) if point.slope * magnitude > _FELT else self.unit)
        rise = min(self.radius * (1e3 * unit * self.radius + 4 * magnitude), highest - magnitude)
        left = self._step(point, self.radius, max(rise, 0.0))
        return bool(abs(self.trial[-1] - magnitude) > _GAIN * unit or point.excess - left > 10 * _GAIN)

    def _step(self, point: Point, radius: float, rise: float) -> float:
        """Returns the excess that is expected to remain."""
        z, unit = point.z[:-1], self._unit_at(point)
        lower = np.append(np.maximum(-1 - z, -radius), -point.z[-1])
        upper = np.append(np.minimum(1 - z, radius), rise)
        self.work -= sum(way.work for way in point.ways)
        steps = [step for way in point.ways if (step := way.step(lower, upper, radius, unit))]
        self.work += sum(way.work for way in point.ways)
        if not steps:
            self.trial, self.done = point.z, True
            return 0.0
        step = min(steps, key=lambda step: step.cost)
        self.trial = point.z + np.clip(step.change, lower, upper)
        return step.excess

    def _unit_at(self, point: Point) -> float:
        return float(max(point.z[-1], 1 / point.slope if point.slope else self.unit))
