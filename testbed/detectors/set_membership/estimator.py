"""The predictor and corrector of Algorithm 1: sets of states and parameters for each possible mode."""

import copy
import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from testbed.detectors.matched import Matched
from testbed.detectors.ordering import order, sorted_model
from testbed.detectors.set_membership.design import Design, design, extent
from testbed.detectors.set_membership.guarantee import guarantee
from testbed.detectors.set_membership.relations import Checker, relations
from testbed.engine.contracts import (
    Assumption,
    Batch,
    Detector,
    Finding,
    Guarantee,
    Monitor,
    NoGuarantee,
    Observation,
    Offset,
    Verdict,
)
from testbed.jit import Floats
from testbed.model import AffineFlow, Model
from testbed.sets.constrained import ConstrainedZonotope
from testbed.sets.intervals import HUGE, PAD, margin
from testbed.sets.reachability import Unbounded
from testbed.sets.strips import StripZonotope
from testbed.sets.window import Window
from testbed.settings import Whole, settings

EMPTY_SCORE = 2.0
"""The score when the sets are empty whatever the sensors read."""

_WIDEST_RESTART = 1e9
"""In multiples of the design's `sizes`."""
_CANCELLED = 1e-3
"""A reading is padded as if it were at least this share of the terms that it sums."""
_REVISION_LAG = 3
"""The number of samples after which a step is enclosed anew."""

Key = tuple[int, int]
"""A set's mode, and the samples until it is merged."""
Pieces = list[tuple[Key, Window]]


@settings
class SetMembership(Detector):
    """Set-membership estimation: alarms when no mode, state and parameters explain the readings so far.

    For each possible mode it keeps a set of states and parameters. At each sample it moves the sets on by the
    dynamics, and cuts away what contradicts the new reading. The score is the factor by which the predicted
    interval of a measurement, noise included, must grow to reach it: for the worst sensor, in the set that
    fits best. Above 1 every set is empty, or a parity relation on the latest samples has failed.

    Choose it when the noise is bounded, the parameters are uncertain and the switches are hidden, and you
    want certain bounds on the state and the mode. It is by far the slowest detector, so it suits hundreds of
    runs and not millions.

    It assumes affine modes without disturbances, constant parameters in known intervals, a start in the
    model's initial box and modes, noise within its bounds and, in continuous time, a state that keeps the
    invariants. The true mode and state are then in its estimate at every sample, so it raises no false alarm.
    It states a guarantee.

    Args:
        correction: `"constraints"` keeps each measurement as a constraint, bounds the state by linear
            programs, and also tests the parity relations. `"zonotope"` is the paper's zonotope around the
            intersection, which is faster and wider.
        window: The number of samples whose constraints or generators are kept, from 1 to 200.
        merge_after: The number of samples, up to 200, for which states that have switched are kept apart from
            the others of their mode. Measurements can then rule out the switch before it widens the estimate.
        tests: The parity relations, on which the guarantee rests. `"short"` has a few on up to 9 samples,
            with `correction="constraints"` only. `"matched"` takes those of `Matched` with the same
            `window`, whose guarantee is smaller and exists on more plants.

    Examples:
        A bias of 1 m on the position of the first mass:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import MassSpring
        >>> from testbed.detectors import SetMembership
        >>> setup = dict(plant=MassSpring(), attack=Bias(signal="y1", size=1, start=0.5), runs=1, horizon=1)
        >>> runs = testbed.Study(**setup, detectors=[SetMembership()]).run(workers=1).runs
        >>> runs.detected.tolist()
        [True]
    """

    in_order: ClassVar[bool] = True

    correction: Literal["constraints", "zonotope"] = "constraints"
    window: Annotated[Whole, Field(ge=1, le=200)] = 16
    merge_after: Annotated[Whole, Field(le=200)] = 8
    tests: Literal["short", "matched"] = "short"

    def watch(self, batch: Batch) -> Monitor:
        return _Monitor(batch, self)

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        own: tuple[Assumption, ...] = ("invariants",) if isinstance(model.modes[0].flow, AffineFlow) else ()
        return own if self._matched is None else tuple(sorted({*own, *self._matched.relies_on(model)}))

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        if self._matched is not None:
            return self._matched.guarantee(model, offset)
        try:
            return guarantee(model, offset, self.correction == "constraints")
        except NoGuarantee as reason:
            raise NoGuarantee(f"{reason} (its key tests=matched may give one)") from None

    @property
    def _costly(self) -> bool:  # type: ignore[override]
        return self.tests == "matched"

    def _ready(self, batch: Batch) -> Detector:
        ready = copy.copy(self)
        object.__setattr__(ready, "_matched", Matched(window=self.window)._ready(batch))
        return ready

    @cached_property
    def _matched(self) -> Matched | None:
        return Matched(window=self.window) if self.tests == "matched" else None

    def analysis(self, model: Model) -> Sequence[Finding]:
        from testbed.detectors.set_membership.discernibility import findings  # SymPy is slow to import

        return findings(sorted_model(model))


class _Monitor(Monitor):
    def __init__(self, batch: Batch, options: SetMembership) -> None:
        self._model = sorted_model(batch.model)
        self._sensors, self._inputs = order(batch.model.sensors), order(batch.model.inputs)
        self._states, plan = np.argsort(order(batch.model.states)), design(self._model)
        first = [self._model.mode_index(number) for number in self._model.initial_modes]
        self._runs = [_Estimator(plan, options, first) for _ in range(batch.size)]
        self._before: Observation | None = None
        self.errors: dict[int, str] = {}
        self._matched = options._matched._checker(batch) if options._matched else None
        tests = relations(self._model) if options.correction == "constraints" and not self._matched else ""
        self._direct = None if isinstance(tests, str) else Checker(self._model, tests, batch.size)

    def step(self, seen: Observation) -> Verdict:
        ratio = None if self._matched is None else self._matched.step(seen)
        measured, command = seen.measured[:, self._sensors], seen.command[:, self._inputs]
        seen = Observation(seen.time, measured, command, seen.events)
        before, self._before = self._before, seen
        runs, n = len(self._runs), len(self._model.states)
        score, modes = np.zeros(runs), np.ones((runs, len(self._model.modes)), bool)
        lower, upper = np.full((runs, n), -np.inf), np.full((runs, n), np.inf)
        for r, run in enumerate(self._runs):
            held = None if before is None else (before.command[r], seen.time - before.time)
            score[r] = run.step(held, np.clip(seen.measured[r], -HUGE, HUGE).tolist())
            if not run.sets:
                self.errors[r] = "no finite enclosure of the state could be proved"
            else:
                modes[r] = False
                modes[r, [mode for mode, _ in run.sets]] = True
                lower[r], upper[r] = run.hull()
        if self._direct is not None:
            ratio = self._direct.step(seen)
        if ratio is not None:
            score = np.where((score <= 1) & (ratio > 1), ratio, score)
        return Verdict(score, modes=modes, lower=lower[:, self._states], upper=upper[:, self._states])


class _Estimator:
    """One run. If no finite enclosure can be proved before the first alarm, `sets` is empty from then on and
    the score is NaN, so that the run counts as failed and not as quiet."""

    def __init__(self, plan: Design, options: SetMembership, modes: Sequence[int]) -> None:
        self._plan, self._options, self._sound = plan, options, True
        self._kind = ConstrainedZonotope if options.correction == "constraints" else StripZonotope
        self._directions = plan.reachability.directions
        self._strips = np.array([entry for entry, _, _ in plan.sensors], np.int64)
        self._held: deque[tuple[Floats, float]] = deque(maxlen=_REVISION_LAG)
        self.sets: dict[Key, Window] = dict(self._fresh(plan.prior, modes))

    def step(self, held: tuple[Floats, float] | None, y: list[float]) -> float:
        """Go on by the command and the seconds `held`, unless this is the first sample. Returns the score."""
        if not self.sets:
            return math.nan
        self._sound &= held is None or bool(np.all(np.abs(held[0]) < HUGE))
        try:
            pieces = list(self._predicted(*held) if held else self.sets.items())
        except Unbounded:
            if self._sound:
                self.sets = {}
                return math.nan
            pieces = []
        score, sets = self._corrected(pieces, y)
        self._sound &= bool(sets)
        self.sets = sets or self._restarted(y)
        return score

    def hull(self) -> tuple[Floats, Floats]:
        """Bounds of the state over all modes."""
        bounds = np.array([each.bounds[:, : self._directions.shape[1]] for each in self.sets.values()])
        low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        pad = margin(np.maximum(-low, high))
        return low - pad, high + pad

    def _predicted(self, u: Floats, span: float) -> Iterator[tuple[Key, Window]]:
        """(23)."""
        reachability, earlier = self._plan.reachability, list(self._held)
        self._held.append((u, span))
        for (mode, wait), each in self.sets.items():
            if earlier and isinstance(each, ConstrainedZonotope):
                each.revise(reachability, len(earlier), *earlier[0])
            for successor in reachability.successors(mode, each.bounds, u, span):
                left = self._options.merge_after if successor.switched else max(wait - 1, 0)
                yield (successor.mode, left), each.moved(successor, self._options.window)

    def _corrected(self, pieces: Pieces, y: list[float]) -> tuple[float, dict[Key, Window]]:
        """(26) and (27): the score, and for each key one set around its pieces that meet all strips."""
        best = math.inf
        sets: dict[Key, Window] = {}
        for key, piece in pieces:
            misfit = self._intersect(piece, y)
            best = min(best, misfit)
            if misfit <= 1:
                sets[key] = sets[key].joined(piece) if key in sets else piece
        return best if best < math.inf else EMPTY_SCORE, sets

    def _intersect(self, piece: Window, y: list[float]) -> float:
        """(24) and (25), with Test_ZIS as a ratio. Returns the largest, or inf for a set that is empty for
        another reason."""
        misfit = 0.0
        for value, (entry, scale, noise) in zip(y, self._plan.sensors, strict=True):
            if math.isnan(value):
                continue
            if not piece.narrow([entry]):
                return misfit if misfit > 1 else math.inf
            value, (low, high) = value / scale, piece.bounds[:, entry].tolist()
            radius, size = noise / abs(scale), max(-low, high)
            if entry >= (n := self._directions.shape[1]):
                size = max(size, _CANCELLED * abs(self._directions[entry]) @ abs(piece.bounds[:, :n]).max(0))
            radius += margin(radius + size)
            ratio = abs(value - (low + high) / 2) / ((high - low) / 2 + radius)
            if ratio <= 1:
                piece.cut(entry, value, radius + PAD * (abs(value) + radius))
            misfit = max(misfit, ratio)
        return misfit if misfit > 1 or piece.settle() else math.inf

    def _restarted(self, y: list[float]) -> dict[Key, Window]:
        """After an alarm: any mode, the whole range of the parameters, and the last estimate widened by the
        initial box. If the measurement misses that too, it is left out, and the next restart is wider."""
        (low, high), prior = self.hull(), self._plan.prior.copy()
        radius = np.minimum(high - low, _WIDEST_RESTART * self._plan.sizes)
        radius += (prior[1] - prior[0])[: len(low)] / 2
        prior[:, : len(self._directions)] = extent(self._directions, (low + high) / 2, radius)
        modes = range(len(self._plan.invariants))
        return self._corrected(self._fresh(prior, modes), y)[1] or dict(self._fresh(prior, modes))

    def _fresh(self, prior: Floats, modes: Sequence[int]) -> Pieces:
        """The part of a box in each mode's invariant, or the whole box if it meets none."""
        limits = self._plan.invariants
        parts = {
            q: np.array([np.maximum(prior[0], limits[q, 0]), np.minimum(prior[1], limits[q, 1])])
            for q in modes
        }
        parts = {q: part for q, part in parts.items() if np.all(part[0] <= part[1])} or dict.fromkeys(
            modes, prior
        )
        return [((q, 0), self._kind.of(self._directions, self._strips, part)) for q, part in parts.items()]
