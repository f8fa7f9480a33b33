"""Estimates over several cases with 95% intervals, and tests of the difference between two.

Arrays have the shape (cases, runs). Runs of one number share their noise, so a column is the independent
unit. Its variance gives an effective number of trials for an interval that would be exact for independent
ones (Korn and Graubard, 1998), and is so for a single case.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import betainc, betaincinv, ndtr, stdtr, stdtrit

from testbed import rounding
from testbed.jit import Bools, Floats, Ints
from testbed.study.curves.roc import above

Estimate = tuple[float, float, float]
"""A value, and the ends of its interval."""
UNKNOWN: Estimate = (math.nan, math.nan, math.nan)

_MOST_EXACT = 50_000_000
"""The additions that the exact test may take."""
_NODES = np.linspace(-5.5, 5.5, 111)
"""Standard normal values, over which a distribution is integrated."""


class Observed(NamedTuple):
    """One side of a comparison.

    values     what each run counts as. Booleans make a share, and other numbers a mean
    weights    whole numbers. A weight of 0 leaves a run out
    otherwise  where an outcome is unknown, the other end of what it may be. Elsewhere the value
    """

    values: np.ndarray
    weights: np.ndarray
    otherwise: np.ndarray

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights)) if self.weights.any() else math.nan


class Difference(NamedTuple):
    """With its 95% interval, the two-sided p-value, and the name of the test."""

    value: float
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan
    test: str | None = None


def share(successes: Bools, weights: Floats) -> Estimate:
    """The weighted share of successes. A weight of 0 leaves a run out."""
    if not weights.any():
        return UNKNOWN
    value, trials = _share_and_trials(successes, weights)
    return _with_interval(value, trials)


def median(values: Floats, weights: Floats) -> Estimate:
    """The weighted median, between two order statistics. Under six runs give no interval."""
    if not (counted := weights > 0).any():
        return UNKNOWN
    order = np.argsort(values[counted])
    ordered, reached = values[counted][order], np.cumsum(weights[counted][order]) / weights.sum()

    def quantile(level: float) -> float:
        return float(ordered[np.searchsorted(reached, [level - 1e-12, level + 1e-12])].mean())

    middle = quantile(0.5)
    trials = int(_share_and_trials(values <= middle, weights)[1] + 1e-9)
    if not (rank := stats.binom.ppf(0.025, trials, 0.5)):
        return middle, math.nan, math.nan
    return middle, quantile((rank - 0.5) / trials), quantile(1 - (rank - 0.5) / trials)


def area(positives: Floats, attacked: Bools, negatives: Floats, weights: Floats) -> Estimate:
    """The mean over the cases, with `weights` (cases,), of the chance that an attacked run scores above an
    attack-free one; a tie counts half. Each run's influence is that of DeLong et al. (1988)."""
    cases, runs = np.flatnonzero(attacked.any(axis=1)), attacked.shape[1]
    if not len(cases):
        return UNKNOWN
    value, influence = 0.0, np.zeros(runs)
    for case, weight in zip(cases, weights[cases] / weights[cases].sum(), strict=True):
        scores = positives[case, attacked[case]]
        wins, losses = _below(scores, negatives[case]), 1 - _below(negatives[case], scores)
        value += weight * wins.mean()
        influence[attacked[case]] += weight * (wins - wins.mean()) / len(scores)
        influence += weight * (losses - wins.mean()) / runs
    # A mean over all pairs of n runs varies no more than one over n / 2 separate pairs (Hoeffding, 1963).
    least, most = attacked.any(axis=0).sum() / 2, 2 * attacked.sum()
    value = round(value, 12)
    return _with_interval(value, _trials(value, influence, runs, least, most))


def roc(positives: Floats, attacked: Bools, negatives: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The corners of the cases' ROC curves, averaged at each false-alarm rate. `area` lies below it."""
    cases, runs = np.flatnonzero(attacked.any(axis=1)), attacked.shape[1]
    steps = np.arange(runs)[:, None] + np.array([0, 1])
    heights = np.zeros((runs, 2)) if len(cases) else np.full((runs, 2), np.nan)
    for case, weight in zip(cases, weights[cases] / weights[cases].sum(), strict=True):
        scores, levels = positives[case, attacked[case]], np.sort(negatives[case])[::-1]
        over, first = (above(among, levels)[:, None] for among in (scores, levels))
        reaching, last = (above(among, levels, strictly=False)[:, None] for among in (scores, levels))
        heights += weight * (over + (reaching - over) * (steps - first) / (last - first)) / len(scores)
    return np.r_[0, steps.ravel() / runs, 1], np.r_[0, heights.ravel(), 1]


def sign_flip_test(differences: Ints) -> float:
    """The two-sided p-value that each run's difference is as likely to have the other sign. For one case it
    is McNemar's exact test. Very many runs get the normal approximation."""
    sizes = np.abs(differences[differences != 0])
    if not len(sizes):
        return 1.0
    unit = np.gcd.reduce(sizes)
    sizes, observed = sizes // unit, abs(int(differences.sum())) // unit
    if len(sizes) * int(sizes.sum()) > _MOST_EXACT:
        return min(1.0, 2 * float(stats.norm.sf((observed - 1) / np.linalg.norm(sizes))))
    chance = np.zeros((sizes.sum() - observed) // 2 + 1)  # of each sum of the minority's sizes
    chance[0] = 1.0
    for size in sizes:
        chance[size:] += chance[:-size].copy()
        chance /= 2
    return min(1.0, 2 * float(chance.sum()))


def difference(first: Observed, second: Observed, paired: bool) -> Difference:
    """The first mean less the second. If they are `paired`, the same column has the same noise in both.
    The interval and the p-value hold whatever the unknown outcomes are."""
    if math.isnan(value := first.mean - second.mean):
        return Difference(value)
    low, greater, test = _exceeds(first, second, paired)
    high, less, _ = _exceeds(second, first, paired)
    if math.isnan(low):
        return Difference(value)
    if rounding.relative(first.mean, second.mean) <= rounding.DOUBLE:
        value = 0.0
    return Difference(value, min(low, value), max(0.0 - high, value), min(1.0, 2 * min(greater, less)), test)


def holm(p_values: Floats) -> Floats:
    """Adjusted so that the chance of any false finding is at most the level (Holm, 1979)."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def _exceeds(first: Observed, second: Observed, paired: bool) -> tuple[float, float, str]:
    """The lower end of the difference's interval, the one-sided p-value, and the test's name. Every unknown
    outcome goes against the first."""
    a, b = np.minimum(first.values, first.otherwise), np.maximum(second.values, second.otherwise)
    u, v = first.weights, second.weights
    in_a, in_b = u.any(axis=0), v.any(axis=0)
    paired = paired and bool((in_a & in_b).any())
    alike, single = paired and np.array_equal(u, v), len(a) == len(b) == 1
    if a.dtype != bool:
        if alike:
            b = np.where(rounding.relative(a, b) <= rounding.DOUBLE, a, b)
        return _student(_by_run(a, u), _by_run(b, v), paired)
    if single and not paired:
        hits, runs, rival_hits, rival_runs = (int(x.sum()) for x in (a & in_a, in_a, b & in_b, in_b))
        p = stats.hypergeom.sf(hits - 1, runs + rival_runs, hits + rival_hits, runs)
        return _melded((hits, runs - hits + 1), (rival_hits + 1, rival_runs - rival_hits), 0), p, "Fisher"
    # One more run, which goes against the first, keeps the interval open where all runs agree.
    low, p, test = _student(_by_run(a, u, extra=0.0), _by_run(b, v, extra=1.0), paired)
    if alike:
        gains = (u * (a.astype(np.int64) - b)).sum(axis=0)
        p, test = sign_flip_test(gains) / 2 if gains.sum() > 0 else 1.0, "McNemar" if single else "sign flip"
        if single:
            wins, losses, ties = (int((gains[in_a] == gain).sum()) for gain in (1, -1, 0))
            low = _melded((wins, ties), (losses + 1, wins + ties), 1)
    return max(low, -1.0), p, test


def _by_run(values: np.ndarray, weights: np.ndarray, extra: float | None = None) -> tuple[Floats, Floats]:
    """Each run's mean over its cases, and its weight. `extra` is the value of a further run."""
    by_run = weights.sum(axis=0, dtype=float)
    means = (values * weights).sum(axis=0, dtype=float) / np.maximum(by_run, 1)
    return (means, by_run) if extra is None else (np.append(means, extra), np.append(by_run, by_run.max()))


def _student(
    first: tuple[Floats, Floats], second: tuple[Floats, Floats], paired: bool
) -> tuple[float, float, str]:
    """As `_exceeds`. A run that only one side counts adds to that side's variance alone. If there is none,
    this is the paired t test. No p-value is less than the runs could show by swapping sides."""
    counts = [int(np.count_nonzero(weights)) for _, weights in (first, second)]
    if min(counts) < 2:
        return math.nan, math.nan, ""
    scale = max(abs(values).max() for values, _ in (first, second)) or 1.0  # or squares could overflow
    means, influences = [], []
    for (values, weights), n in zip((first, second), counts, strict=True):
        means.append(np.average(values / scale, weights=weights))
        influences.append((values / scale - means[-1]) * weights / weights.sum() * math.sqrt(n / (n - 1)))
    gap, freedom, least = means[0] - means[1], min(counts) - 1.0, 0.0
    if paired:
        variance = ((influences[0] - influences[1]) ** 2).sum()
        same_runs = np.array_equal(first[1], second[1])
        differing = (first[0] != second[0]) | (first[1] != second[1])
        least, test = 0.5 ** int(differing.sum()), "paired t" if same_runs else "partly paired t"
    else:
        parts = np.array([(influence**2).sum() for influence in influences])
        if variance := parts.sum():
            freedom = 1 / ((parts / variance) ** 2 / (np.array(counts) - 1)).sum()
        least, test = float(stats.hypergeom.pmf(counts[0], sum(counts), counts[0], counts[0])), "Welch"
    error = math.sqrt(variance)
    if rounding.relative(*means) <= rounding.DOUBLE:
        gap = 0.0
    p = stdtr(freedom, -gap / error) if error else float(gap <= 0)
    return float(scale * (gap - stdtrit(freedom, 0.975) * error)), max(float(p), least), test


@lru_cache(4096)
def _melded(first: tuple[int, int], second: tuple[int, int], shrink: int) -> float:
    """The 2.5% quantile of W (1 - shrink V) - V, for independent beta variables with these parameters.

    The lower Clopper-Pearson limit is that quantile of a share, when one failure is added to the runs and
    their weights are drawn uniformly. This does the same for a difference: of two shares (shrink 0), or of
    the wins and the losses among pairs (shrink 1). It lies above 0 just where Fisher's or McNemar's test
    rejects."""

    def spread(a: int, b: int) -> float:
        return a * b / ((a + b) ** 2 * (a + b + 1)) if a and b else 0.0

    def nodes(a: int, b: int) -> Floats:
        return betaincinv(a, b, ndtr(_NODES)) if a and b else np.full(len(_NODES), float(a > 0))

    if not spread(*second):  # V is 1
        return -1.0 if shrink or not first[0] else float(betaincinv(*first, 0.025)) - 1
    mean_w, mean_v = first[0] / sum(first), second[0] / sum(second)
    over_w = spread(*first) * (1 - shrink * mean_v) ** 2 <= spread(*second) * (1 + shrink * mean_w) ** 2
    x, mass = nodes(*first) if over_w else nodes(*second), np.exp(-(_NODES**2) / 2)

    def excess(end: float) -> float:
        """Integrated over the narrower variable, so that the other's distribution function is smooth."""
        if over_w:
            below = 1 - betainc(*second, np.clip((x - end) / (1 + shrink * x), 0, 1))
        else:
            below = betainc(*first, np.clip((end + x) / np.maximum(1 - shrink * x, 1e-300), 0, 1))
        return float(np.average(below, weights=mass)) - 0.025

    return float(optimize.brentq(excess, -1, 1, xtol=1e-14, rtol=1e-9))


def _share_and_trials(successes: Bools, weights: Floats) -> tuple[float, float]:
    value, by_run = float((weights * successes).sum() / weights.sum()), weights.sum(axis=0)
    influence = (weights * (successes - value)).sum(axis=0) / weights.sum()
    least, most = (weights.sum() ** 2 / (parts**2).sum() for parts in (by_run, weights))
    return value, _trials(value, influence, int(np.count_nonzero(by_run)), least, most)


def _trials(value: float, influence: Floats, runs: int, least: float, most: float) -> float:
    """The number of independent trials whose share would vary as much, within what is possible."""
    if runs < 2 or not 0 < value < 1:
        return least
    variance = (influence**2).sum() * runs / (runs - 1) * (stats.t.ppf(0.975, runs - 1) / 1.959964) ** 2
    return float(np.clip(value * (1 - value) / max(variance, 1e-300), least, most))


def _with_interval(value: float, trials: float) -> Estimate:
    successes, failures = value * trials, (1 - value) * trials
    low = betaincinv(successes, failures + 1, 0.025) if value > 0 else 0.0
    high = betaincinv(successes + 1, failures, 0.975) if value < 1 else 1.0
    return float(value), float(low), float(high)


def _below(scores: Floats, others: Floats) -> Floats:
    """For each score, the share of `others` below it, with half of those that equal it."""
    ordered = np.sort(others)
    return (ordered.searchsorted(scores, "left") + ordered.searchsorted(scores, "right")) / (2 * len(others))
