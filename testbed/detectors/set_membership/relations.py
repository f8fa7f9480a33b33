"""Direct tests on the latest samples, which hold in every mode and for all parameters.

The sets are outer approximations of which no width can be proved, so the guarantee rests on these tests.
Around the middle of all modes and parameters the dynamics are linear, with an error that `envelope` bounds.
A weighted sum of measurements and commands is then within a limit. Linear programs only propose the weights;
the limit is computed from them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from testbed.detectors.set_membership.envelope import Envelope, envelope
from testbed.engine.guarantee import NoGuarantee
from testbed.engine.observation import Observation
from testbed.jit import Floats, Ints
from testbed.model import AffineFlow, Model
from testbed.model.cache import per_model
from testbed.sets.intervals import HUGE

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
    envelope: Envelope

    def limits(self, samples: Floats) -> Floats:
        """(samples, tests): at these sample numbers; inf where a test would look back beyond the first."""
        oldest = samples[:, None] - self.spans
        V = np.maximum(self.envelope.bound(oldest.clip(0)), self.envelope.bound(samples)[:, None])
        return np.where(oldest >= 0, self.noise + self.slope * V, np.inf)


@per_model
def relations(model: Model) -> Relations | str:
    """The tests, or why there are none."""
    if model.intervals:
        return "the samples are not evenly spaced"
    try:
        with np.errstate(all="ignore"):
            return _designed(model, model.period, envelope(model, model.period))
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


def _designed(model: Model, period: float, bound: Envelope) -> Relations:
    (sensors, n), inputs = model.C.shape, len(model.inputs)
    middle = (bound.corners.min(axis=0) + bound.corners.max(axis=0)) / 2
    rest, inverse = bound.corners - middle, np.linalg.inv(bound.L)
    commands = np.append(abs(model.input_range.center) + model.input_range.radius, 1.0)
    # The error of the middle dynamics is within fixed + growing V, and the state within axes V.
    fixed = (abs(rest[..., n:]) @ commands).max(axis=0) + model.process_noise.bound
    growing = np.linalg.norm(rest[..., :n] @ inverse, axis=2).max(axis=0)
    axes, v = np.linalg.norm(inverse, axis=1), model.sensor_noise.bound
    parts, E, F, spread = 1, middle[:, :n], np.eye(n), np.eye(n)
    if isinstance(model.modes[0].flow, AffineFlow):
        parts, h = _SUBSTEPS, period / _SUBSTEPS
        (E, F), spread = _held(middle[:, :n], h), _held(abs(middle[:, :n]), h)[1]
    V = float(bound.bound(np.array([0.0, 4.0 * LONGEST])).max())

    found = []
    for span in SPANS:
        # How each measurement follows from the state after each sub-step, and from the known inputs.
        seen = np.zeros((span * parts + 1, span + 1, sensors, n))
        for at in range(span * parts, -1, -1):
            seen[at] = seen[at + 1] @ E if at < span * parts else 0.0
            if at % parts == 0:
                seen[at, at // parts] = model.C
        effects = seen.reshape(len(seen), -1, n)
        known = (effects[1:] @ F @ middle[:, n:]).reshape(span, parts, -1, inputs + 1).sum(axis=1)
        error = np.tile(spread @ (fixed + growing * V), span * parts)
        costs = np.concatenate([np.tile(v, span + 1), axes * V, error])
        rows = np.vstack([np.eye(effects.shape[1]), *effects.swapaxes(1, 2)])
        # The offsets that the tests are made for: on a sensor at the last sample or at all, or on an input.
        lasting = [np.eye(span + 1)[-1], np.ones(span + 1)]
        shapes = [np.kron(when, which) for when, which in product(lasting, np.eye(sensors))]
        for shape in (*shapes, *known.sum(axis=0).T[:-1]):
            if (weights := _proposed(costs[:, None] * rows, shape)) is None:
                continue
            table, through = np.zeros((LONGEST + 1, sensors + inputs)), -(weights @ known)
            table[-1 - span :, :sensors] = weights.reshape(-1, sensors)
            table[-1 - span : -1, sensors:] = through[:, :-1]
            reach = abs(weights @ effects)
            errors = reach[1:].sum(axis=0) @ spread
            noise = abs(weights) @ np.tile(v, span + 1) + errors @ fixed
            noise += _ROUNDING * (noise + (abs(weights) @ abs(known) @ commands).sum()) + 1 / HUGE
            slope = reach[0] @ axes + errors @ growing
            slope += _ROUNDING * (slope + (abs(weights) @ abs(effects[0])) @ axes)
            found.append((span, table, through[:, -1].sum(), noise, slope, errors))
    if not found:
        raise NoGuarantee("the state can grow too fast for any test on a few samples")
    spans, tables, constants, noises, slopes, gains = map(np.array, zip(*found, strict=True))
    return Relations(spans, tables, constants, noises, slopes, gains, bound)


def _held(A: Floats, h: float) -> tuple[Floats, Floats]:
    """exp(A h) and its integral."""
    n = len(A)
    both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * h)
    return both[:n, :n], both[:n, n:]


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
