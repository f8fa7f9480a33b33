"""All that a search may choose in a pair of runs, as one vector of numbers from -1 to 1."""

from typing import NamedTuple

import numpy as np

from testbed.jit import Floats, Ints
from testbed.limits.pilot import Pilot, Timing
from testbed.limits.problem import SLIVER, Problem
from testbed.limits.steered import DIRECT, DISTURBANCES, MODE, PARAMETERS, PROCESS, SENSORS, STAMPS, START
from testbed.model import Box
from testbed.model.claims import claimed_invariants

_FAR = 1e3
"""How far a range without an end is searched, in natural scales."""


class _Part(NamedTuple):
    """The dials of one choice in one of the two runs: for each piece of its draws, one for each of `signals`.
    A value is `center` plus `radius` times its dial."""

    name: str
    attacked: bool
    dials: slice
    signals: Ints
    center: Floats
    radius: Floats
    pieces: int
    draws: int


class Dials:
    """What is drawn again and again is held constant in `pieces` stretches of time.

    size      how many there are
    steady    how many of them are chosen once per run, such as a start or a parameter
    own       (size,): the setting of the pilot run
    """

    def __init__(self, problem: Problem, pilot: Pilot, samples: int, pieces: int, held: float | None) -> None:
        """`held` is the range of the process noise, in bounds, if it must make up for a holding feedback."""
        self._problem, self._pilot, self._parts = problem, pilot, list[_Part]()
        self.size = self.steady = 0
        model, run, scales = problem.model, pilot.run, problem.scales
        intervals = Box([p.low for p in model.parameters], [p.high for p in model.parameters])
        self._direct = (not problem.as_configured, True)
        for attacked, direct in zip((True, False), self._direct, strict=True):
            if direct:
                self._add_box(START, attacked, model.initial, scales.states, pilot.states)
                self._add_box(PARAMETERS, attacked, intervals, intervals.radius, pilot.generic)
                rain = (model.disturbance_range, scales.disturbances, pilot.disturbances)
                self._add_box(DISTURBANCES, attacked, *rain, min(pieces, samples), samples)
            for name, stream in run.streams.items():
                once = name in run.at_outset and stream.draws == 1
                if name in (SENSORS, STAMPS) or stream.bound is None or (once and direct and pilot.generic):
                    continue
                draws = 1 if once else stream.draws + 2
                draws = samples if name == PROCESS else draws
                reach = held if held and name == PROCESS else 1 - SLIVER
                radius = np.where(stream.bound > 0, reach, 0.0)
                self._add(name, attacked, np.zeros(len(radius)), radius, min(pieces, draws), draws)
        self.own = np.zeros(self.size)
        for part in self._parts:
            if part.name == START:
                away = (run.states[0, 0] - part.center)[part.signals] / part.radius[part.signals]
                self.own[part.dials] = np.clip(away, -1, 1)
        self._invariants = claimed_invariants(model)

    def alike(self, rng: np.random.Generator, noise: float | None = None) -> Floats:
        """A setting that is the same in both runs, with each noise held at a corner. Given `noise`, that is
        its share in all signals, and all else is as in the pilot run."""
        z, drawn = self.own.copy(), dict[str, Floats]()
        for part in self._parts:
            count = len(part.signals)
            if part.draws == 1 and noise is not None:
                continue
            if part.name not in drawn:
                reach = 1.0 if part.name in DIRECT else 1 / max(part.radius.max(), 1.0)
                wide = np.clip(rng.uniform(-1.5, 1.5, count), -1, 1)
                corner = rng.choice([-1.0, 1.0], count) if noise is None else np.full(count, noise)
                anywhere = noise is None and (part.draws == 1 or part.name in DIRECT)
                drawn[part.name] = wide if anywhere else reach * corner
            if part.name not in DIRECT or self._direct[0]:
                z[part.dials] = np.tile(drawn[part.name], part.pieces)
        return z

    def nearest(self, choices: dict[str, Floats], timing: Timing) -> Floats:
        """The setting that comes nearest to the start and the process noise of one pair's `choices`."""
        z = self.own.copy()
        for part in self._parts:
            if part.name in (START, PROCESS) and part.name in choices:
                given, piece = choices[part.name][int(not part.attacked)], _piece_of_draw(part, timing)
                given = given[np.minimum(np.arange(part.draws), len(given) - 1)]
                dials = (given - part.center)[:, part.signals] / part.radius[part.signals]
                within = piece == np.arange(part.pieces)[:, None]
                means = within @ np.nan_to_num(dials) / np.maximum(within.sum(axis=1, keepdims=True), 1)
                z[part.dials] = np.clip(means.ravel(), -1, 1)
        return z

    def choices(self, z: Floats, modes: Ints, timings: list[Timing]) -> dict[str, Floats]:
        """For `Twins`, from the settings (pairs, size), the first modes (pairs, 2), and a timing for each of
        some equally large groups of pairs."""
        pairs, each, found = len(z), len(z) // len(timings), dict[str, Floats]()
        for part in self._parts:
            if part.name not in found:
                blank = np.nan if part.name in DIRECT else 0.0
                found[part.name] = np.full((2 * pairs, part.draws, len(part.center)), blank)
            side = found[part.name][:pairs] if part.attacked else found[part.name][pairs:]
            values = np.tile(part.center, (pairs, part.pieces, 1))
            dials = z[:, part.dials].reshape(pairs, part.pieces, -1)
            values[:, :, part.signals] += dials * part.radius[part.signals]
            for k, timing in enumerate(timings):
                group = slice(k * each, (k + 1) * each)
                side[group] = values[group, _piece_of_draw(part, timing)]
        for name in timings[0].draws:
            found[name] = np.concatenate([timing.draws[name] for timing in timings * 2]).repeat(each, axis=0)
        if len(self._problem.model.initial_modes) > 1 and self._pilot.generic:
            found[MODE] = self._modes(modes.T.ravel(), found.get(START))[:, None, None].astype(float)
        return found

    def _modes(self, wanted: Ints, start: Floats | None) -> Ints:
        """A start outside the invariant of its mode takes the first mode that it fits."""
        model, own = self._problem.model, self._pilot.run.states[0, 0]
        x = np.tile(own, (len(wanted), 1)) if start is None else np.where(np.isnan(start), own, start)[:, 0]
        firsts = np.array([model.mode_index(number) for number in model.initial_modes])
        fits = np.array([((box.lower <= x) & (x <= box.upper)).all(axis=1) for box in self._invariants])
        modes = np.where(fits[wanted, np.arange(len(x))], wanted, firsts[fits[firsts].argmax(axis=0)])
        if not self._direct[0]:
            modes[: len(x) // 2] = self._pilot.run.modes[0, 0]
        return modes

    def _add_box(
        self,
        name: str,
        attacked: bool,
        box: Box,
        scale: Floats,
        settable: np.ndarray | bool,
        pieces: int = 1,
        draws: int = 1,
    ) -> None:
        lower = np.where(np.isinf(box.lower), box.center - _FAR * scale, box.lower)
        upper = np.where(np.isinf(box.upper), box.center + _FAR * scale, box.upper)
        center = np.where(settable, (lower + upper) / 2, np.nan)
        radius = np.where(settable, (1 - SLIVER) * (upper - lower) / 2, 0.0)
        self._add(name, attacked, center, radius, pieces, draws)

    def _add(
        self, name: str, attacked: bool, center: Floats, radius: Floats, pieces: int, draws: int
    ) -> None:
        if count := len(signals := np.flatnonzero(radius)):
            dials = slice(self.size, self.size + pieces * count)
            self._parts.append(_Part(name, attacked, dials, signals, center, radius, pieces, draws))
            self.size, self.steady = dials.stop, self.steady + count * (draws == 1)


def _piece_of_draw(part: _Part, timing: Timing) -> Ints:
    """(draws,). Half of the pieces lie before the attack, and get shorter towards its start."""
    if part.pieces == part.draws:
        return np.arange(part.draws)
    last = len(timing.profile) - 1
    first, last = (np.array([timing.first, last]) * min(part.draws / max(last, 1), 1.0)).round().astype(int)
    if part.name == DISTURBANCES:
        last += 1
    after = min(last - first, part.pieces - min(first, (part.pieces + 1) // 2 - 1 or 1))
    before = min(first, part.pieces - after)
    back = np.sqrt(np.geomspace(1, first + 1, before + 1) * np.linspace(0, first, before + 1))[1:-1]
    edges = [*(first - back), first, *np.linspace(first, last, after + 1)[1:-1]]
    edges = [edge for edge in np.unique(np.round(edges)) if 0 < edge < last]
    return np.minimum(np.searchsorted(edges, np.arange(part.draws), "right"), part.pieces - 1)
