"""Theorem 1, proved for the tests that the monitor runs.

At an event the state lies in a known box, and one sample later in its image. A row g of conflict B or C fires
if g.x^ - |g|.radius exceeds its limit. For a measured state, with the noise v and the attack-free error e,

    g x^ - |g| |r|  >=  g x - |g| max(|v|, |2 e + v|) + m (g s - |g| |r_1|),

where s and r_1 are the responses of estimate and residual to a magnitude of 1. So each row gives a magnitude.
The rows of the mode that is left are the program (20) for d*; those of the mode that is entered, one sample
later, are (18) for z*. The paper assumes a small residual. Here r_1 is paid for; a large one is conflict A.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.detectors.conflict.reach import Reach, Tests, design
from testbed.detectors.deadlines import Detectable, amount, at_events, attacked_samples
from testbed.detectors.filter_response import Response, after_start, noise_bound, responses, thetas
from testbed.engine.contracts import Guarantee, NoGuarantee, Offset
from testbed.estimation.discretisation import crossings_of, mismatch_of
from testbed.estimation.filter_model import filter_model
from testbed.estimation.modes import discrete_observer
from testbed.estimation.rounding import padding
from testbed.estimation.state_bounds import ahead, arrival_boxes
from testbed.estimation.steady import Theta, steady_gains
from testbed.jit import Bools, Floats
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.sets.intervals import CANCELLED


@per_model
def guarantee(model: Model, offset: Offset, theta: Theta, reach: Reach, delta: int | None) -> Guarantee:
    """The smaller of conflict A's after the start, and that of B or C at an event."""
    found: list[Guarantee] = []
    details: list[str] = []
    with contextlib.suppress(NoGuarantee):
        found.append(at_events(model, offset, detectable(model, offset, theta, reach, delta)))
        details += found[0].details
    try:
        volume = after_start(model, offset, theta, lambda *bounds: _volume(model, *bounds))
        found.append(volume)
        details.append(f"Conflict A is certain above {amount(volume.magnitude, offset.unit)}, {volume.by}.")
    except NoGuarantee:
        if not found:
            raise
    return replace(min(found, key=lambda each: each.magnitude), details=tuple(details))


def _volume(model: Model, gain: Floats, noise: Floats, limit: Floats) -> Floats:
    """The least magnitude at which prod (|r| + v) / (|C| theta + 2 v) must pass 1, by bisection."""
    v, pad = model.sensor_noise.bound, padding(model).sensors

    def passes(exponent: Floats) -> Bools:
        least = np.maximum(np.exp(exponent)[:, None] * gain - noise, 0.0)
        return (np.log(np.maximum(least + v, pad)) - np.log(limit + v)).sum(axis=1) > 0

    low, high = np.full(len(gain), -200.0), np.full(len(gain), 200.0)
    for _ in range(52):
        passed = passes(middle := (low + high) / 2)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return np.where(passes(high), np.exp(high), np.inf)


class _Estimate(NamedTuple):
    """By attacked sample and state: the bounds on s, that on |r_1|, what noise and rounding take from the
    test, and the response that is too small to count."""

    low: Floats
    high: Floats
    residual: Floats
    loss: Floats
    negligible: Floats


def detectable(
    model: Model, offset: Offset, theta: Theta, reach: Reach, delta: int | None
) -> dict[str, Detectable]:
    """Per event, the worst over its transitions, the mode estimates that can precede them, and the starts."""
    if offset.actuators:
        raise NoGuarantee("an offset on an actuator can drive the state out of the invariants")
    observer, tests = discrete_observer(model), design(model, reach, delta)
    samples = attacked_samples(model, offset)
    estimates = [_estimate(model, theta, response) for response in responses(model, offset, samples + 1)]
    found: dict[str, Detectable] = {}
    for transition, box in zip(model.transitions, arrival_boxes(model), strict=True):
        if not transition.observable or box is None:
            continue
        event, target = transition.event, model.mode_index(transition.target)
        now = -box.support(-tests.g)
        later = -next(ahead(model, target, box, -tests.g))
        if (between := crossings_of(model)) is not None and between.stay < 2:  # it may switch again
            later -= np.abs(tests.g) @ mismatch_of(model)
        for before in observer.reachable(observer.initial):
            if transition.source not in observer.estimates[before]:
                continue
            after = observer.following[before, model.event_index(event)]
            dwell = 1.0 if after != before else math.inf
            for estimate in estimates:
                d = _enough(tests, observer.members[before], now, math.inf, estimate)[:-1]
                z = _enough(tests, observer.members[after], later, dwell, estimate)[1:]
                enough = Detectable(d, np.minimum(d, z))
                found[event] = Detectable(*np.maximum(found.get(event, enough), enough))
    return found


def _estimate(model: Model, theta: Theta, response: Response) -> _Estimate:
    readout, gains = filter_model(model).readout, steady_gains(model, "certified")
    shown, v = readout.any(axis=1), np.abs(readout) @ model.sensor_noise.bound
    error = response.largest(noise_bound(model, np.diag(1.0 + shown), readout))
    loss = np.where(shown, np.maximum(error, v) + v, error + response.largest(thetas(model, theta)))
    residual = np.abs(response.residual).max(axis=0) @ np.abs(readout).T
    negligible = response.negligible(np.eye(len(readout)), readout)
    return _Estimate(response.shift[0], response.shift[1], residual, loss + 3 * gains.padding, negligible)


def _enough(tests: Tests, modes: Bools, least: Floats, dwell: float, estimate: _Estimate) -> Floats:
    """By sample, the magnitude at which some row of each of `modes` fires, if g.x is at least `least`.
    A row whose limit gives way is of no use after an unknown `dwell`."""
    worst = np.zeros(len(estimate.loss))
    for begin, _, end in tests.rows[modes]:
        best = np.full(len(worst), np.inf)
        for row in range(begin, end):
            g, slack = tests.g[row], tests.slack[row]
            gap = (
                tests.limit[row]
                + (slack * dwell if slack else 0.0)
                - least[row]
                + CANCELLED * abs(tests.limit[row])
            )
            if gap == np.inf:
                continue
            rate = estimate.low @ np.maximum(g, 0) + estimate.high @ np.minimum(g, 0)
            rate -= estimate.residual @ np.abs(g)
            needed, counts = gap + estimate.loss @ np.abs(g), rate > estimate.negligible @ np.abs(g)
            best = np.minimum(best, np.divide(needed, rate, out=np.full(len(rate), np.inf), where=counts))
        worst = np.maximum(worst, best)
    return worst
