"""The estimators and the records, against closed forms, SciPy and plain search."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import testbed
from testbed.engine.tally import EXACT_RECORDS, Records, Tally
from testbed.study.curves.times import NO_ALARM, UNSTEADY, mean_time, survival
from testbed.study.curves.tradeoff import mean_delay
from testbed.study.summary import alarm_share
from tests.support import Scoring, scalar

SEEDS = range(5)


def watched(alarm, last):
    return np.where(alarm <= last, alarm, np.nan), np.broadcast_to(last, alarm.shape).astype(float)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_survival_curve_is_scipys(seed):
    rng = np.random.default_rng(seed)
    lengths, seen = rng.integers(1, 15, 60).astype(float), rng.random(60) < 0.6
    times, _, _, quiet = survival(lengths, seen)
    theirs = stats.ecdf(stats.CensoredData.right_censored(lengths, ~seen)).sf
    assert quiet == pytest.approx(theirs.evaluate(times))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("period", [1e-6, 1 / 30, 3600.0])
def test_a_mean_time_does_not_depend_on_the_unit_or_the_order(seed, period):
    rng = np.random.default_rng(seed)
    alarm, until = watched(rng.geometric(0.02, 200) - 1.0, rng.integers(20, 60, 200))
    order = rng.permutation(200)
    scaled = mean_time(alarm[order] * period, until[order] * period, period)
    assert np.divide(scaled[:3], period) == pytest.approx(mean_time(alarm, until, 1.0)[:3], rel=1e-9)


def test_a_late_start_does_not_bias_the_mean():
    """Exposure over alarms would give 331."""
    alarm, until = watched(19.0 + np.random.default_rng(0).geometric(1 / 250, 50_000), 99)
    value, low, high = mean_time(alarm, until, 1.0).after(1.0)
    assert low < 270 < high and value == pytest.approx(270, rel=0.03)


def test_one_late_alarm_among_few_runs_that_got_so_far_does_not_end_the_tail():
    rng = np.random.default_rng(0)
    alarm, until = watched(rng.geometric(1 / 500, 5000) - 1.0, 49)
    alarm[0], until[0] = 60, 99
    assert mean_time(alarm, until, 1.0).value == pytest.approx(500, rel=0.1)


def test_alarms_at_every_tenth_sample_are_still_steady():
    alarm, until = watched(10.0 * np.random.default_rng(0).geometric(0.02, 20_000) - 1, 199)
    assert mean_time(alarm, until, 1.0).value + 1 == pytest.approx(500, rel=0.05)


@pytest.mark.parametrize(
    "alarm",
    [
        np.where(np.arange(400) < 40, 60.0, np.inf),  # at one event
        (150 * np.random.default_rng(0).weibull(3, 400)).round(),  # ever more often
    ],
)
def test_alarms_without_a_steady_rate_give_only_a_bound(alarm):
    mean = mean_time(*watched(alarm, 99), 1.0)
    assert mean.doubt == UNSTEADY and math.isnan(mean.value) and math.isnan(mean.high)
    assert 80 < mean.low < np.minimum(alarm, 99).mean()


def test_without_alarms_the_bound_is_poissons():
    mean = mean_time(np.full(50, np.nan), np.full(50, 99.0), 1.0)
    assert mean.doubt == NO_ALARM and math.isnan(mean.value)
    assert mean.low + 1 == pytest.approx(50 * 75 / (stats.chi2.ppf(0.975, 2) / 2))


def test_missed_runs_lengthen_the_mean_delay():
    delay, until = watched(np.random.default_rng(0).geometric(1 / 40, 4000) - 1.0, 49)
    mean = mean_delay(delay, until, np.zeros(4000, bool), 1.0)
    assert np.nanmean(delay) < 21 and mean.low < 39 < mean.high < 43
    ended = mean_delay(delay, until, np.ones(4000, bool), 1.0)
    assert math.isnan(ended.value) and 25 < ended.low < np.fmin(delay, 49).mean()


@pytest.mark.parametrize("runs", [20, 200])
def test_the_intervals_cover(runs):
    rng, held = np.random.default_rng(runs), []
    for _ in range(150):
        length = mean_time(*watched(rng.geometric(0.01, runs) - 1.0, 99), 1.0)
        bursts = rng.poisson(0.5, runs) * rng.integers(1, 8, runs)  # 2 samples in 100
        _, low, high = alarm_share(np.full(runs, 100.0), pd.Series(bursts))
        held.append([length.low <= 99 and not length.high < 99, low <= 0.02 <= high])
    assert (np.mean(held, axis=0) >= 0.92).all()


def test_an_alarm_that_lasts_all_of_a_run_is_one_trial():
    share, low, high = alarm_share(np.full(100, 1000.0), pd.Series([1000] * 30 + [0] * 70))
    exact = stats.binomtest(30, 100).proportion_ci()
    assert share == 0.3 and (low, high) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(("seed", "drift"), [(0, 0.0), (1, 0.3), (2, 5.0)])
def test_records_give_every_passage_at_most_3_percent_late(seed, drift):
    scores = np.cumsum(np.random.default_rng(seed).standard_normal((600, 3)) + drift, axis=0)
    tally = Tally(Scoring(lambda seen: scores[int(seen.time)]), scalar(), 3)
    tally.records = records = Records(3, attacked=True, samples=600)
    for time in range(600):
        seen = testbed.Observation(time, None, None, None)
        tally.step(float(time), seen, np.ones(3, bool), np.full(3, 50.0))
    for run, count in enumerate(records.count):
        levels = np.unique(scores[50:, run])[:-1]
        true = (scores[50:, run] > levels[:, None]).argmax(axis=1)
        record = records.score[run, :count].searchsorted(levels, "right")
        found = records.time[run, record] - 50
        assert count < 140 and (true <= found).all() and (found <= 1.03 * true).all()
        assert (found == true)[record < EXACT_RECORDS].all()
