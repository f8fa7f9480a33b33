"""The linear model as its users see it."""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from testbed.estimation.enclosure.advance import Advance
from testbed.estimation.enclosure.design import design
from testbed.estimation.enclosure.follower import Follower
from testbed.estimation.enclosure.switching import most_switches
from testbed.estimation.enclosure.variants import claimed_states
from testbed.jit import Bools, Floats
from testbed.model import Box, Model
from testbed.model.cache import per_model
from testbed.sets.intervals import PAD, peak, weighted

_WORTH_A_CLAIM = 1.5
"""A term rests on the invariants only if it would be this many times larger without them."""
_COMPARED = 1000
"""Samples over which that is judged."""


class _Timing(NamedTuple):
    terms: Floats
    claimed: bool
    """Whether they rest on the invariants, and on the commands being all that the actuators get."""


class Enclosure:
    """With p = k % phases, the step from sample k to the next obeys

        x(k+1) = A[p] x(k) + known(k) + E[p] d(k) + G[p] eta(k),    |eta(k)| <= fixed + spread @ terms(k).

    An offset a(k) on the actuators adds B[p] a(k), and raises the terms as `pushed` says. A term can be inf,
    and a zero in `spread` then still gives zero. The equation itself holds up to rounding.

    A, B, E, G  (phases, states, ...), with one phase for each of `model.intervals`
    fixed       (g,)
    spread      (g, t)
    typical     (t,): finite sizes that the terms may be expected to have
    exact       whether there are no terms, and eta is just the process noise
    """

    def __init__(self, model: Model) -> None:
        self._design = found = design(model)
        ends = np.cumsum([len(model.states), len(model.disturbances), len(model.inputs), len(model.inputs)])
        _, E, _, B, _ = np.split(found.deviation.middle, ends, axis=1)
        gains = np.array([step.gain for step in found.steps])
        self.A, self.B, self.E = np.array([step.transition for step in found.steps]), gains @ B, gains @ E
        self.G, self.fixed, self.spread, self.typical = found.G, found.fixed, found.spread, found.typical
        self.exact = not len(self.typical) and not any(mode.flow._nonlinear for mode in model.modes)

    def terms(self, samples: int) -> Floats:
        """(samples, t): bounds for any commands in range, so also under any attack on the sensors."""
        return self._table.take(np.arange(samples), axis=0, mode="clip")

    def pushed(self, direction: Floats, profile: Floats, least: Floats | None = None) -> Floats:
        """(samples, t): what an offset on the actuators adds to the terms per unit of its magnitude, by the
        steps since its start.

        The offset is `direction` (inputs,) times a level between `least` and `profile`, both (samples,).
        `least` is zero by default. Give it where it is known, since the bound is then tighter.
        """
        direction, high = np.asarray(direction, dtype=float), np.asarray(profile, dtype=float)
        found, low = np.zeros((len(high), len(self.typical))), 0 * high if least is None else least
        if direction.any() and len(high):
            for advance, chosen in self._advances:
                found[:, np.flatnonzero(chosen)] = advance.pushed(direction, low, high)[:, chosen]
            channels = self._design.deviation.channels.shape[1]
            found[:, channels : channels + len(self._design.timed)] = np.inf if self._timing.claimed else 0.0
        return found

    @cached_property
    def relies(self) -> tuple[Literal["invariants", "ranges"], ...]:
        """The model's claims on which the terms rest."""
        model, n = self._design.model, len(self._design.model.states)
        ranges = [model.disturbance_range, model.input_range]
        limited = np.concatenate([np.isfinite(box.lower) | np.isfinite(box.upper) for box in ranges])
        used = [advance.used[n : n + len(limited)] for advance, _ in self._advances]
        if len(self._design.timed) or (self._advances and model.disturbances):
            used.append(limited)
        invariants = self._timing.claimed or any(advance.claims for advance, _ in self._advances)
        return ("invariants",) * invariants + ("ranges",) * any((each & limited).any() for each in used)  # type: ignore[return-value]

    def follower(self, runs: int) -> Follower:
        """Gives `known`, and smaller terms, for a batch of this many runs."""
        return Follower(self._design, self._table, runs)

    @cached_property
    def _table(self) -> Floats:
        """(steps, t), of which the last row holds for ever."""
        found = self._design
        samples = np.arange(max((len(advance.table) for advance, _ in self._advances), default=1))
        table = np.full((len(samples), len(self.typical)), np.inf)
        for advance, chosen in self._advances:
            table[:, np.flatnonzero(chosen)] = advance.table.take(samples, axis=0, mode="clip")[:, chosen]
        channels = found.deviation.channels.shape[1]
        table[:, channels : channels + len(found.timed)] = self._timing.terms
        return table

    @cached_property
    def _advances(self) -> list[tuple[Advance, Bools]]:
        """Each with the channels that it bounds."""
        model, variants, sums = (
            self._design.model,
            self._design.variants,
            self._design.deviation.sums(joined=True),
        )
        if not len(sums.channel):
            return []
        free = Advance(model, variants, sums, Box.everywhere(len(model.states)))
        claimed = Advance(model, variants, sums, claimed_states(model))
        better = np.zeros(free.table.shape[1], dtype=bool)
        if claimed.claims:
            without, within = (
                a.table.take(np.arange(_COMPARED), axis=0, mode="clip") for a in (free, claimed)
            )
            better |= (without > _WORTH_A_CLAIM * within).any(axis=0)
        return [(advance, chosen) for advance, chosen in ((free, ~better), (claimed, better)) if chosen.any()]

    @cached_property
    def _timing(self) -> _Timing:
        """Each switch's stamp can move a change of the known part by the stamps' noise."""
        model, timed = self._design.model, self._design.timed
        if not len(timed):
            return _Timing(np.zeros(0), False)
        drives, (switches, claimed) = self._design.deviation.drives[:, timed], most_switches(model)
        low, high = (np.append(side, 1.0) for side in (model.input_range.lower, model.input_range.upper))
        largest = peak(drives[:, None] - drives, low, high).max(axis=(0, 1))
        return _Timing(weighted(largest, switches * model.stamp_noise.bound * (1 + 10 * PAD)), claimed)


@per_model
def enclosure(model: Model) -> Enclosure:
    """Raises NotApplicable unless the dynamics are affine or in Lur'e form, and sensors and resets affine."""
    return Enclosure(model)
