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
    steps = _Steps(model, system)
    anywhere = steps.planes(range(len(model.modes)))
    for sensors in dict.fromkeys(shape.sensors for shape in shapes if not any(shape.inputs)):
        shown, alike = np.array(sensors) / system.sensor_unit, steps.alike(np.flatnonzero(sensors))
        modes = frozenset(model.mode_numbers[q] for q in alike if len(alike) < len(model.modes))
        within = steps.planes(steps.on_the_way(alike))
        for sign in (1, -1):
            best = np.inf
            for length in (length for length in _LENGTHS if length <= longest):
                test, magnitude = steps.test(sign * shown, length, anywhere, within)
                if test is not None and magnitude < 0.98 * best:
                    best = magnitude
                    yield replace(test, modes=modes, length=length)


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

    def alike(self, sensors: Ints) -> list[int]:
        """The modes in which what these sensors read moves as it does at the start. That matters if the
        model lets a switch come at any time, since the switch could then undo an offset of any size."""
        model, n = self._model, self._n
        if all(t.guard or t.after or t.observable for t in model.transitions):
            return list(range(len(model.modes)))
        read = abs(self._shown[sensors]).sum(axis=0) > 0
        rows = read[:n] | self._rows[..., n:][..., read[n:]].any(axis=(0, 1, 3))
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

    def planes(self, modes: Iterable[int]) -> tuple[Floats, Floats, Floats]:
        """In these modes, `following @ z(k+1) - slopes @ z(k) <= levels`."""
        model, modes, found = self._model, list(modes), []
        resets = [t.reset for t in model.transitions if t.reset and model.mode_index(t.target) in modes]
        for i, sign in product(range(self._n), (1.0, -1.0)):
            pieces = self._rows[modes, :, i]
            for reset in resets:
                constant = np.eye(pieces.shape[2])[-1] * reset.c[i] / self._system.state_unit[i]
                pieces = np.concatenate([pieces, pieces * reset.A[i, i] + constant])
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

    def test(
        self, shown: Floats, length: int, anywhere: tuple[Floats, ...], within: tuple[Floats, ...]
    ) -> tuple[Test | None, float]:
        """The attacked run keeps to the planes `within` from the sample before the start on."""
        program, system, samples = Program(), self._system, _HISTORY + length + 1
        reading, sensors = program.rows(samples, len(self._shown)), len(shown)
        age = samples - np.arange(samples)[:, None] + preference(np.argsort(order(self._model.sensors)))
        noise = widened(system.noise, age / samples)
        sides = []
        for sign, late in ((1.0, within), (-1.0, anywhere)):
            z = program.columns(*np.tile(self._box[::-1, None], (1, samples, 1)))
            v = program.columns(noise)
            program.put(reading, z, sign * self._shown)
            program.put(reading[:, :sensors], v, sign * np.eye(sensors))
            own = [z, v]
            for (following, slopes, levels), now in ((anywhere, z[:_HISTORY]), (late, z[_HISTORY - 1 :])):
                rows, top = program.rows(len(now) - 1, len(levels)), np.tile(levels, (len(now) - 1, 1))
                own.append(program.columns(top, np.full(top.shape, -np.inf)))
                program.put(rows, now[1:], following)
                program.put(rows, now[:-1], -slopes)
                program.put(rows, own[-1], -np.eye(len(levels)))
            sides.append(np.concatenate([part.ravel() for part in own]))
        found = program.largest([(reading[_HISTORY:, :sensors].ravel(), np.tile(shown, length + 1))])
        if found is None or not (largest := abs(weights := found.equalities[reading]).max()):
            return None, np.inf
        attacked, free = (found.least[side].sum() / largest for side in sides)
        features, weights = Features(system), weights[np.argmax(weights.any(axis=1)) :] / largest
        dense = np.zeros((len(weights), features.count))
        dense[:, [*features.readings, *features.commands]] = weights
        half, size = max(-free - attacked, 0.0) / 2, abs(found.equalities).sum() / largest
        test = sparse(dense, len(system.frames), 0, half, np.zeros(self._n), size)
        return replace(test, center=-free - half), found.magnitude
