"""Direct tests: parity relations on the latest samples, which hold in every mode and for all parameters.

The sets are outer approximations of which no width can be proved, so the guarantee rests on these tests.
Around the middle of all modes and parameters the dynamics are linear, with an error that `norm_bound` bounds.
A weighted sum of measurements and commands is then within a limit. Linear programs only propose the weights;
the limit is computed from them.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from testbed.detectors.set_membership.linear import Linear, linear, standard
from testbed.detectors.set_membership.norm_bound import NormBound, norm_bound, proposed_norm
from testbed.engine.contracts import NoGuarantee, Observation
from testbed.jit import Floats, Ints
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.model.scales import scales
from testbed.sets.intervals import HUGE
from testbed.sets.matrices import exponential

SPANS = (1, 2, 4, 8)
"""The steps that a test looks back."""
LONGEST = SPANS[-1]
_SUBSTEPS = 4
_ROUNDING = 1e-9


class Relations(NamedTuple):
    """|sum of weights * (y, u) over the last samples + constant| <= noise + slope V."""

    spans: Ints
    """(tests,)."""
    weights: Floats
    """(tests, LONGEST + 1, sensors + inputs), the oldest sample first."""
    constant: Floats
    noise: Floats
    slope: Floats
    errors: Floats
    """(tests, states): the most that a unit of error in each state's dynamics adds to the sum."""
    plant: Linear
    norm_bound: NormBound

    def limits(self, samples: Floats) -> Floats:
        """(samples, tests): at these sample numbers; inf where a test would look back beyond the first."""
        oldest = samples[:, None] - self.spans
        V = np.maximum(self.norm_bound.bound(oldest.clip(0)), self.norm_bound.bound(samples)[:, None])
        return np.where(oldest >= 0, self.noise + self.slope * V, np.inf)


@per_model
def relations(model: Model) -> Relations | str:
    """The tests, or why there are none."""
    if model.intervals:
        return "the samples are not evenly spaced"
    try:
        with np.errstate(all="ignore"):
            return _designed(model)
    except NoGuarantee as reason:
        return str(reason)


class Checker:
    """The tests at work on a batch."""

    def __init__(self, model: Model, tests: Relations, runs: int) -> None:
        self._tests, self._range, self._sample = tests, model.input_range, 0
        self._recent = np.zeros((runs, *tests.weights.shape[1:]))
        self._bounded = np.ones(runs, bool)

    def step(self, seen: Observation) -> Floats:
        """(runs,): the largest sum over its limit. A test that lacks a sample is left out, and so is a run
        whose commands have left their range."""
        tests, recent = self._tests, self._recent
        recent[:, :-1] = recent[:, 1:]
        recent[:, -1] = np.hstack([seen.measured, seen.command]).clip(-HUGE, HUGE)
        terms = np.where(tests.weights != 0, tests.weights * recent[:, None], 0.0)
        sums = terms.reshape(len(recent), len(tests.spans), -1).sum(axis=2) + tests.constant
        ratios = np.nan_to_num(abs(sums) / tests.limits(np.array([float(self._sample)])))
        worst = np.where(self._bounded, ratios.max(axis=1), 0.0)
        self._bounded &= ((self._range.lower <= seen.command) & (seen.command <= self._range.upper)).all(1)
        self._sample += 1
        return worst


class _Responses:
    """How the measurements of `span` steps follow from the first state, the known inputs and the errors."""

    def __init__(self, plant: Linear, bound: NormBound, span: int) -> None:
        self._plant, self._bound, self._span = plant, bound, span
        sensors, n = plant.C.shape
        middle = (plant.corners.min(axis=0) + plant.corners.max(axis=0)) / 2
        rest, inverse = plant.corners - middle, np.linalg.inv(bound.L)
        # The error of the middle dynamics is within fixed + growing V, and the state within axes V.
        self._fixed = (abs(rest[..., n:]) @ plant.commands).max(axis=0) + plant.w
        self._growing = np.linalg.norm(rest[..., :n] @ inverse, axis=2).max(axis=0)
        self._axes, self._v = np.linalg.norm(inverse, axis=1), np.tile(plant.v, span + 1)
        parts, E, F, self._spread = 1, middle[:, :n], np.eye(n), np.eye(n)
        if plant.period:
            parts, h = _SUBSTEPS, plant.period / _SUBSTEPS
            (E, F), (_, self._spread) = (exponential(A, h) for A in (E, abs(E)))
        # How each measurement follows from the state after each sub-step, and from the known inputs.
        seen = np.zeros((span * parts + 1, span + 1, sensors, n))
        for at in range(span * parts, -1, -1):
            seen[at] = seen[at + 1] @ E if at < span * parts else 0.0
            if at % parts == 0:
                seen[at, at // parts] = plant.C
        self._effects = seen.reshape(len(seen), -1, n)
        known = self._effects[1:] @ F @ middle[:, n:]
        self._known = known.reshape(span, parts, *known.shape[1:]).sum(axis=1)

    def proposals(self) -> Iterator[Floats]:
        """Weights (samples, sensors) for an offset on an input, or on a sensor at its last sample or all."""
        span, sensors, effects = self._span, len(self._plant.C), self._effects
        V = float(self._bound.bound(np.array([0.0, 4.0 * LONGEST])).max())
        error = np.tile(self._spread @ (self._fixed + self._growing * V), len(effects) - 1)
        costs = np.concatenate([self._v, self._axes * V, error])
        rows = np.vstack([np.eye(effects.shape[1]), *effects.swapaxes(1, 2)])
        lasting = [np.eye(span + 1)[-1], np.ones(span + 1)]
        shapes = [np.kron(when, which) for when, which in product(lasting, np.eye(sensors))]
        for shape in (*shapes, *self._known.sum(axis=0).T[:-1]):
            if (weights := _proposed(costs[:, None] * rows, shape)) is not None:
                yield weights.reshape(-1, sensors)

    def test(self, proposal: Floats) -> tuple[int, Floats, float, float, float, Floats]:
        """The entries of `Relations` for these weights."""
        span, weights, commands, axes = self._span, proposal.ravel(), self._plant.commands, self._axes
        through = -(weights @ self._known)
        table = np.hstack([proposal, np.pad(through[:, :-1], ((0, 1), (0, 0)))])
        reach = abs(weights @ self._effects)
        errors = reach[1:].sum(axis=0) @ self._spread
        noise = abs(weights) @ self._v + errors @ self._fixed
        noise += _ROUNDING * (noise + (abs(weights) @ abs(self._known) @ commands).sum()) + 1 / HUGE
        slope = reach[0] @ axes + errors @ self._growing
        slope += _ROUNDING * (slope + (abs(weights) @ abs(self._effects[0])) @ axes)
        return span, np.pad(table, ((LONGEST - span, 0), (0, 0))), through[:, -1].sum(), noise, slope, errors


def _designed(model: Model) -> Relations:
    plant, unit = linear(model), scales(model)
    normalised = standard(model, plant)
    L = proposed_norm(normalised)
    bound, found = norm_bound(plant, L / unit.states), []
    for span in SPANS:
        true, rough = _Responses(plant, bound, span), _Responses(normalised, norm_bound(normalised, L), span)
        found += [true.test(weights / unit.sensors) for weights in rough.proposals()]
    if not found:
        raise NoGuarantee("the state can grow too fast for any test on a few samples")
    spans, tables, constants, noises, slopes, gains = map(np.array, zip(*found, strict=True))
    return Relations(spans, tables, constants, noises, slopes, gains, plant, bound)


def _proposed(rows: Floats, shape: Floats) -> Floats | None:
    """Weights with the least sum of |rows weights| for a unit response to `shape`. They are the multipliers
    of the dual program: the largest multiple of `shape` that errors within their bounds can produce."""
    from scipy.optimize import linprog

    if not shape.any() or not np.all(abs(rows) < 1e12):
        return None
    result = linprog(
        np.append(np.zeros(len(rows)), -1.0),
        A_eq=np.column_stack([rows.T, -shape / abs(shape).max()]),
        b_eq=np.zeros(len(shape)),
        bounds=[*[(-1, 1)] * len(rows), (0, None)],
    )
    return np.array(result.eqlin.marginals) if result.success else None
