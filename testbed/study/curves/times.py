"""Estimates from the times of first alarms, where some runs were over before theirs came."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, stdtrit

from testbed.jit import Bools, Floats

Estimate = tuple[float, float, float]
"""A value, and the ends of its 95% interval."""
UNKNOWN: Estimate = (math.nan, math.nan, math.nan)

NO_ALARM = "too few alarms were seen"
UNSTEADY = "the alarms do not come at a steady rate"
CUT_SHORT = "too many runs were cut short"
_Z = 1.959964
_SETTLING = 0.25
"""The share of the watched time that is left out of the tail's rate, since a detector starts up in it."""
_CRITICAL, _HARMLESS = 1.63, 0.02
"""Kolmogorov's test at the level of 1%, and the distance that a rate which drifts by 8% each way makes."""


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
        return self.value + seconds, float(np.maximum(self.low + seconds, 0.0)), self.high + seconds


def mean_time(alarm: Floats, until: Floats, period: float, steady: bool = True) -> Mean:
    """The mean time of the first `alarm` (runs,), of which those count that came by `until` (runs,). Both are
    NaN for never.

    It is the area under the Kaplan-Meier curve, as far as half of the runs would have been watched. Beyond
    that, alarms are taken to go on at the rate that they had after start-up, unless that rate is visibly not
    `steady`, or is not to be trusted. Then the mean of the times that were seen is a lower bound.
    """
    seen = alarm <= until
    lengths = np.nan_to_num(np.where(seen, alarm, until) / period + 1).round(6).clip(0)  # in samples
    if not lengths.any():
        return Mean(*UNKNOWN, CUT_SHORT)
    if seen.all():
        return _in_seconds(_plain_mean(lengths, 1.0), period)
    found = _with_tail(lengths, seen) if steady else Mean(*UNKNOWN, CUT_SHORT)
    if math.isnan(found.value):
        least = _plain_mean(lengths, lengths.max()).low
        found = found._replace(low=float(np.fmax(found.low, least)), high=math.nan)
    return _in_seconds(found, period)


def survival(lengths: Floats, seen: Bools) -> tuple[Floats, Floats, Floats, Floats]:
    """Kaplan-Meier. The distinct `lengths`, and at each: the runs that got so far, those whose alarm was
    `seen` there, and the probability of none until then."""
    times, which, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    at_risk = (len(lengths) - np.cumsum(counts) + counts).astype(float)
    alarms = np.bincount(which, seen, len(times)).astype(float)
    return times, at_risk, alarms, np.cumprod(1 - alarms / at_risk)


def _with_tail(lengths: Floats, seen: Bools) -> Mean:
    times, at_risk, alarms, quiet = survival(lengths, seen)
    going_on = np.append(at_risk[1:], 0.0)
    watched = np.cumprod(np.where(at_risk > alarms, going_on / np.maximum(at_risk - alarms, 1), 1.0))
    reach = int(np.argmax(watched < 0.5)) if watched[-1] < 0.5 else len(times) - 1
    widths = np.diff(times, prepend=0.0)
    areas = (np.append(1.0, quiet[:-1]) * widths)[: reach + 1]
    settled = math.floor(_SETTLING * times[reach])
    late = times > settled
    exposure = np.cumsum(at_risk * np.minimum(widths, times - settled) * late)
    count, tail = float(alarms[late].sum()), 0.0
    if quiet[reach] > 0:
        if not count:  # the rate is below that at which none would be seen once in 40 times
            least = quiet[reach] * exposure[-1] / -math.log(0.025)
            return Mean(math.nan, least, math.nan, NO_ALARM, 0)
        if not _steady(times[late], alarms[late], exposure[late], times[reach] - settled):
            return Mean(*UNKNOWN, UNSTEADY, count)
        tail = quiet[reach] * exposure[-1] / count
    # What one more alarm at each time would take off the mean, through the curve and through the rate.
    effect = late * tail / max(count, 1)
    remaining = areas.sum() - np.cumsum(areas) + tail
    effect[: reach + 1] += remaining / np.maximum(at_risk - alarms, 1)[: reach + 1]
    mean, variance = areas.sum() + tail, float((alarms * (1 - alarms / at_risk) * effect**2).sum())
    counted = tail / mean
    variance = counted * variance + (1 - counted) * _widened(variance, max(len(lengths), 2), 1.0)
    return _interval(mean, variance, counted)._replace(tail=count if tail else math.inf)


def _steady(times: Floats, alarms: Floats, exposure: Floats, span: float) -> bool:
    """At a steady rate, alarms add up as the time on watch does. A detector that judges only every few
    samples is allowed the steps that this makes."""
    at = alarms > 0
    share, due = np.cumsum(alarms[at]) / alarms.sum(), exposure[at] / exposure[-1]
    gap = float(np.diff(times[at]).min()) if at.sum() >= 4 else 1.0
    before = np.interp(times[at] - gap, np.append(times[0] - gap, times), np.append(0.0, exposure))
    ahead, behind = share - due, before / exposure[-1] - np.append(0.0, share[:-1])
    distance = max(ahead.max(), behind.max()) - (gap - 1) / span
    return bool(distance <= max(_CRITICAL / math.sqrt(alarms.sum()), _HARMLESS))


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
    value, low, high = ((length - 1) * period for length in samples[:3])
    return samples._replace(value=value, low=low, high=high)
