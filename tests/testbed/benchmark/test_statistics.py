import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from testbed.benchmark import statistics

quick = settings(derandomize=True, deadline=None, max_examples=40)


@pytest.mark.parametrize("hits", [0, 1, 17, 50])
@pytest.mark.parametrize("copies", [1, 6])
def test_copies_of_a_case_give_the_exact_interval_of_one(hits, copies):
    successes = np.tile(np.arange(50) < hits, (copies, 1))
    exact = stats.binomtest(hits, 50).proportion_ci()
    assert statistics.share(successes, np.ones(successes.shape)) == pytest.approx((hits / 50, *exact))


@pytest.mark.parametrize("shared", [0.0, 0.7, 1.0])
def test_intervals_cover_the_truth_whatever_the_cases_share(shared):
    """Scores are normal with the cases' means, so the share, the median and the area have closed forms."""
    rng, means, ones = np.random.default_rng(0), np.array([[-1.0], [0], [0], [1]]) + 0.5, np.ones((4, 50))
    truths = stats.norm.cdf(means).mean(), 0.5, stats.norm.cdf(means / np.sqrt(2)).mean()
    covered = []
    for _ in range(200):
        common = rng.normal(size=50)
        scores = means + shared * common + np.sqrt(1 - shared**2) * rng.normal(size=(4, 50))
        estimates = (
            statistics.share(scores > 0, ones),
            statistics.median(scores, ones),
            statistics.area(scores, ones > 0, common * ones, np.ones(4)),
        )
        covered.append(
            [low <= truth <= high for (_, low, high), truth in zip(estimates, truths, strict=True)]
        )
    assert np.mean(covered, axis=0).min() >= 0.92


def test_independent_cases_narrow_the_interval():
    successes = np.random.default_rng(0).random((6, 50)) < 0.5
    _, low, high = statistics.share(successes, np.ones((6, 50)))
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.25 / 300), rel=0.25)


def test_the_median_of_one_case_lies_between_the_tabulated_order_statistics():
    values = np.arange(20.0, 0, -1)[None]
    assert statistics.median(values, np.ones((1, 20))) == (10.5, 6, 15)
    assert np.isnan(statistics.median(values, 1.0 * (values <= 5))[1:]).all()


scores = st.lists(st.sampled_from([-np.inf, 0.0, 1.0, 2.0, 3.0, np.inf]), min_size=6, max_size=6)


@quick
@given(scores, scores)
def test_the_area_is_mann_whitneys_and_lies_below_the_curve(positive, negative):
    inputs = np.array([positive]), np.ones((1, 6), bool), np.array([negative]), np.ones(1)
    expected = stats.mannwhitneyu(np.clip(positive, -9, 9), np.clip(negative, -9, 9), method="exact")[0] / 36
    value, low, high = statistics.area(*inputs)
    x, y = statistics.roc(*inputs)
    assert value == pytest.approx(expected) == np.trapezoid(y, x)
    assert low <= value <= high and low < high
    assert (np.diff(y) >= -1e-12).all()


@quick
@given(st.lists(st.integers(-6, 6), min_size=1, max_size=8))
def test_the_paired_test_counts_all_flips_of_sign(differences):
    flips = np.array(list(itertools.product([1, -1], repeat=len(differences)))) @ differences
    expected = np.mean(abs(flips) >= abs(sum(differences)))
    assert statistics.sign_flip_test(np.array(differences)) == pytest.approx(expected)


@pytest.mark.parametrize(("wins", "losses"), [(15, 5), (10_150, 9_850)])
def test_for_one_case_it_is_mcnemars(wins, losses):
    differences = np.repeat([1, -1, 0], [wins, losses, 30])
    expected = stats.binomtest(wins, wins + losses).pvalue
    assert statistics.sign_flip_test(differences) == pytest.approx(expected, rel=1e-3)


def test_holms_correction():
    adjusted = statistics.holm(np.array([0.01, 0.04, 0.03, 0.005, 0.6]))
    assert adjusted == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.6])


def observed(values, weights=None, otherwise=None):
    values = np.atleast_2d(values)
    weights = np.ones(values.shape, dtype=bool) if weights is None else np.atleast_2d(weights)
    return statistics.Observed(values, weights, values if otherwise is None else np.atleast_2d(otherwise))


def pairs(wins, losses, ties):
    sides = ([True, False, True], [False, True, True])
    return [observed(np.repeat(side, [wins, losses, ties])) for side in sides]


counts = st.integers(0, 25)


@quick
@given(counts, counts, st.integers(2, 25))
def test_a_paired_difference_of_rates_has_mcnemars_test_and_an_interval_that_agrees(wins, losses, ties):
    found = statistics.difference(*pairs(wins, losses, ties), paired=True)
    assert found.value == pytest.approx((wins - losses) / (wins + losses + ties))
    assert found.p == pytest.approx(stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1)
    assert (found.p < 0.05) == (found.low > 0 or found.high < 0)


@quick
@given(counts, counts, counts, counts)
def test_an_unpaired_one_has_fishers(a, b, c, d):
    table = [[a, b + 1], [c + 1, d]]
    found = statistics.difference(*(observed(np.repeat([True, False], row)) for row in table), paired=False)
    tails = [stats.fisher_exact(table, alternative=side).pvalue for side in ("less", "greater")]
    assert found.p == pytest.approx(min(1, 2 * min(tails)))
    assert (found.p < 0.05) == (found.low > 0 or found.high < 0)


@pytest.mark.parametrize(("wins", "losses", "ties"), [(15, 5, 30), (19, 0, 1), (3, 2, 0), (90, 0, 10**5)])
def test_the_paired_interval_is_that_of_drawn_weights_with_one_more_run_against_it(wins, losses, ties):
    found, rng = statistics.difference(*pairs(wins, losses, ties), paired=True), np.random.default_rng(0)
    for sign, end, more in ((1, found.low, [0, 1, 0]), (-1, found.high, [1, 0, 0])):
        weights = rng.gamma(np.add([wins, losses, ties], more), size=(40_000, 3))
        drawn = (weights[:, 0] - weights[:, 1]) / weights.sum(axis=1)
        assert np.mean(sign * drawn < sign * end - 1e-12) == pytest.approx(0.025 * (abs(end) < 1), abs=0.003)


def test_runs_that_all_agree_leave_the_exact_limit_for_none_in_so_many():
    found = statistics.difference(*pairs(0, 0, 20), paired=True)
    assert (-found.low, found.high) == pytest.approx([1 - 0.025 ** (1 / 20)] * 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [5, 20])
def test_the_paired_interval_covers_at_every_truth(runs):
    """Summed over all outcomes, so without any error of simulation."""
    outcomes = np.array([(w, k, runs - w - k) for w in range(runs + 1) for k in range(runs + 1 - w)])
    low, high = np.array([statistics.difference(*pairs(*row), paired=True)[1:3] for row in outcomes]).T
    for win, loss in itertools.product(np.linspace(0.001, 0.95, 25), repeat=2):
        if win + loss < 1:
            chance = stats.multinomial.pmf(outcomes, runs, [win, loss, 1 - win - loss])
            assert max(chance[low > win - loss].sum(), chance[high < win - loss].sum()) <= 0.025


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_means_get_students_test_or_welchs_in_any_unit(unit):
    a, b = np.random.default_rng(1).exponential([[1], [2]], size=(2, 30))
    for other, test in ((b, stats.ttest_rel(a, b)), (b[:17], stats.ttest_ind(a, b[:17], equal_var=False))):
        found = statistics.difference(observed(unit * a), observed(unit * other), paired=len(other) == 30)
        assert np.divide(found[1:3], unit) == pytest.approx(test.confidence_interval())
        assert found.p == pytest.approx(test.pvalue)


def test_a_few_runs_without_spread_are_no_certainty():
    one, two = observed([1.0] * 3), observed([2.0] * 3)
    assert statistics.difference(one, two, paired=True).p == 2 / 2**3
    assert statistics.difference(one, two, paired=False).p == pytest.approx(2 / 20)
    assert np.isnan(statistics.difference(observed([1.0]), observed([2.0]), paired=True)[1:4]).all()
    rounded = statistics.difference(observed([0.1 + 0.2] * 50), observed([0.3] * 50), paired=True)
    assert rounded[:4] == (0, 0, 0, 1)


def test_an_unknown_outcome_goes_against_each_end():
    first, second = pairs(12, 2, 10)
    found = statistics.difference(
        first, observed(second.values, None, second.values | (np.arange(24) < 3)), True
    )
    worst, best = (statistics.difference(*pairs(*row), paired=True) for row in ((9, 2, 13), (12, 2, 10)))
    assert found[:4] == pytest.approx((10 / 24, worst.low, best.high, stats.binomtest(9, 11).pvalue))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [-0.9, 0.9])
@pytest.mark.parametrize("as_rate", [True, False])
def test_sides_that_count_different_runs_keep_their_level(shared, as_rate):
    rng, rejected = np.random.default_rng(0), []
    for _ in range(600):
        z = rng.normal(size=(2, 60))
        z[1] = shared * z[0] + np.sqrt(1 - shared**2) * z[1]
        sides = [observed(x > 0 if as_rate else x, rng.random(60) < 0.8) for x in z]
        rejected.append(statistics.difference(*sides, paired=True).p < 0.05)
    assert (0.002 if as_rate else 0.025) < np.mean(rejected) < 0.07
