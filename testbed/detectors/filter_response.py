"""What an offset does to the steady filter. The filter is linear, so under the magnitude m

    x^ - x = m s - e,     r = m (d p - C s) + C e + v,
    s(k)   = F s(k-1) + K d p(k) - (I - K C) B a p(k-1),

where e is the error without an attack, p the profile, and d and a select the sensors and the actuators.
With one dynamics s is exact. With several it is enclosed, step by step, for every order of switches.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from testbed.detectors.deadlines import NEAR_BEST, attacked_samples, step_assumptions, within_samples
from testbed.engine.contracts import Assumption, Guarantee, NoGuarantee, Offset
from testbed.estimation.discretisation import Sampled, crossings_of, discretise, mismatch_of
from testbed.estimation.filter_model import filter_model
from testbed.estimation.modes import discrete_observer
from testbed.estimation.rounding import padding, resolution
from testbed.estimation.steady import Theta, steady_gains
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.model.sampling import periods
from testbed.sets.intervals import VAST

_FORGOTTEN = 1e-3
_MOST_ROUNDS = 2_000


class Response(NamedTuple):
    """For the starts between the samples `first` and `last`, and a magnitude of 1: bounds (2, samples, ...)
    from below and above on s and on the residual, from the first attacked sample on."""

    first: int
    last: int
    shift: Floats
    residual: Floats

    def largest(self, table: Floats) -> Floats:
        """At each attacked sample, a bound on a table by sample whose last row holds from there on."""
        width, ahead, covered = min(self.last - self.first + 1, len(table)), table.copy(), 1
        while covered < width:  # each row becomes the largest of the `width` from there on
            step = min(covered, width - covered)
            ahead[:-step], covered = np.maximum(ahead[:-step], ahead[step:]), covered + step
        return ahead[np.minimum(self.first + np.arange(self.shift.shape[1]), len(table) - 1)]

    def negligible(self, of_shift: Floats, of_residual: Floats) -> Floats:
        """By attacked sample, the level below which a sum with these weights is rounding error."""
        shift, residual = (np.abs(bounds).max(axis=0) for bounds in (self.shift, self.residual))
        return 1e-9 * np.maximum.accumulate(shift @ np.abs(of_shift).T + residual @ np.abs(of_residual).T)


@per_model
def filter_relies_on(model: Model) -> tuple[Assumption, ...]:
    """Nothing, unless ranges bound the error of a step, or the filter may start late, from an invariant."""
    model = discretise(model)
    if isinstance(model, Sampled) and model.conditional:
        return ("invariants", "ranges")
    observer = discrete_observer(model)
    waits = min(filter_model(model).dynamics[sorted(observer.reachable(observer.initial))]) < 0
    return ("invariants",) if waits or not model.initial.bounded else ()


def responses(model: Model, offset: Offset, samples: int) -> list[Response]:
    """A start at sample 0 is a case of its own, since the filter begins there."""
    period, system = model.period, filter_model(model)
    first, last = (math.ceil(periods(time, period)) for time in (offset.earliest, offset.latest))
    K, correction, F = _matrices(model)
    d, push = offset.on_sensors(model), correction @ system.B[_dynamics(model)] @ offset.on_actuators(model)
    # Between these delays of the first attacked sample, the response is linear in the delay.
    delays = [
        0.0,
        float(periods(offset.rise, period) % 1) * period if offset.rise < math.inf else 0.0,
        period,
    ]
    if offset.earliest == offset.latest:
        delays = [float(first - periods(offset.earliest, period)) * period]
    cases = [(0, 0, [0.0])] * (first == 0) + [(max(first, 1), last, delays)] * (last > 0)
    found = []
    for begin, end, lags in cases:
        shifts, residuals = [], []
        for lag in set(lags):
            profile = offset.profile(lag + period * np.arange(samples))
            opening = K @ d if begin else (_start(model)[1] * (system.readout @ d))[None]
            center, radius = np.zeros((samples, F.shape[1])), np.full((samples, F.shape[1]), VAST)
            _enclose(F, K @ d, push, opening, profile, center, radius)
            middle, width = np.outer(profile, d) - center @ model.C.T, radius @ np.abs(model.C).T
            shifts += [center - radius, center + radius]
            residuals += [middle - width, middle + width]
        hulls = (np.array([np.min(ends, axis=0), np.max(ends, axis=0)]) for ends in (shifts, residuals))
        found.append(Response(begin, end, *hulls))
    return found


@per_model
def thetas(model: Model, theta: Theta) -> Floats:
    """(samples, states): the most that the monitor takes for theta. The last row holds from there on."""
    gains = steady_gains(model, theta)
    return (
        np.maximum(gains.fixed + _errors(model, theta), gains.theta[_dynamics(model)].max(axis=0))
        + gains.padding
    )


def noise_bound(model: Model, of_error: Floats, of_noise: Floats) -> Floats:
    """By sample, a bound on |of_error e + of_noise v|. It minds that e holds -K v of the same sample."""
    errors, v = _errors(model, "certified"), model.sensor_noise.bound
    K, correction, F = _matrices(model)
    w = model.process_noise.bound + mismatch_of(model)
    fresh = np.abs(of_error @ correction) @ w + np.abs(of_noise - of_error @ K) @ v
    later = (errors @ np.abs(of_error @ F).transpose(0, 2, 1) + fresh[:, None]).max(axis=0)
    rounding = np.abs(of_error) @ steady_gains(model, "certified").padding
    return np.vstack([np.abs(of_error) @ errors[0] + np.abs(of_noise) @ v, later]) + rounding


def after_start(
    model: Model, offset: Offset, theta: Theta, enough: Callable[[Floats, Floats, Floats], Floats]
) -> Guarantee:
    """The guarantee of a test on the residual, for the best sample until the response has settled.

    At each sample |r| >= m gain - noise, and the monitor's |C| theta + v is at most `limit`. All three are
    (samples, sensors), and `enough(gain, noise, limit)` gives the magnitude that passes the test.
    """
    assumptions = step_assumptions(model, offset)
    scale = resolution(model).states
    decay = (steady_gains(model, "certified").decay * (scale / scale[:, None])).max(axis=(0, 2, 3))
    rising = math.ceil(periods(offset.rise, model.period)) if offset.rise < math.inf else 0
    # An attack is no longer active at the instant at which it ends.
    lasting = min(attacked_samples(model, offset), math.ceil(periods(offset.lasts, model.period)))
    samples = max(min(rising + int(np.argmax(decay < _FORGOTTEN)) + 2, lasting), 1)
    noise = noise_bound(model, model.C, np.eye(len(model.sensors)))
    limit = thetas(model, theta) @ np.abs(model.C).T + model.sensor_noise.bound + padding(model).sensors
    magnitudes = np.zeros(samples)
    for response in responses(model, offset, samples):
        gain = np.maximum(response.residual[0], -response.residual[1])
        gain[gain < response.negligible(model.C, np.eye(len(model.C)))] = 0.0
        magnitudes = np.maximum(magnitudes, enough(gain, response.largest(noise), response.largest(limit)))
    if np.isinf(magnitudes.min()):
        raise NoGuarantee("no residual is certain to show this offset")
    k = int(np.argmax(magnitudes <= NEAR_BEST * magnitudes.min()))
    return within_samples(model, float(magnitudes[k]), k, assumptions)


def _dynamics(model: Model) -> Ints:
    """Those that the filter can come to follow."""
    observer, system = discrete_observer(model), filter_model(model)
    found = np.unique(system.dynamics[sorted(observer.reachable(observer.initial))])
    if found[0] < 0:
        raise NoGuarantee("the filter may have to wait for an event that reveals the dynamics")
    return found


def _matrices(model: Model) -> tuple[Floats, Floats, Floats]:
    """K, I - K C and F, stacked by dynamics."""
    system, gains, used = filter_model(model), steady_gains(model, "certified"), _dynamics(model)
    correction = np.eye(len(model.states)) - gains.K[used] @ model.C
    return gains.K[used], correction, correction @ system.A[used]


def _start(model: Model) -> tuple[Floats, Bools]:
    """The bound on the error at sample 0, and which states the filter takes from that measurement."""
    system = filter_model(model)
    _, known, measured = system.known[-1]
    return np.where(measured, np.abs(system.readout) @ system.v, known), measured > 0


@per_model
def _errors(model: Model, theta: Theta) -> Floats:
    """By sample, the filter's running bound |F^k| b + noise(k). A switch starts it again from its value, so
    with several dynamics the last row is a bound that no stay in any of them can leave."""
    gains, used, origin = steady_gains(model, theta), _dynamics(model), _start(model)[0]
    decay, noise = gains.decay[used], gains.noise[used]
    if len(used) == 1:
        return decay[0] @ origin + noise[0]

    jump, between = np.abs(_matrices(model)[1]) @ mismatch_of(model), crossings_of(model)
    shortest = 1 if between is None else min(between.stay, decay.shape[1] - 1)

    def after_a_stay(bound: Floats, least: int = shortest) -> Floats:
        return (decay[:, least:] @ bound + noise[:, least:] + jump[:, None]).max(axis=(0, 1))

    bound = after_a_stay(origin, 1)
    for _ in range(_MOST_ROUNDS):
        if np.all((following := after_a_stay(bound)) <= bound):
            within = (decay[:, 1:] @ bound + noise[:, 1:]).max(axis=(0, 1))
            return np.array([origin, np.maximum(bound, within)])
        if following.max() > VAST:
            break
        bound = np.maximum(bound, following * (1 + 1e-6))
    raise NoGuarantee("fast switching can raise the bound on the filter's error without limit")


@kernel
def _enclose(
    F: Floats, gain: Floats, push: Floats, opening: Floats, p: Floats, center: Floats, radius: Floats
) -> None:
    """Set the centre and the radius of s, until it is vast. At the first sample it is p times one of the rows
    of `opening`."""
    n = F.shape[1]
    for k in range(len(p)):
        for i in range(n):
            low, high = np.inf, -np.inf
            for q in range(len(F) if k else len(opening)):
                middle, width = gain[q, i] * p[k] - push[q, i] * p[k - 1] if k else opening[q, i] * p[0], 0.0
                for j in range(n if k else 0):
                    middle += F[q, i, j] * center[k - 1, j]
                    width += abs(F[q, i, j]) * radius[k - 1, j]
                low, high = min(low, middle - width), max(high, middle + width)
            center[k, i], radius[k, i] = (low + high) / 2, (high - low) / 2
            if radius[k, i] > VAST:
                for j in range(n):
                    center[k, j], radius[k, j] = 0.0, VAST
                return
