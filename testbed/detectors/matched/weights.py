"""The linear program that proposes a test's weights.

It finds the largest offset that noise within its bounds can imitate. The multipliers of its measurements are
the weights. `proof` then computes the test's limit from the weights alone, so nothing here can cause a false
alarm, and the program may simplify: in a long window it reads single samples only at some knots, and the mean
of those between. It also merges the noise between two knots into a few directions.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from testbed.detectors.matched.programs import Program
from testbed.detectors.matched.system import Shape, System
from testbed.jit import Floats, Ints

LADDER = np.unique(np.outer([2, 3], 2 ** np.arange(-1.0, 24)).astype(np.int64).ravel())
"""1, 2, 3, 4, 6, 8, 12, and so on."""
_EVERY_SAMPLE = 32
"""A window of up to so many samples is read whole."""
_EVEN_KNOTS = 8
_FREE = 1e7
"""A wider bound is no bound."""
_FINENESS = (6.3, 4.3, 3.1, 2.1, 1.1)


class Proposal(NamedTuple):
    frame: int
    end: int
    weights: Floats
    """(samples, sensors), up to the sample `end`."""
    magnitude: float


class _Gap(NamedTuple):
    """Equations for the samples between two knots: first the dynamics, then the mean of each sensor, as
    `left @ x(first) + right @ x(last) + sum of through[i] @ (what step i adds) = 0`. The noise acts in the
    `directions`, each from one of the `sources`."""

    left: Floats
    right: Floats
    through: Floats
    directions: Floats
    sources: Ints


class Proposer:
    """`ranks` orders the sensors, and `strides` has the mean number of samples between their packets."""

    def __init__(self, system: System, window: int, ranks: Ints, strides: Sequence[float]) -> None:
        self._system, self._window, self._strides = system, window, np.array(strides, float)
        self._preference, self._read = preference(ranks), np.flatnonzero(system.D.any(axis=0))
        self._averaged = np.flatnonzero((self._strides == 1) & ~system.D.any(axis=1))
        self._gaps: dict[tuple[int, int, int, bool], _Gap] = {}

    def __call__(
        self, shape: Shape, start: int, length: int, terms: Floats, *, anchored: bool = True
    ) -> Proposal | None:
        """The best test for an offset from the sample `start` on, by `length` samples later. Only an
        `anchored` one knows the initial box. None if an offset of any size can hide."""
        system, end, read = self._system, start + length, self._read
        position = 0 if anchored and end <= system.frames[0].until else len(system.frames) - 1
        frame, knots = system.frames[position], self._knots(start, end)
        (sensors, n), program = system.C.shape, Program()
        profile = np.concatenate([np.zeros(start), shape.profile(system.elapsed(start, length + 1))])
        pushes, shown = system.B @ np.array(shape.inputs), np.array(shape.sensors) / system.sensor_unit

        x, reading = program.columns(np.full((len(knots), n), np.inf)), program.rows(len(knots), sensors)
        age = (len(knots) - np.arange(len(knots))[:, None] + self._preference) / len(knots)
        noise, sent = (
            widened(system.noise, age),
            self._lags((end - knots[:, None]) / self._strides, self._strides) == end - knots[:, None],
        )
        d = program.columns(np.tile(_bound(system.radius[read]), (len(knots), 1)))
        program.put(reading, x, system.C)
        program.put(reading, program.columns(np.where(sent, noise, np.inf)), np.eye(sensors))
        program.put(reading, d, system.D[:, read])
        effect, means = [(reading.ravel(), np.outer(profile[knots], shown).ravel())], []

        if anchored:
            gap = self._gap(position, 0, int(knots[0]), inner=False)
            directions, bounds = self._noise(gap, 0, terms)
            free, box = np.full(frame.basis.shape[1], np.inf), _bound(system.start_radius)
            columns = np.append(x[0], program.columns(np.concatenate([free, box, bounds])))
            blocks = [-np.eye(n), frame.basis, *(frame.forward @ part for part in (gap.left, directions))]
            program.put(program.rows(n), columns, np.hstack(blocks))
        for i, (first, last) in enumerate(pairwise(knots.tolist())):
            gap = self._gap(position, first, last - first, inner=True)
            directions, bounds = self._noise(gap, first, terms)
            rows, G = program.rows(len(gap.left)), system.G[first % system.phases]
            averaged = self._averaged[: len(rows) - n]
            own = program.columns(np.append(bounds, widened(system.noise, age[i] + 1)[averaged]))
            blocks = [gap.left, gap.right, gap.through[0] @ G[:, read], directions, np.eye(len(rows))[:, n:]]
            program.put(rows, np.concatenate([x[i], x[i + 1], d[i], own]), np.hstack(blocks))
            if last > start:
                added = pushes[np.arange(first, last) % system.phases] * profile[first:last, None]
                effect.append((rows, np.einsum("kij,kj->i", gap.through, added)))
            if len(averaged):
                effect.append((rows[n:], profile[first + 1 : last].mean() * shown[averaged]))
                means.append((first, last, rows[n:]))
        if (found := program.largest(effect)) is None:
            return None
        weights = np.zeros((end + 1, sensors))
        weights[knots] = found.equalities[reading] * sent
        for first, last, rows in means:
            weights[first + 1 : last, self._averaged] = found.equalities[rows] / (last - first - 1)
        return Proposal(position, end, weights[knots[0] :], 2 * found.magnitude)

    @staticmethod
    def _lags(packets: Floats | Ints, stride: float | Floats) -> Floats:
        """The likeliest number of samples that so many packets span."""
        return np.floor(np.rint(packets) * stride + 0.5)

    def _knots(self, start: int, end: int) -> Ints:
        """Dense around the start and before the end, and evenly spread as well."""
        first = max(start - self._window, 0)
        if self._system.measures_disturbances:
            return np.arange(max(first, start - _EVERY_SAMPLE // 2), end + 1)
        found, exact = [np.array([first, start, end])], self._system.enclosure.exact
        ladder, parts = (LADDER, _EVEN_KNOTS) if exact else (LADDER[LADDER % 3 > 0], _EVEN_KNOTS // 2)
        for stride in np.unique(self._strides).tolist():
            before, length = int((end - first) / stride), int((end - start) / stride)
            if before < _EVERY_SAMPLE:
                lags = np.arange(before + 1)
            else:
                near = ladder[ladder <= length // parts]
                even = [np.linspace(a, b, parts + 1) for a, b in ((0, length), (length, before))]
                lags = np.concatenate([near, length - near, length + ladder, *even]).astype(np.int64)
            found.append(end - self._lags(lags[lags <= before], stride).astype(np.int64))
        return np.unique(np.concatenate(found))

    def _gap(self, frame: int, first: int, steps: int, inner: bool) -> _Gap:
        """Before the first knot, the gap is no `inner` one, and nothing in it is read."""
        system, n = self._system, len(self._system.start)
        if (key := (frame, first % system.phases, steps, inner)) not in self._gaps:
            split, C = system.frames[frame], system.C[self._averaged if inner and steps > 1 else []]
            weights = np.zeros((steps + 1, n + len(C), n))
            weights[1:-1, n:] = C / max(steps - 1, 1)
            weights[-1, :n] += split.forward
            weights[0, :n] -= split.backward
            left, through, right = split.expressed(first, weights)
            left[:n] += split.backward
            right[:n] -= split.forward
            generators = through @ system.G[np.arange(first, first + steps) % system.phases]
            generators[: int(inner), :, self._read] = 0.0
            merged = _merged(generators, system.radius + system.spread.sum(axis=1))
            self._gaps[key] = _Gap(left, right, through, *merged)
        return self._gaps[key]

    def _noise(self, gap: _Gap, first: int, terms: Floats) -> tuple[Floats, Floats]:
        """The gap's directions, and a bound on each."""
        system, steps = self._system, len(gap.through)
        radius = system.radius + system.spread @ terms[first + 1 : first + steps + 1].sum(axis=0) / (
            steps or 1
        )
        size = abs(gap.directions).max(axis=0)
        return gap.directions / size, _bound(size * radius[gap.sources])


def preference(ranks: Ints) -> Floats:
    """A number from 0 to 1 for each sensor, no two of which are in a simple ratio."""
    return np.log(2.5 + ranks) % 1


def widened(noise: Floats, age: Floats) -> Floats:
    """Older readings count as a little noisier. So among equally good tests the same one wins, whatever the
    last bit of the data."""
    return noise * (1 + 2e-3 * age) + 1e-6 * age


def _bound(radius: Floats) -> Floats:
    return np.where(radius > _FREE, np.inf, radius)


def _merged(generators: Floats, radius: Floats) -> tuple[Floats, Ints]:
    """Of (steps, states, sources), sums of those that have one source and nearly one direction, as (states,
    count), and the source of each. Directions are compared where the noise as a whole is round."""
    steps, n, count = generators.shape
    columns, sources = generators.transpose(0, 2, 1).reshape(-1, n), np.tile(np.arange(count), steps)
    sizes = abs(columns).max(axis=1) * radius[sources]
    kept = sizes > 1e-12 * np.minimum(sizes, 1.0).max(initial=0.0)
    columns, sources, sizes = columns[kept], sources[kept], sizes[kept]
    if len(columns) <= 4 * n:
        return columns.T, sources
    unit = columns / abs(columns).max(axis=1, keepdims=True)
    values, axes = np.linalg.eigh(unit.T @ (unit * np.minimum(sizes, 1e3)[:, None]))
    round_ = unit @ (axes / np.sqrt(values.clip(1e-8 * values.max()))) @ axes.T
    round_ /= np.linalg.norm(round_, axis=1, keepdims=True)
    sign = np.where((round_**3).sum(axis=1) < -1e-6, -1.0, 1.0)[:, None]
    for fineness in _FINENESS:
        cells = np.column_stack([sources, np.rint(fineness * sign * round_)]).astype(np.int64)
        cells, cell = np.unique(cells, axis=0, return_inverse=True)
        if len(cells) <= 6 * count:
            break
    sums = np.zeros((len(cells), n))
    np.add.at(sums, cell, sign * columns)
    return sums.T, cells[:, 0]
