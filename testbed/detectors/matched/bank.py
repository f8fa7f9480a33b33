"""Many tests as arrays, with their limits at each sample and their responses to an offset."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.detectors.matched.proof import Features, Test
from testbed.detectors.matched.system import UNBOUNDED, Shape, System, recursion
from testbed.jit import Floats, Ints, kernel

MARGIN, FLOOR = 1 + 1e-4, 1e-6
"""A limit is widened by this factor and this amount."""
ROUNDING = 3e-14
"""What rounding may add to a sum: this share of the largest signal so far, for each unit of its size."""


class Entries(NamedTuple):
    """Test t has the entries from `starts[t]` up to `starts[t + 1]`."""

    starts: Ints
    lags: Ints
    columns: Ints
    weights: Floats

    def of(self, history: Floats, sample: int) -> Floats:
        """(tests, ...): the sums at this sample, of a history (samples, features, ...) that is 0 before its
        first."""
        seen = self.lags <= sample
        values = history[np.where(seen, sample - self.lags, 0), self.columns]
        products = np.where(seen, values.T * self.weights, 0.0).T
        sums = np.add.reduceat(
            np.concatenate([products, np.zeros((1, *history.shape[2:]))]), self.starts[:-1]
        )
        sums[np.diff(self.starts) == 0] = 0.0
        return sums


class Bank:
    """Each test comes with the first and the last sample at which it may end."""

    def __init__(self, system: System, tests: Sequence[tuple[Test, float, float]]) -> None:
        self.system, self.features, self.tests = system, Features(system), [test for test, _, _ in tests]
        self.first = np.array([max(first, test.span) for test, first, _ in tests], dtype=float)
        until = [frame.until for frame in system.frames] + [np.inf]
        self.last = np.array([min(last, until[test.frame]) for test, _, last in tests], dtype=float)
        self.frame, self.span, self.phase = (
            np.array([getattr(test, key) for test in self.tests], np.int64)
            for key in ("frame", "span", "phase")
        )
        self.noise, self.size, self.center = (
            np.array([getattr(test, key) for test in self.tests], float)
            for key in ("noise", "size", "center")
        )
        self.one_sided = np.array([test.modes is not None for test in self.tests], bool)
        self.paired = np.array([test.paired for test in self.tests], bool)
        self.sums, self.terms = self._entries(False), self._entries(True)

    def _entries(self, on_terms: bool) -> Entries:
        lags, columns, weights = (
            np.concatenate([np.zeros(0, kind), *(getattr(test, key) for test in self.tests)])
            for key, kind in (("lags", np.int64), ("columns", np.int64), ("weights", float))
        )
        owner = np.repeat(np.arange(len(self.tests)), [len(test.lags) for test in self.tests])
        chosen = np.isin(columns, self.features.terms) == on_terms
        starts = np.searchsorted(owner[chosen], np.arange(len(self.tests) + 1))
        return Entries(starts, lags[chosen], columns[chosen], weights[chosen])


class Limits:
    """The tests' limits, from one sample to a later one. A test's window slides along, so the noise before
    it reaches further and further back.

    active   the positions of the tests that end at the latest sample
    fixed    (tests,): their limits without the terms
    size     (tests,): the summed magnitudes of their coefficients, back to time 0
    tail     (tests, terms): the weight on the largest that each term has been
    """

    def __init__(self, bank: Bank) -> None:
        self._bank, system, count = bank, bank.system, len(bank.tests)
        self._A = np.array([frame.A for frame in system.frames])
        self._head = np.array([test.head for test in bank.tests]).reshape(count, len(system.start))
        self._age, self._noise = np.zeros(count, np.int64), bank.noise.copy()
        self.fixed, self.tail = np.zeros(count), np.zeros((count, len(system.term_unit)))
        self.size = bank.size.copy()
        self.active: Ints = np.zeros(0, np.int64)

    def move_to(self, sample: int) -> None:
        bank, system = self._bank, self._bank.system
        due = (bank.first <= sample) & (sample <= bank.last) & (bank.phase == sample % system.phases)
        self.active = np.flatnonzero(due)
        model = (self._A, system.G, system.radius, system.spread, system.start_radius)
        state = (self._head, self._noise, self.size, self.tail, self.fixed)
        _look_back(sample, self.active, bank.frame, bank.span, self._age, model, state)

    def in_advance(self, sample: int, terms: Floats, peaks: Floats) -> Floats:
        """(tests,): the limits at this sample, or inf. `terms` is their bound as a history of features, and
        `peaks` the largest so far."""
        self.move_to(sample)
        whole = self.fixed + self._bank.terms.of(terms, sample) + self.tail @ peaks[sample]
        whole += ROUNDING * self.size * self._bank.system.largest
        limits = np.full(len(whole), np.inf)
        limits[self.active] = MARGIN * whole[self.active] + FLOOR
        return limits


def as_history(system: System, terms: Floats) -> tuple[Floats, Floats]:
    """Bounds (samples, terms) as the features of a run, and the largest of each so far."""
    features = Features(system)
    history = np.zeros((len(terms), features.count))
    history[:, features.terms] = terms
    return history, np.maximum.accumulate(terms)


def response(system: System, shapes: Sequence[Shape], start: int, count: int, lead: float = 0.0) -> Floats:
    """(count, features, shapes): what a magnitude of 1 adds to the features from the sample `start` on, if
    it began `lead` seconds before."""
    features, elapsed = Features(system), system.elapsed(start, count) + lead
    profile = np.array([shape.profile(elapsed) for shape in shapes]).T
    sensors, inputs = (np.array([shape[i] for shape in shapes]).T for i in (0, 1))
    added = np.zeros((count, features.count, len(shapes)))
    added[:, features.readings] = sensors / system.sensor_unit[:, None] * profile[:, None]
    phases = (start + np.arange(count)) % system.phases
    pushes = (system.B @ inputs)[phases] * profile[:, None]
    added[1:, features.known] = -pushes[:-1]
    for frame, errors in zip(system.frames, features.errors, strict=True):
        drive = (-added[:, features.known].transpose(0, 2, 1) @ frame.forward.T)[
            : int(min(count, frame.until + 1))
        ]
        x = recursion(frame.A.transpose(0, 2, 1).copy(), phases[: len(drive) - 1], drive)
        added[: len(x), errors] = added[: len(x), features.readings] + system.C @ x.transpose(0, 2, 1)
    return added


def pushed(system: System, shape: Shape, start: int, count: int, leads: Sequence[float]) -> Floats:
    """(count, terms): what it adds to the terms of the step that ends at each of those samples."""
    found = np.zeros((count, len(system.term_unit)))
    if found.size and any(shape.inputs):
        high, low = (shape.profile(system.elapsed(start, count) + lead) for lead in (max(leads), min(leads)))
        found[1:] = system.enclosure.pushed(np.array(shape.inputs), high, low)[:-1] / system.term_unit
    return np.minimum(found, UNBOUNDED**3)


@kernel
def _look_back(
    sample: int,
    active: Ints,
    frame: Ints,
    span: Ints,
    age: Ints,
    model: tuple[Floats, ...],
    state: tuple[Floats, ...],
) -> None:
    A, G, radius, spread, start_radius = model
    head, noise, size, tail, fixed = state
    phases, n, sources = G.shape
    before = np.empty(n)
    for t in active:
        while age[t] < sample - span[t]:
            largest = 0.0
            for i in range(n):
                before[i], largest = head[t, i], largest + abs(head[t, i])
            if largest < 1e-40:  # it has died away
                break
            age[t] += 1
            size[t] += largest
            p = (sample - span[t] - age[t]) % phases
            for g in range(sources):
                reach = 0.0
                for i in range(n):
                    reach += before[i] * G[p, i, g]
                noise[t] += abs(reach) * radius[g]
                for j in range(spread.shape[1]):
                    tail[t, j] += abs(reach) * spread[g, j]
            for j in range(n):
                head[t, j] = 0.0
                for i in range(n):
                    head[t, j] += before[i] * A[frame[t], p, i, j]
        fixed[t] = noise[t]
        for i in range(n):
            fixed[t] += abs(head[t, i]) * start_radius[i]
