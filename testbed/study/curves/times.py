"""Estimates from the times of first alarms, where some runs were over before theirs came."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, stdtrit

from testbed.jit import Bools, Floats

Estimate = tuple[float, float, float]
"""A value, and the ends of its 95% interval."""
UNKNOWN: Estimate = (math.nan, math.nan, math.nan)

NO_ALARM = "too few alarms were seen"
UNSTEADY = "the alarms do not come at a steady rate"
CUT_SHORT = "too many runs were cut short"
UNALIKE = "some runs seem to alarm more often than others"
UNTESTED = "the detector judges few samples, and its alarms are too few to show a steady rate"
MISSED = "runs missed the attack"
IF_ALIKE = (
    "Beyond the horizon, all runs are taken to alarm at one rate. If what they draw changes that rate, the "
    "run length is too short, perhaps many times."
)
ENOUGH_TO_TEST = 10
"""With fewer alarms, a rate that is not steady would not show."""
_Z = 1.959964
_SETTLING = 0.25
"""The share of the watched time that is left out of the tail's rate, since a detector starts up in it."""
_CRITICAL, _HARMLESS = 1.63, 0.02
"""Kolmogorov's test at the level of 1%, and the distance that a rate which drifts by 8% each way makes."""
_FALLING = 2.576
"""The one-sided test for a falling rate, at the level of 0.5%."""
_BY_CHANCE = 1e-3
_SHORT_BURST, _HARMLESS_SPREAD = 1.5, 0.05
"""In samples, and as the variance of the runs' rates over the square of their mean."""


class Mean(NamedTuple):
    """In seconds. If `doubt` says why there is no value, `low` may still bound it. `tail` is the number of
    alarms behind the rate that is taken to go on, or inf if the mean needs none."""

    value: float
    low: float
    high: float
    doubt: str = ""
    tail: float = math.inf

    def after(self, seconds: float) -> Estimate:
        """The mean of the times plus `seconds`."""
        return self.value + seconds, self.low + seconds, self.high + seconds


def mean_time(alarm: Floats, until: Floats, period: float, steady: bool = True, suspicion: str = "") -> Mean:
    """The mean time of the first `alarm` (runs,), of which those count that came by `until` (runs,). Both are
    NaN for never.

    It is the area under the Kaplan-Meier curve, as far as half of the runs would have been watched. Beyond
    that, alarms are taken to go on at the rate that they had after start-up, unless that rate is visibly not
    `steady`, or is not to be trusted. Then the mean of the times that were seen is a lower bound.

    A `suspicion` is a doubt from elsewhere. If the runs are UNALIKE, the quiet ones are left over, so the
    steady rate itself gives a lower bound. Enough alarms at a steady rate dispel any other.
    """
    lengths, seen = _in_samples(alarm, until, period)
    if not lengths.any():
        return Mean(*UNKNOWN, CUT_SHORT)
    if seen.all():
        return _in_seconds(_plain_mean(lengths, 1.0), period)
    found = _with_tail(lengths, seen) if steady else Mean(*UNKNOWN, CUT_SHORT)
    if suspicion == UNALIKE and not found.doubt and found.tail < math.inf:
        found = found._replace(value=math.nan, doubt=UNALIKE)
    elif suspicion and not found.doubt and found.tail < ENOUGH_TO_TEST:
        found = Mean(*UNKNOWN, suspicion, found.tail)
    return _in_seconds(_bound(found, lengths) if found.doubt else found, period)


def mean_delay(delay: Floats, until: Floats, over: Bools, period: float) -> Mean:
    """Likewise, but with no tail, since an attack may grow, end or differ from run to run. So there is only a
    bound unless the Kaplan-Meier curve comes down to 0. A run that is `over` before the horizon, perhaps
    through the attack, need not be like those that go on."""
    lengths, seen = _in_samples(delay, until, period)
    if not lengths.any():
        return Mean(*UNKNOWN, CUT_SHORT)
    # If the delays come near the horizon, it may be luck that no run went beyond it.
    unseen = lengths.max() if 2 * (lengths.max() - 1) * period > np.nan_to_num(until).max() else 1.0
    if seen.all():
        return _in_seconds(_plain_mean(lengths, unseen), period)
    if (over & ~seen).any():
        return _in_seconds(_bound(Mean(*UNKNOWN, "runs were cut short without an alarm"), lengths), period)
    curve = _Curve(lengths, seen)
    if not curve.left:
        return _in_seconds(curve.mean(unseen=unseen), period)
    least = curve.mean(unseen=curve.times[curve.reach]).low
    return _in_seconds(_bound(Mean(math.nan, least, math.nan, MISSED), lengths), period)


def are_alike(alarm: Floats, until: Floats, counts: Floats) -> bool:
    """Whether the `counts` (runs,) of samples with an alarm allow that all runs have one rate. More spread
    than Poisson's speaks against it, unless the runs whose first `alarm` came late show long bursts."""
    known = (until > 0) & ~np.isnan(counts)
    alarm, until, counts = alarm[known], until[known], counts[known]
    if not len(late := counts[alarm > until / 2]) or late.mean() > _SHORT_BURST:
        return True
    due = counts.sum() * until / until.sum()
    pairs, expected = (counts * (counts - 1)).sum() / 2, (due**2).sum() / 2
    # Pairs of alarms within a run. While few are expected, their number is Poisson's too.
    chance = gammainc(pairs, expected) if pairs else 1.0
    return bool(chance > 5 * _BY_CHANCE or pairs < (1 + _HARMLESS_SPREAD) * expected)


def survival(lengths: Floats, seen: Bools) -> tuple[Floats, Floats, Floats, Floats]:
    """Kaplan-Meier. The distinct `lengths`, and at each: the runs that got so far, those whose alarm was
    `seen` there, and the probability of none until then."""
    times, which, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    at_risk = (len(lengths) - np.cumsum(counts) + counts).astype(float)
    alarms = np.bincount(which, seen, len(times)).astype(float)
    return times, at_risk, alarms, np.cumprod(1 - alarms / at_risk)


class _Curve:
    """Kaplan-Meier, up to the position `reach`, where fewer than half of the runs would have gone on. `left`
    is the probability of no alarm until there."""

    def __init__(self, lengths: Floats, seen: Bools) -> None:
        self.times, self.at_risk, self.alarms, self.quiet = survival(lengths, seen)
        silent, going_on = self.at_risk - self.alarms, np.append(self.at_risk[1:], 0.0)
        watched = np.cumprod(np.where(silent > 0, going_on / np.maximum(silent, 1), 1.0))
        self.reach = int(np.argmax(watched < 0.5)) if watched[-1] < 0.5 else len(self.times) - 1
        self.widths, self.left = np.diff(self.times, prepend=0.0), float(self.quiet[self.reach])

    def mean(self, tail: float = 0.0, through_rate: Floats | float = 0.0, unseen: float = 1.0) -> Mean:
        """Its area plus a `tail`, which one more alarm at each time would shorten by `through_rate`."""
        at_risk, alarms, within = self.at_risk, self.alarms, slice(self.reach + 1)
        areas = (np.append(1.0, self.quiet[:-1]) * self.widths)[within]
        effect = np.zeros(len(alarms)) + through_rate
        effect[within] += (areas.sum() - np.cumsum(areas) + tail) / np.maximum(at_risk - alarms, 1)[within]
        mean, variance = areas.sum() + tail, float((alarms * (1 - alarms / at_risk) * effect**2).sum())
        counted = tail / mean
        variance = counted * variance + (1 - counted) * _widened(variance, max(int(at_risk[0]), 2), unseen)
        return _interval(mean, variance, counted)


def _in_samples(alarm: Floats, until: Floats, period: float) -> tuple[Floats, Bools]:
    """How long each run was silent, with the sample of its alarm, and whether that was seen."""
    seen = alarm <= until
    return np.nan_to_num(np.where(seen, alarm, until) / period + 1).round(6).clip(0), seen


def _bound(found: Mean, lengths: Floats) -> Mean:
    return found._replace(
        low=float(np.fmax(found.low, _plain_mean(lengths, lengths.max()).low)), high=math.nan
    )


def _with_tail(lengths: Floats, seen: Bools) -> Mean:
    """Where alarms can come only every few samples, time is counted in those chances."""
    if (gap := _gap(lengths[seen])) > 1:
        first = (lengths[seen][0] - 1) % gap + 1
        found = _with_tail((lengths - first) // gap + 1, seen)
        value, low, high = (first + gap * (chances - 1) for chances in found[:3])
        return found._replace(value=value, low=low, high=high)
    curve = _Curve(lengths, seen)
    if not curve.left:
        return curve.mean()
    settled = math.floor(_SETTLING * curve.times[curve.reach])
    late = curve.times > settled
    exposure = np.cumsum(curve.at_risk * np.minimum(curve.widths, curve.times - settled) * late)
    if not (count := float(curve.alarms[late].sum())):
        # The rate is below that at which none would be seen once in 40 times.
        return Mean(math.nan, curve.left * exposure[-1] / -math.log(0.025), math.nan, NO_ALARM, 0)
    tail = curve.left * exposure[-1] / count
    found = curve.mean(tail, late * tail / count)._replace(tail=count)
    if doubt := _unsteady(curve.times[late], curve.alarms[late], exposure[late] / exposure[-1], settled):
        return Mean(math.nan, found.low if doubt == UNALIKE else math.nan, math.nan, doubt, count)
    return found


def _gap(lengths: Floats) -> int:
    """The samples from one chance of an alarm to the next, if the alarms are enough to show it."""
    steps = np.diff(np.unique(lengths))
    if len(steps) < 2 or (steps != steps.round()).any():
        return 1
    gap = int(np.gcd.reduce(steps.astype(np.int64)))
    return gap if float(gap) ** (1 - len(lengths)) < _BY_CHANCE else 1


def _unsteady(times: Floats, alarms: Floats, due: Floats, settled: float) -> str:
    """At a steady rate, alarms add up as the share of the time on watch does, which is `due`."""
    count, at = alarms.sum(), alarms > 0
    share = np.cumsum(alarms[at]) / count
    before = np.interp(times[at] - 1, np.append(settled, times), np.append(0.0, due))
    distance = max((share - due[at]).max(), (before - np.append(0.0, share[:-1])).max())
    if distance > max(_CRITICAL / math.sqrt(count), _HARMLESS):
        return UNSTEADY
    early = 0.5 - alarms[at] @ (before + due[at]) / 2 / count  # Laplace's test
    return UNALIKE if early > max(_FALLING / math.sqrt(12 * count), _HARMLESS / 2) else ""


def _plain_mean(lengths: Floats, unseen: float) -> Mean:
    if len(lengths) == 1:
        return Mean(float(lengths[0]), math.nan, math.nan)
    return _interval(float(lengths.mean()), _widened(lengths.var() / len(lengths), len(lengths), unseen), 0.0)


def _widened(variance: float, runs: int, unseen: float) -> float:
    """As Student's interval is. Even if all runs were alike, a few in the next such study could differ from
    them by `unseen` samples."""
    student = runs / (runs - 1) * (stdtrit(runs - 1, 0.975) / _Z) ** 2
    return float(variance * student + (math.log(0.025) / _Z * unseen / runs) ** 2)


def _interval(mean: float, variance: float, counted: float) -> Mean:
    """That of an exponential mean, from as many alarms as would make it vary as much. `counted` is the share
    of the mean that rests on a count of alarms, whose exact interval allows for one more."""
    alarms = mean**2 / variance
    low, high = mean * alarms / gammaincinv([alarms + counted, alarms], [0.975, 0.025])
    return Mean(float(mean), min(float(low), mean), float(high))


def _in_seconds(samples: Mean, period: float) -> Mean:
    value, low, high = (float(np.maximum(length - 1, 0)) * period for length in samples[:3])
    return samples._replace(value=value, low=low, high=high)
