"""Estimates over several cases with 95% intervals, and the paired test.

Arrays have the shape (cases, runs). Runs of one number share their noise, so a column is the independent
unit. Its variance gives an effective number of trials for an interval that would be exact for independent
ones (Korn and Graubard, 1998), and is so for a single case.
"""

import math

import numpy as np
from scipy import stats
from scipy.special import betaincinv

from testbed.jit import Bools, Floats, Ints
from testbed.study.curves.roc import above

Estimate = tuple[float, float, float]
"""A value, and the ends of its interval."""
UNKNOWN: Estimate = (math.nan, math.nan, math.nan)

_MOST_EXACT = 50_000_000
"""The additions that the exact test may take."""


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


def holm(p_values: Floats) -> Floats:
    """Adjusted so that the chance of any false finding is at most the level (Holm, 1979)."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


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
