"""Which tests the bank holds.

The best test depends on when the offset starts, since the initial box and the samples before tell how far
the state is known, and on how long it has lasted. Tests are made on a coarse grid of both, and the grid is
refined wherever the tests at hand fall short of the best. A longer run only adds tests at later samples, so
a guarantee holds for every horizon.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from testbed.detectors.matched.bank import Bank, Limits, as_history, response
from testbed.detectors.matched.envelopes import enveloped, one_sided_tests
from testbed.detectors.matched.proof import Test, proved
from testbed.detectors.matched.system import UNBOUNDED, Shape, System
from testbed.detectors.matched.weights import LADDER, Proposer
from testbed.detectors.ordering import order
from testbed.engine.contracts import Assumption
from testbed.errors import NotApplicable
from testbed.estimation.enclosure import enclosure
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.cache import per_model

MOST_PHASES = 16
_COARSE = 8
"""The factor from one point of the coarse grid to the next."""
_CLOSE, _FAIR, _ROUGH = 1.025, 1.04, 1.1
"""By how much the tests at hand may fall short: for a known affine model, a large one, and any other."""
_FEW_STATES = 4
_LONGEST_WITH_DISTURBANCES = 48
_FEWEST_PACKETS = 8

Span = tuple[Test, float, float]


class Designer:
    """Keeps its programs' solutions, so that a bank for another horizon costs only what is new."""

    def __init__(self, model: Model, shapes: Sequence[Shape], window: int, strides: Sequence[float]) -> None:
        if len(model.intervals or ()) > MOST_PHASES:
            raise NotApplicable(f"samples whose intervals repeat after at most {MOST_PHASES}")
        self._system = system = System(model)
        window = max(window, _FEWEST_PACKETS * math.ceil(max(strides))) if max(strides) > 1 else window
        propose = Proposer(system, window, np.argsort(order(model.sensors)), strides)
        terms = system.terms(2 * _COARSE * (window + system.phases))
        # Where a term has no bound in advance, some tests do without it, and some trust the run's own.
        views = [terms, np.where(terms < UNBOUNDED, terms, 1.0)][: 1 + bool((terms >= UNBOUNDED).any())]
        self._grids = [
            _Grid(system, propose, shape, phase, view, window)
            for view, shape, phase in product(views, shapes, range(system.phases))
        ]
        self._one_sided = [(test, 0.0, math.inf) for test in one_sided_tests(model, system, shapes, window)]
        self._banks: dict[int, Bank] = {}

    def bank(self, samples: int) -> Bank:
        """The tests that can end within so many samples."""
        if samples not in self._banks:
            spans = [span for grid in self._grids for span in grid.spans(samples)]
            self._banks = {samples: Bank(self._system, [*_joined(spans), *self._one_sided])}
        return self._banks[samples]


designer = per_model(Designer)


def relies_on(model: Model) -> tuple[Assumption, ...]:
    if enveloped(model):
        return ("invariants", "ranges")
    ranges: tuple[Assumption, ...] = ("ranges",) if np.isfinite(model.disturbance_range.radius).any() else ()
    return tuple(sorted({*enclosure(model).relies, *ranges}))


def lengths(system: System, window: int) -> list[int]:
    """The samples after an offset's start for which tests are made."""
    longest = min(window, _LONGEST_WITH_DISTURBANCES) if system.measures_disturbances else window
    ladder = LADDER if _fine(system) else LADDER[LADDER % 3 > 0]
    return [0, *ladder[ladder < longest].tolist(), longest]


def _fine(system: System) -> bool:
    """Whether the finest grid is worth its time."""
    return system.enclosure.exact and len(system.start) <= _FEW_STATES


class _Grid:
    """The tests for one shape, and for starts at one phase. A start is counted in cycles of the phases."""

    def __init__(
        self, system: System, propose: Proposer, shape: Shape, phase: int, terms: Floats, window: int
    ) -> None:
        self._system, self._propose, self._shape, self._phase = system, propose, shape, phase
        self._terms, self._history, self._lengths = terms, as_history(system, terms), lengths(system, window)
        self._response = response(system, [shape], phase, window + 1)[..., 0]
        exact = system.enclosure.exact
        self._near = _CLOSE if _fine(system) else _FAIR if exact else _ROUGH
        latest = math.ceil(window * (_COARSE if exact else 1) / system.phases)
        self._starts = [0, *(_COARSE**k for k in range(not exact, 6) if _COARSE**k < latest), latest]
        # Where the plant rings, what is known of its state does not change steadily with the start.
        rings = any(abs(z) > 0.9 and abs(np.angle(z)) > 0.01 for z in np.linalg.eigvals(system.A[0]))
        self._probes = (0.5, 0.2, 0.8) if _fine(system) and rings else (0.5,)
        self._tests: dict[tuple[int, int, bool], Test | None] = {}
        self._values: dict[tuple[Test | None, int, int], float] = {}

    def spans(self, samples: int) -> Iterator[Span]:
        for early, late in pairwise(self._starts):
            room = samples - self._sample(early)
            for length in self._worthwhile(early, late, room):
                for a, b in pairwise([early, *self._between(early, late, length), late]):
                    for test in self._needed(a, b, length):
                        yield test, self._sample(a) + length, self._sample(b) + length
        last = self._starts[-1]
        for length in self._worthwhile(last, last, samples - self._sample(last)):
            # The initial box says less and less about a state that drifts.
            for late_test in filter(None, (self._test(last, length, anchored) for anchored in (True, False))):
                yield late_test, self._sample(last) + length, math.inf

    def _worthwhile(self, early: int, late: int, room: int) -> list[int]:
        """The lengths below `room` that tell more than any shorter one, at one of these starts."""
        ladder = self._lengths

        def gains(short: int, long: int) -> bool:
            return any(self._best(c, short) > self._near * self._best(c, long) for c in (early, late))

        def tried(i: int, j: int) -> list[int]:
            if ladder[i] >= room:
                return []
            if j - i > 1 and (ladder[j] > _COARSE * max(ladder[i], 1) or gains(ladder[i], ladder[j])):
                return tried(i, (i + j) // 2) + tried((i + j) // 2, j)
            return [ladder[j]]

        found = [0] * (room > 0)
        for length in tried(0, len(ladder) - 1):
            if length < room and gains(found[-1], length):
                found.append(length)
        return found

    def _between(self, a: int, b: int, length: int) -> list[int]:
        """Further starts that need a test of their own."""
        ends, kept = (self._best(a, length), self._best(b, length)), self._needed(a, b, length)
        if b - a < 2 or (max(ends) <= self._near * min(ends) and len(kept) < 2 and len(self._probes) < 2):
            return []
        for share in self._probes:
            start = min(max(round(max(a, 1) ** (1 - share) * b**share), a + 1), b - 1)
            at_hand = min((self._value(test, start, length) for test in kept), default=math.inf)
            if at_hand > self._near * self._best(start, length):
                return [*self._between(a, start, length), start, *self._between(start, b, length)]
        return []

    def _needed(self, a: int, b: int, length: int) -> list[Test]:
        """Of the tests for two starts, only one if that serves both."""
        for own, other in ((a, b), (b, a)):
            test = self._test(own, length)
            if test and self._value(test, other, length) <= math.sqrt(self._near) * self._best(other, length):
                return [test]
        return [test for c in (a, b) if (test := self._test(c, length))]

    def _sample(self, start: int) -> int:
        return start * self._system.phases + self._phase

    def _test(self, start: int, length: int, anchored: bool = True) -> Test | None:
        if (key := (start, length, anchored)) not in self._tests:
            proposal = self._propose(self._shape, self._sample(start), length, self._terms, anchored=anchored)
            self._tests[key] = proposal and proved(self._system, proposal)
        return self._tests[key]

    def _best(self, start: int, length: int) -> float:
        return self._value(self._test(start, length), start, length)

    def _value(self, test: Test | None, start: int, length: int) -> float:
        """Half the magnitude that the test is sure of."""
        if test is None:
            return math.inf
        if (key := (test, start, length)) not in self._values:
            bank = Bank(self._system, [(test, 0, math.inf)])
            limit = Limits(bank).in_advance(self._sample(start) + length, *self._history)[0]
            gain = abs(bank.sums.of(self._response, length)[0])
            self._values[key] = limit / gain if gain else math.inf
        return self._values[key]


def _joined(spans: list[Span]) -> list[Span]:
    """Equal tests whose samples meet become one."""
    groups: dict[object, list[Span]] = {}
    for span in sorted(spans, key=lambda span: span[1]):
        test, first, last = span
        sign = np.sign(test.weights[0])
        weights = (sign * test.weights).round(9) + 0.0
        key = (test.phase, *(a.tobytes() for a in (test.lags, test.columns, weights)))
        group = groups.setdefault(key, [])
        if group and first <= group[-1][2] + 1:
            group[-1] = (*group[-1][:2], max(last, group[-1][2]))
        else:
            group.append(span)
    return [span for group in groups.values() for span in group]
