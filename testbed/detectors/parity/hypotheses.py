"""The offset above which one window of samples must raise an alarm, for each way that the plant can take.

The data are affine in the first state, the disturbances, the commands, the noise and the parameters' effects,
which all lie in a box, plus f times the offset's shape. The monitor stays silent only if some rival, a window
of the diagnoser that has the same events, is consistent. A direction h refutes a rival once

    f (h.response - growth of its threshold) > the most that -h.residual can be + its highest threshold.

For the true window the first term on the right is its own threshold; a rival adds the gap between the two.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from testbed.detectors.parity.diagnoser import Diagnoser
from testbed.detectors.parity.relations import Relations, stack
from testbed.detectors.parity.sizes import sizes
from testbed.detectors.parity.threshold import FLOOR, ROUNDING
from testbed.engine.contracts.guarantee import NoGuarantee
from testbed.estimation.dynamics import with_inputs
from testbed.jit import Bools, Floats, Ints
from testbed.model import Box, Model
from testbed.sets.intervals import peak, support, weighted

MOST_WAYS, MOST_PAIRS = 5000, 200_000
_UNBOUNDED, _ASTRAY = 1e5, 10.0
"""In the allowance for rounding, a signal without a bound counts as so many times its natural scale, plus so
many times its size at the start."""


class Ways(NamedTuple):
    """All that the plant can do within a window of one length.

    modes       (ways, samples): positions
    signatures  for each way, those of its steps
    rivals      (ways, windows): which of the diagnoser's windows the monitor may test then
    """

    modes: Ints
    signatures: list[tuple[int, ...]]
    rivals: Bools


class Shape(NamedTuple):
    """What a magnitude of 1 adds, at each vertex of a polytope that holds all timings.

    sensors    (vertices, samples * sensors)
    actuators  (vertices, steps, actuators)
    pushed     the first sample of the window whose state a falsified actuator may have moved
    """

    sensors: Floats
    actuators: Floats
    pushed: int


def ways_of(model: Model, diagnoser: Diagnoser, length: int) -> Ways:
    """A window shorter than the order begins at time 0."""
    moves, labels = diagnoser.steps.moves, diagnoser.labels
    firsts = [model.mode_index(number) for number in model.initial_modes]

    def onward(nodes: Bools, events: tuple[int, ...]) -> tuple[Bools, Bools]:
        arcs = nodes[diagnoser.source] & (diagnoser.label == labels[events])
        return np.bincount(diagnoser.target[arcs], minlength=len(nodes)) > 0, arcs

    # The nodes that the monitor can be in, without an alarm, while the plant is in each mode.
    company = np.zeros((len(moves), len(diagnoser.states)), dtype=bool)
    company[firsts, 0] = True
    pending = set(firsts) if length == diagnoser.order else set()
    if sum(map(len, moves)) > MOST_WAYS:
        raise _too_many()
    while pending:
        mode = pending.pop()
        for events, target in {(move.events, move.target) for move in moves[mode]}:
            if (new := onward(company[mode], events)[0] & ~company[target]).any():
                company[target] |= new
                pending.add(target)

    @cache
    def rivals(mode: int, shown: tuple[tuple[int, ...], ...]) -> Bools:
        nodes = company[mode]
        for events in shown:
            nodes, arcs = onward(nodes, events)
        return np.bincount(diagnoser.window[arcs], minlength=len(diagnoser.windows)) > 0

    paths: list[tuple[tuple[int, ...], tuple[int, ...], tuple[tuple[int, ...], ...]]]
    paths = [((int(mode),), (), ()) for mode in np.flatnonzero(company.any(axis=1))]
    for _ in range(length):
        paths = [
            ((*modes, move.target), (*signatures, move.signature), (*shown, move.events))
            for modes, signatures, shown in paths
            for move in sorted(moves[modes[-1]])
        ]
        if len(paths) > MOST_WAYS:
            raise _too_many()
    tested = np.array([rivals(modes[0], shown) for modes, _, shown in paths])
    if tested.sum() > MOST_PAIRS:
        raise _too_many()
    return Ways(np.array([path[0] for path in paths]), [path[1] for path in paths], tested)


def _too_many() -> NoGuarantee:
    return NoGuarantee("a window can have too many sequences of modes to compare; a lower order has fewer")


class Contest:
    """The windows of one length, while the states keep to `states`. `peaks` is None unless the threshold is
    fixed."""

    def __init__(
        self, model: Model, diagnoser: Diagnoser, ways: Ways, states: Box, peaks: Floats | None
    ) -> None:
        self._model, self._diagnoser, self._peaks, self.ways = model, diagnoser, peaks, ways
        self._lower = np.array([np.maximum(mode.invariant.lower, states.lower) for mode in model.modes])
        self._upper = np.array([np.minimum(mode.invariant.upper, states.upper) for mode in model.modes])
        length, n, nu = ways.modes.shape[1] - 1, len(model.states), len(model.inputs)
        steps = {s: diagnoser.steps[s] for s in {s for way in ways.signatures for s in way}}
        stacks = {way: stack(model, [steps[s] for s in way]) for way in set(ways.signatures)}
        first = stacks[ways.signatures[0]]
        self._commands, self._noise = slice(first.known.start, first.known.stop - 1), first.noise
        known = np.eye(first.outputs.shape[1])[first.known]
        self._samples = len(first.outputs)
        self._data = np.array([np.vstack([stacks[way].outputs, known]) for way in ways.signatures])
        """(ways, data, columns of the stack), to which the sensors' noise is still to be added."""
        size = sizes(model)
        y = _UNBOUNDED * size.scales.sensors + _ASTRAY * size.offsets
        u = _UNBOUNDED * size.scales.inputs + _ASTRAY * np.abs(model.input_range.center)
        self._unbounded = np.array([*np.tile(y, length + 1), *np.tile(u, length), 1.0])

        @cache
        def effects(signature: int, mode: int) -> Floats:
            """The most that the parameters add to each state: in all, and per unit of each command."""
            box, found = with_inputs(model, self._lower[mode], self._upper[mode]), np.zeros((n, 1 + nu))
            for term in steps[signature].terms.values():
                found += np.column_stack([peak(term, *box), np.abs(term[:, -1 - nu : -1])])
            return found

        pairs = zip(ways.signatures, ways.modes.tolist(), strict=True)
        self._effects = np.array([[effects(way[j], modes[j]) for j in range(length)] for way, modes in pairs])

    def magnitudes(self, shape: Shape) -> tuple[Floats, Floats]:
        """(ways,) twice: against every rival, and against the true window alone. Both are -inf for a way
        that the ranges rule out."""
        model, ways, count = self._model, self.ways, len(self.ways.modes)
        empty = np.flatnonzero((self._lower > self._upper).any(axis=1))
        possible: Bools = np.isin(ways.modes[:, : shape.pushed], empty).sum(axis=1) == 0
        lower, upper = self._box(shape.pushed > 0, possible)
        pushes = shape.actuators.reshape(len(shape.sensors), -1).T
        moved = np.zeros((count, self._data.shape[1], len(shape.sensors)))
        moved[:, : self._samples] = self._data[:, : self._samples, self._commands] @ pushes
        added = np.pad(shape.sensors.T, ((0, moved.shape[1] - self._samples), (0, 0)))
        # An uncertain coefficient of a falsified actuator is process noise that grows with f.
        unsure = (self._effects[..., 1:] @ np.abs(shape.actuators).max(axis=0)[..., None]).reshape(count, -1)
        sensor_noise = np.zeros(moved.shape[1])
        sensor_noise[: self._samples] = np.tile(model.sensor_noise.bound, ways.modes.shape[1])
        extent = (np.abs(added) + np.abs(moved)).max(axis=2) + _each(
            np.abs(self._data[..., self._noise]), unsure
        )
        size = peak(self._data, lower, upper) + sensor_noise
        facts = _Facts(
            self._data, lower, upper, sensor_noise, added + moved, unsure, self._noise, size, extent
        )
        worst, alone = np.where(possible, 0.0, -np.inf), np.where(possible, 0.0, -np.inf)
        for window in np.flatnonzero(ways.rivals[possible].any(axis=0)):
            these = np.flatnonzero(ways.rivals[:, window] & possible)
            found = self._against(int(window), facts.of(these))
            worst[these] = np.maximum(worst[these], found)
            true = np.array([ways.signatures[way] == self._diagnoser.windows[window] for way in these])
            alone[these[true]] = found[true]
        return worst, alone

    def _box(self, known: bool, possible: Bools) -> tuple[Floats, Floats]:
        """(ways, columns of the stack). Unless the first state is `known` to be in its range, it is free."""
        model, first, length = self._model, self.ways.modes[:, 0], self.ways.modes.shape[1] - 1
        noise = (self._effects[..., 0] + model.process_noise.bound).reshape(len(first), -1)
        d, u, ends = model.disturbance_range, model.input_range, []
        for sign, x, d_end, u_end in (
            (-1, self._lower, d.lower, u.lower),
            (1, self._upper, d.upper, u.upper),
        ):
            inputs = np.tile([*np.tile(d_end, length + 1), *np.tile(u_end, length), 1.0], (len(first), 1))
            state = np.where(known, x[first], sign * np.inf)
            ends.append(np.where(possible[:, None], np.hstack([state, inputs, sign * noise]), 0.0))
        return ends[0], ends[1]

    def _against(self, window: int, facts: "_Facts") -> Floats:
        """(ways,): the magnitude above which one of the directions refutes this window."""
        threshold = self._diagnoser.threshold(window)
        relations = threshold.relations
        if not len(relations):
            return np.full(len(facts.data), np.inf)
        readings = peak(relations.loads @ facts.data, facts.lower, facts.upper)
        readings += np.abs(relations.loads) @ facts.sensor_noise
        terms = np.abs(relations.residual).T
        size, extent = np.where(np.isfinite(facts.size), facts.size, self._unbounded), facts.extent
        if self._peaks is None:
            rising = np.abs(relations.loads @ facts.shift).max(axis=2) + facts.blur(relations.loads)
        else:  # It keeps its highest value, which an earlier sample of any way may have given it.
            readings, size, extent = (part.max(axis=0, keepdims=True) for part in (readings, size, extent))
            rising = extent @ np.abs(relations.loads).T
        radii = relations.noise + _radii(relations, readings, relations.error)
        growth = _radii(relations, rising, 0.0)
        H = np.eye(len(relations))
        if self._peaks is None:
            sample, sensor = np.divmod(relations.predicted, len(self._model.sensors))
            turns = np.lexsort((np.argsort(sizes(self._model).preferred)[sensor], sample))
            H = np.vstack([H, *_matched(relations, radii, facts, turns)])
        H = np.vstack([H, -H])
        rows, reach, safety = H @ relations.residual, np.abs(H @ relations.directions), 1 + 4 * ROUNDING
        rounding = (2 * ROUNDING * size @ terms + FLOOR * relations.least) @ np.abs(H).T
        rounding += 2 * ROUNDING * _finite(_each(np.abs(relations.directions), radii)) @ np.abs(H).T
        weights = rows @ facts.data
        weights[np.abs(weights) <= ROUNDING * (np.abs(rows) @ np.abs(facts.data)) * facts.open[:, None]] = 0.0
        gap = support(-weights, facts.lower, facts.upper) + np.abs(rows) @ facts.sensor_noise + rounding
        gain = (
            (rows @ facts.shift).min(axis=2) - facts.blur(rows) - 2 * ROUNDING * extent @ terms @ np.abs(H).T
        )
        found = _above(gap + safety * _each(reach, radii), gain - safety * _each(reach, growth))
        if self._peaks is not None:
            found = np.maximum(found, _above(gap + safety * np.tile(threshold.highest(self._peaks), 2), gain))
        return found.min(axis=1)


class _Facts(NamedTuple):
    """Of some ways. Their data are `data` times a point between `lower` and `upper`, plus `sensor_noise`,
    plus f times: a mean of the vertices `shift`, and process noise up to `unsure` in the columns `noise`.
    So each datum is at most size + f extent."""

    data: Floats
    lower: Floats
    upper: Floats
    sensor_noise: Floats
    shift: Floats
    unsure: Floats
    noise: slice
    size: Floats
    extent: Floats

    def of(self, ways: Ints) -> "_Facts":
        names = ("data", "lower", "upper", "shift", "unsure", "size", "extent")
        return self._replace(**{name: getattr(self, name)[ways] for name in names})

    @property
    def open(self) -> Bools:
        """The columns without a bound. Only an exact relation removes them, but for its rounding."""
        return np.isinf(self.upper - self.lower)

    def blur(self, rows: Floats) -> Floats:
        return _each(np.abs(rows @ self.data[..., self.noise]), self.unsure)


def _each(matrix: Floats, vectors: Floats) -> Floats:
    """A matrix, or one per way, times each way's vector. Nothing is negative, and entries may be infinite."""
    return weighted(matrix, vectors[:, None, :]).sum(axis=-1)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _radii(relations: Relations, readings: Floats, error: Floats | float) -> Floats:
    """(ways, sources): what loads of this size add to the threshold, as if no two shared a parameter."""
    loads = error + readings + _each(relations.spread, readings)
    return _each(np.eye(len(relations.noise))[relations.source].T, loads)


def _matched(relations: Relations, radii: Floats, facts: _Facts, turns: Ints) -> Iterator[Floats]:
    """Directions across the zonotope, which its bounding box misses. Any is sound; these whiten it, and match
    the response. The whitening takes the residuals in `turns`."""
    G = relations.directions * _finite(radii).max(axis=0)
    covariance = G @ G.T
    covariance += np.diag(1e-6 * covariance.diagonal() + (FLOOR * relations.least) ** 2)
    widths = np.sqrt(covariance.diagonal())
    factor = np.linalg.cholesky((covariance / np.outer(widths, widths))[np.ix_(turns, turns)])
    white = np.linalg.inv(factor)[:, np.argsort(turns)] / widths
    for row in (*white, white.T @ white @ relations.residual @ facts.shift.mean(axis=(0, 2))):
        if np.count_nonzero(row) > 1:
            yield row


def _above(needed: Floats, gain: Floats) -> Floats:
    """The least m for which f gain > needed whenever f > m."""
    needed, gain = np.broadcast_arrays(needed, gain)
    ratio = np.divide(np.maximum(needed, 0.0), gain, out=np.full(gain.shape, np.inf), where=gain > 0)
    return np.where((needed < 0) & (gain == 0), 0.0, ratio)
