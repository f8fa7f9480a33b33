"""The smallest offset that is certain to raise an alarm in one window, for each sequence of modes.

The data are affine in the first state, the disturbances, the commands, the noise and the parameters' effects,
which all lie in a box, plus f times the offset's shape. The monitor stays silent only if some hypothesis is
consistent: a window of the diagnoser that has the same events. A direction h rejects a hypothesis once

    f (h.response - growth of its threshold) > the most that -h.residual can be + its highest threshold.

For the true window the first term on the right is its own threshold; a false one adds the gap between them.
A path is one sequence of modes and steps that the plant can take through a window.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from testbed.detectors.parity.diagnoser import Diagnoser
from testbed.detectors.parity.relations import Relations, stack
from testbed.detectors.parity.sizes import sizes
from testbed.detectors.parity.threshold import FLOOR, ROUNDING
from testbed.engine.contracts import NoGuarantee
from testbed.estimation.dynamics import with_inputs
from testbed.jit import Bools, Floats, Ints
from testbed.model import Box, Model
from testbed.sets.intervals import peak, support, weighted

MOST_PATHS, MOST_PAIRS = 5000, 200_000
_UNBOUNDED, _FROM_START = 1e5, 10.0
"""In the allowance for rounding, a signal without a bound counts as so many times its natural scale, plus so
many times its size at the start."""


class Paths(NamedTuple):
    """All that the plant can do within a window of one length.

    modes       (paths, samples): positions
    signatures  for each path, those of its steps
    tested      (paths, windows): which of the diagnoser's windows the monitor may test then
    """

    modes: Ints
    signatures: list[tuple[int, ...]]
    tested: Bools


class Shape(NamedTuple):
    """What a magnitude of 1 adds, at each vertex of a polytope that holds all timings.

    sensors    (vertices, samples * sensors)
    actuators  (vertices, steps, actuators)
    pushed     the first sample of the window whose state a falsified actuator may have moved
    """

    sensors: Floats
    actuators: Floats
    pushed: int


def paths_of(model: Model, diagnoser: Diagnoser, length: int) -> Paths:
    """A window shorter than the order begins at time 0."""
    moves, labels = diagnoser.steps.moves, diagnoser.labels
    firsts = [model.mode_index(number) for number in model.initial_modes]

    def onward(nodes: Bools, events: tuple[int, ...]) -> tuple[Bools, Bools]:
        arcs = nodes[diagnoser.source] & (diagnoser.label == labels[events])
        return np.bincount(diagnoser.target[arcs], minlength=len(nodes)) > 0, arcs

    # The nodes that the monitor can be in, without an alarm, while the plant is in each mode.
    nodes_in = np.zeros((len(moves), len(diagnoser.states)), dtype=bool)
    nodes_in[firsts, 0] = True
    pending = set(firsts) if length == diagnoser.order else set()
    if sum(map(len, moves)) > MOST_PATHS:
        raise _too_many()
    while pending:
        mode = pending.pop()
        for events, target in {(move.events, move.target) for move in moves[mode]}:
            if (new := onward(nodes_in[mode], events)[0] & ~nodes_in[target]).any():
                nodes_in[target] |= new
                pending.add(target)

    @cache
    def candidates(mode: int, shown: tuple[tuple[int, ...], ...]) -> Bools:
        nodes = nodes_in[mode]
        for events in shown:
            nodes, arcs = onward(nodes, events)
        return np.bincount(diagnoser.window[arcs], minlength=len(diagnoser.windows)) > 0

    found: list[tuple[tuple[int, ...], tuple[int, ...], tuple[tuple[int, ...], ...]]]
    found = [((int(mode),), (), ()) for mode in np.flatnonzero(nodes_in.any(axis=1))]
    for _ in range(length):
        found = [
            ((*modes, move.target), (*signatures, move.signature), (*shown, move.events))
            for modes, signatures, shown in found
            for move in sorted(moves[modes[-1]])
        ]
        if len(found) > MOST_PATHS:
            raise _too_many()
    tested = np.array([candidates(modes[0], shown) for modes, _, shown in found])
    if tested.sum() > MOST_PAIRS:
        raise _too_many()
    return Paths(np.array([each[0] for each in found]), [each[1] for each in found], tested)


def _too_many() -> NoGuarantee:
    return NoGuarantee("a window can have too many sequences of modes to compare; a lower order has fewer")


class Hypotheses:
    """The windows of one length, while the states keep to `states`. `peaks` is None unless the threshold is
    fixed."""

    def __init__(
        self, model: Model, diagnoser: Diagnoser, paths: Paths, states: Box, peaks: Floats | None
    ) -> None:
        self._model, self._diagnoser, self._peaks, self.paths = model, diagnoser, peaks, paths
        self._lower = np.array([np.maximum(mode.invariant.lower, states.lower) for mode in model.modes])
        self._upper = np.array([np.minimum(mode.invariant.upper, states.upper) for mode in model.modes])
        length, n, nu = paths.modes.shape[1] - 1, len(model.states), len(model.inputs)
        steps = {s: diagnoser.steps[s] for s in {s for path in paths.signatures for s in path}}
        stacks = {path: stack(model, [steps[s] for s in path]) for path in set(paths.signatures)}
        first = stacks[paths.signatures[0]]
        self._commands, self._noise = slice(first.known.start, first.known.stop - 1), first.noise
        known = np.eye(first.outputs.shape[1])[first.known]
        self._samples = len(first.outputs)
        self._data = np.array([np.vstack([stacks[path].outputs, known]) for path in paths.signatures])
        """(paths, data, columns of the stack), to which the sensors' noise is still to be added."""
        size = sizes(model)
        y = _UNBOUNDED * size.scales.sensors + _FROM_START * size.offsets
        u = _UNBOUNDED * size.scales.inputs + _FROM_START * np.abs(model.input_range.center)
        self._unbounded = np.array([*np.tile(y, length + 1), *np.tile(u, length), 1.0])

        @cache
        def effects(signature: int, mode: int) -> Floats:
            """The most that the parameters add to each state: in all, and per unit of each command."""
            box, found = with_inputs(model, self._lower[mode], self._upper[mode]), np.zeros((n, 1 + nu))
            for term in steps[signature].terms.values():
                found += np.column_stack([peak(term, *box), np.abs(term[:, -1 - nu : -1])])
            return found

        pairs = zip(paths.signatures, paths.modes.tolist(), strict=True)
        self._effects = np.array(
            [[effects(path[j], modes[j]) for j in range(length)] for path, modes in pairs]
        )

    def magnitudes(self, shape: Shape) -> tuple[Floats, Floats]:
        """(paths,) twice: against every hypothesis, and against the true window alone. Both are -inf for a
        path that the ranges rule out."""
        model, paths, count = self._model, self.paths, len(self.paths.modes)
        empty = np.flatnonzero((self._lower > self._upper).any(axis=1))
        possible: Bools = np.isin(paths.modes[:, : shape.pushed], empty).sum(axis=1) == 0
        lower, upper = self._box(shape.pushed > 0, possible)
        pushes = shape.actuators.reshape(len(shape.sensors), -1).T
        moved = np.zeros((count, self._data.shape[1], len(shape.sensors)))
        moved[:, : self._samples] = self._data[:, : self._samples, self._commands] @ pushes
        added = np.pad(shape.sensors.T, ((0, moved.shape[1] - self._samples), (0, 0)))
        # An uncertain coefficient of a falsified actuator is process noise that grows with f.
        added_noise = (self._effects[..., 1:] @ np.abs(shape.actuators).max(axis=0)[..., None]).reshape(
            count, -1
        )
        sensor_noise = np.zeros(moved.shape[1])
        sensor_noise[: self._samples] = np.tile(model.sensor_noise.bound, paths.modes.shape[1])
        extent = (np.abs(added) + np.abs(moved)).max(axis=2) + _each(
            np.abs(self._data[..., self._noise]), added_noise
        )
        size = peak(self._data, lower, upper) + sensor_noise
        signals = _Signals(
            self._data, lower, upper, sensor_noise, added + moved, added_noise, self._noise, size, extent
        )
        worst, alone = np.where(possible, 0.0, -np.inf), np.where(possible, 0.0, -np.inf)
        for window in np.flatnonzero(paths.tested[possible].any(axis=0)):
            these = np.flatnonzero(paths.tested[:, window] & possible)
            found = self._against(int(window), signals.of(these))
            worst[these] = np.maximum(worst[these], found)
            true = np.array([paths.signatures[path] == self._diagnoser.windows[window] for path in these])
            alone[these[true]] = found[true]
        return worst, alone

    def _box(self, known: bool, possible: Bools) -> tuple[Floats, Floats]:
        """(paths, columns of the stack). Unless the first state is `known` to be in its range, it is free."""
        model, first, length = self._model, self.paths.modes[:, 0], self.paths.modes.shape[1] - 1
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

    def _against(self, window: int, signals: "_Signals") -> Floats:
        """(paths,): the magnitude above which one of the directions rejects this window."""
        threshold = self._diagnoser.threshold(window)
        relations = threshold.relations
        if not len(relations):
            return np.full(len(signals.data), np.inf)
        readings = peak(relations.regressors @ signals.data, signals.lower, signals.upper)
        readings += np.abs(relations.regressors) @ signals.sensor_noise
        terms = np.abs(relations.residual).T
        size, extent = np.where(np.isfinite(signals.size), signals.size, self._unbounded), signals.extent
        if self._peaks is None:
            rising = np.abs(relations.regressors @ signals.shift).max(axis=2) + signals.noise_effect(
                relations.regressors
            )
        else:  # It keeps its highest value, which an earlier sample of any path may have given it.
            readings, size, extent = (part.max(axis=0, keepdims=True) for part in (readings, size, extent))
            rising = extent @ np.abs(relations.regressors).T
        radii = relations.noise + _radii(relations, readings, relations.error)
        growth = _radii(relations, rising, 0.0)
        H = np.eye(len(relations))
        if self._peaks is None:
            sample, sensor = np.divmod(relations.predicted, len(self._model.sensors))
            order = np.lexsort((np.argsort(sizes(self._model).preferred)[sensor], sample))
            H = np.vstack([H, *_matched(relations, radii, signals, order)])
        H = np.vstack([H, -H])
        rows, reach, safety = H @ relations.residual, np.abs(H @ relations.directions), 1 + 4 * ROUNDING
        rounding = (2 * ROUNDING * size @ terms + FLOOR * relations.least) @ np.abs(H).T
        rounding += 2 * ROUNDING * _finite(_each(np.abs(relations.directions), radii)) @ np.abs(H).T
        weights = rows @ signals.data
        weights[
            np.abs(weights) <= ROUNDING * (np.abs(rows) @ np.abs(signals.data)) * signals.open[:, None]
        ] = 0.0
        gap = support(-weights, signals.lower, signals.upper) + np.abs(rows) @ signals.sensor_noise + rounding
        gain = (
            (rows @ signals.shift).min(axis=2)
            - signals.noise_effect(rows)
            - 2 * ROUNDING * extent @ terms @ np.abs(H).T
        )
        found = _above(gap + safety * _each(reach, radii), gain - safety * _each(reach, growth))
        if self._peaks is not None:
            found = np.maximum(found, _above(gap + safety * np.tile(threshold.highest(self._peaks), 2), gain))
        return found.min(axis=1)


class _Signals(NamedTuple):
    """Of some paths. Their data are `data` times a point between `lower` and `upper`, plus `sensor_noise`,
    plus f times: a mean of the vertices `shift`, and process noise up to `added_noise` in the columns
    `noise`. So each datum is at most size + f extent."""

    data: Floats
    lower: Floats
    upper: Floats
    sensor_noise: Floats
    shift: Floats
    added_noise: Floats
    noise: slice
    size: Floats
    extent: Floats

    def of(self, paths: Ints) -> "_Signals":
        names = ("data", "lower", "upper", "shift", "added_noise", "size", "extent")
        return self._replace(**{name: getattr(self, name)[paths] for name in names})

    @property
    def open(self) -> Bools:
        """The columns without a bound. Only an exact relation removes them, but for its rounding."""
        return np.isinf(self.upper - self.lower)

    def noise_effect(self, rows: Floats) -> Floats:
        return _each(np.abs(rows @ self.data[..., self.noise]), self.added_noise)


def _each(matrix: Floats, vectors: Floats) -> Floats:
    """A matrix, or one per path, times each path's vector. No entry is negative, and any may be infinite."""
    return weighted(matrix, vectors[:, None, :]).sum(axis=-1)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _radii(relations: Relations, readings: Floats, error: Floats | float) -> Floats:
    """(paths, sources): what such regressors add to the threshold, as if no two shared a parameter."""
    regressors = error + readings + _each(relations.spread, readings)
    return _each(np.eye(len(relations.noise))[relations.source].T, regressors)


def _matched(relations: Relations, radii: Floats, signals: _Signals, order: Ints) -> Iterator[Floats]:
    """Directions across the zonotope, which its bounding box misses. Any is sound; these whiten it, and match
    the response. The whitening takes the residuals in `order`."""
    G = relations.directions * _finite(radii).max(axis=0)
    covariance = G @ G.T
    covariance += np.diag(1e-6 * covariance.diagonal() + (FLOOR * relations.least) ** 2)
    widths = np.sqrt(covariance.diagonal())
    factor = np.linalg.cholesky((covariance / np.outer(widths, widths))[np.ix_(order, order)])
    white = np.linalg.inv(factor)[:, np.argsort(order)] / widths
    for row in (*white, white.T @ white @ relations.residual @ signals.shift.mean(axis=(0, 2))):
        if np.count_nonzero(row) > 1:
            yield row


def _above(needed: Floats, gain: Floats) -> Floats:
    """The least m for which f gain > needed whenever f > m."""
    needed, gain = np.broadcast_arrays(needed, gain)
    ratio = np.divide(np.maximum(needed, 0.0), gain, out=np.full(gain.shape, np.inf), where=gain > 0)
    return np.where((needed < 0) & (gain == 0), 0.0, ratio)
