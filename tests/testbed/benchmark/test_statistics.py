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
