"""One-sided tests for a discrete-time model with uncertain parameters or switches, and bounded states.

A symmetric bound on a step's error must allow for the fullest tank and the heaviest rain at once. Planes that
lie above and below each state's next value, in every mode and for all parameters, follow the state instead.
The program holds an attacked and an attack-free run between these planes. Its multipliers give a sum that no
attack-free run exceeds.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from testbed.detectors.matched.programs import Program
from testbed.detectors.matched.proof import Features, Test, sparse
from testbed.detectors.matched.system import UNBOUNDED, Shape, System
from testbed.detectors.matched.weights import preference, widened
from testbed.detectors.ordering import order
from testbed.jit import Floats, Ints
from testbed.model import AffineMap, Model
from testbed.model.claims import claimed_invariants
from testbed.model.scales import scales
from testbed.sets.box import hull

_LENGTHS, _HISTORY = (0, 1, 2, 3, 4, 6, 8, 12, 16), 4
Planes = tuple[Floats, Floats, Floats]
_MOST_PIECES, _MIXES = 4, np.linspace(0, 1, 65)[:, None]


def enveloped(model: Model) -> bool:
    """Whether the model gets such tests."""
    flows = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineMap)]
    resets = [t.reset.A for t in model.transitions if t.reset is not None]
    box = hull(claimed_invariants(model))
    return (
        len(flows) == len(model.modes)
        and any(flow.terms or (flow.A != flows[0].A).any() for flow in flows)
        and bool((np.isfinite(box.lower) & np.isfinite(box.upper)).any())
        and all(((np.eye(len(A)) == A).all(axis=1) | ~A.any(axis=1)).all() for A in resets)
    )


def one_sided_tests(model: Model, system: System, shapes: Sequence[Shape], longest: int) -> Iterator[Test]:
    """For a step of either sign on the sensors of each shape."""
    if not enveloped(model):
        return
    steps, every = _Steps(model, system), range(len(model.modes))
    anywhere = steps.planes(every)
    for sensors in dict.fromkeys(shape.sensors for shape in shapes if not any(shape.inputs)):
        shown, rows = np.array(sensors) / system.sensor_unit, steps.read_by(np.flatnonzero(sensors))
        alike = steps.alike(rows)
        others = [q for q in every if q not in alike]
        modes = frozenset(model.mode_numbers[q] for q in alike if others)
        within = steps.planes(steps.on_the_way(alike))
        # Planes around two kinds of dynamics lie further out than those around each.
        cases = [steps.planes(part, rows) for part in (alike, others) if others and len(rows) == 1]
        for sign in (1, -1):
            best = np.inf
            for length in (length for length in _LENGTHS if length <= longest):
                attacked = [anywhere] * (_HISTORY - 1) + [within] * (length + 1)
                for last in [[anywhere], cases][: 1 + bool(cases and not length)]:
                    frees = [[anywhere] * (len(attacked) - 1) + [planes] for planes in last]
                    found = [steps.test(sign * shown, attacked, free) for free in frees]
                    if (magnitude := max(each for _, each in found)) < 0.98 * best:
                        best, tests = magnitude, [test for test, _ in found if test is not None]
                        span = max(test.span for test in tests)
                        for test in tests:
                            paired = test is not tests[-1]
                            yield replace(test, modes=modes, length=length, span=span, paired=paired)


class _Steps:
    """The model in the system's units, on z = (x, d, u, 1)."""

    def __init__(self, model: Model, system: System) -> None:
        self._model, self._system, self._n = model, system, len(model.states)
        x, d = system.state_unit, scales(model).disturbances
        unit = np.concatenate([x, d, system.input_unit, [1.0]])
        boxes = hull(claimed_invariants(model)), model.disturbance_range, model.input_range
        self._box = np.hstack([*([box.lower, box.upper] for box in boxes), [[1.0], [1.0]]]) / unit
        shown = np.hstack([system.C, model.D * d / system.sensor_unit[:, None]])
        self._shown = np.eye(len(shown) + len(model.inputs), len(unit), shown.shape[1] - len(shown))
        self._shown[: len(shown)] = np.pad(shown, ((0, 0), (0, len(model.inputs) + 1)))
        self._rows = np.array([self._coefficients(mode.flow) for mode in model.modes]) * unit / x[:, None]
        """(modes, 2, states, z): the lowest and highest coefficients of each next value."""

    def _coefficients(self, flow: object) -> Floats:
        assert isinstance(flow, AffineMap)
        parts = [(flow, [1.0, 1.0])]
        parts += [
            (flow.terms[p.name], [p.low, p.high]) for p in self._model.parameters if p.name in flow.terms
        ]
        ends = [
            np.multiply.outer(np.clip(values, -1e100, 1e100), np.column_stack([f.A, f.E, f.B, f.c]))
            for f, values in parts
        ]
        rows = np.sort(ends, axis=1).sum(axis=0)
        rows[..., -1] += np.outer([-1, 1], self._model.process_noise.bound)
        return rows

    def read_by(self, sensors: Ints) -> Ints:
        """The states that these sensors read, or whose disturbances they do."""
        read, n = abs(self._shown[sensors]).sum(axis=0) > 0, self._n
        return np.flatnonzero(read[:n] | self._rows[..., n:][..., read[n:]].any(axis=(0, 1, 3)))

    def alike(self, rows: Ints) -> list[int]:
        """The modes in which these states move as they do at the start. That matters if the model lets a
        switch come at any time, since the switch could then undo an offset of any size."""
        model = self._model
        if all(t.guard or t.after or t.observable for t in model.transitions):
            return list(range(len(model.modes)))
        first = self._rows[model.mode_index(min(model.initial_modes))][:, rows]
        return [q for q, own in enumerate(self._rows) if np.array_equal(own[:, rows], first)]

    def on_the_way(self, modes: list[int]) -> list[int]:
        """With those on a shortest way between two of them, whose dynamics an `early` state may follow."""
        from scipy.sparse.csgraph import shortest_path

        model, links = self._model, np.zeros((len(self._rows),) * 2)
        for t in model.transitions:
            links[model.mode_index(t.source), model.mode_index(t.target)] = 1.0
        far = shortest_path(links)
        direct = np.where(np.isfinite(far), far, -1.0)[np.ix_(modes, modes)]
        return [q for q in range(len(far)) if (far[modes, q][:, None] + far[q, modes] == direct).any()]

    def planes(self, modes: Iterable[int], rows: Ints | None = None) -> Planes:
        """In these modes, `following @ z(k+1) - slopes @ z(k) <= levels`. With `rows`, the other states may
        follow any mode."""
        model, modes, found = self._model, list(modes), []
        resets = [(t.reset, model.mode_index(t.target)) for t in model.transitions if t.reset]
        for i, sign in product(range(self._n), (1.0, -1.0)):
            own = modes if rows is None or i in rows else list(range(len(model.modes)))
            pieces = self._rows[own, :, i]
            for reset in (reset for reset, target in resets if target in own or reset.A[i, i]):
                constant = np.eye(pieces.shape[2])[-1] * reset.c[i] / self._system.state_unit[i]
                pieces = np.concatenate([pieces, self._rows[own, :, i] * reset.A[i, i] + constant])
            for slope, level in self._above(np.unique(np.sort(sign * pieces, axis=1), axis=0)):
                found.append((sign * np.eye(len(slope))[i], slope, level))
        following, slopes, levels = (np.array([plane[k] for plane in found]) for k in range(3))
        return following.reshape(-1, self._box.shape[1]), slopes.reshape(-1, self._box.shape[1]), levels

    def _above(self, pieces: Floats) -> Iterator[tuple[Floats, float]]:
        """Planes above all pieces (count, 2, z): the chord of each, and where one gives way to another."""
        lower, upper = box = self._box.clip(-UNBOUNDED, UNBOUNDED)
        ends = (pieces[:, :, None] * box).max(axis=1)
        chords = (ends[:, 1] - ends[:, 0]) / np.where(upper > lower, upper - lower, np.inf)
        chords = np.where(lower >= 0, pieces[:, 1], np.where(upper <= 0, pieces[:, 0], chords)) * (
            upper > lower
        )
        chords = np.unique(chords, axis=0)

        def level(slopes: Floats) -> Floats:
            left = (pieces - slopes[:, None, None])[..., None, :] * box
            return left.max(axis=(2, 3)).sum(axis=2).max(axis=1)

        slopes = [chords]
        for one, other in combinations(chords if len(chords) <= _MOST_PIECES else [], 2):
            mixed = one + _MIXES * (other - one)
            levels = level(mixed)
            slopes.append(mixed[1:-1][np.diff(levels, 2) > 1e-7 * abs(levels).max()])
        for slope, height in zip(every := np.concatenate(slopes), level(every), strict=True):
            if height < 1e-3 * UNBOUNDED:
                yield slope, float(height)

    def test(self, shown: Floats, attacked: list[Planes], free: list[Planes]) -> tuple[Test | None, float]:
        """With the planes of each step of both runs. Also gives the magnitude that it is sure of."""
        program, system, samples = Program(), self._system, len(free) + 1
        reading, sensors = program.rows(samples, len(self._shown)), len(shown)
        age = samples - np.arange(samples)[:, None] + preference(np.argsort(order(self._model.sensors)))
        noise = widened(system.noise, age / samples)
        sides = []
        for sign, steps in ((1.0, attacked), (-1.0, free)):
            z = program.columns(*np.tile(self._box[::-1, None], (1, samples, 1)))
            v = program.columns(noise)
            program.put(reading, z, sign * self._shown)
            program.put(reading[:, :sensors], v, sign * np.eye(sensors))
            own = [z, v]
            for k, (following, slopes, levels) in enumerate(steps):
                own.append(program.columns(levels, np.full(len(levels), -np.inf)))
                blocks = np.hstack([following, -slopes, -np.eye(len(levels))])
                program.put(program.rows(len(levels)), np.concatenate([z[k + 1], z[k], own[-1]]), blocks)
            sides.append(np.concatenate([part.ravel() for part in own]))
        found = program.largest([(reading[_HISTORY:, :sensors].ravel(), np.tile(shown, samples - _HISTORY))])
        if found is None or not (largest := abs(weights := found.equalities[reading]).max()):
            return None, np.inf
        lowest, highest = (
            sign * found.least[side].sum() / largest for sign, side in zip((1, -1), sides, strict=True)
        )
        features, weights = Features(system), weights[np.argmax(weights.any(axis=1)) :] / largest
        dense = np.zeros((len(weights), features.count))
        dense[:, [*features.readings, *features.commands]] = weights
        half, size = max(highest - lowest, 0.0) / 2, abs(found.equalities).sum() / largest
        test = sparse(dense, len(system.frames), 0, half, np.zeros(self._n), size)
        return replace(test, center=highest - half), found.magnitude
