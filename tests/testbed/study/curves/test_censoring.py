"""The estimators and the records, against closed forms, SciPy and plain search."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import testbed
from testbed.engine.tally import EXACT_RECORDS, Records, Tally
from testbed.study.curves.times import (
    MISSED,
    NO_ALARM,
    UNALIKE,
    UNSTEADY,
    are_alike,
    mean_delay,
    mean_time,
    survival,
)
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


@pytest.mark.parametrize(("gap", "first", "last"), [(10, 9, 199), (25, 0, 100), (60, 0, 300), (30, 7, 200)])
def test_alarms_that_can_come_only_every_few_samples_have_their_mean(gap, first, last):
    alarm, until = watched(first + gap * (np.random.default_rng(0).geometric(0.01, 100_000) - 1.0), last)
    value, low, high = mean_time(alarm, until, 1.0)[:3]
    assert low < first + 99 * gap < high and high - low < 0.08 * value


def test_a_run_length_is_at_least_one_period():
    assert mean_time(np.zeros(3), np.full(3, 9.0), 0.5).after(0.5)[:2] == (0.5, 0.5)


def test_a_rate_that_falls_as_the_noisy_runs_drop_out_gives_only_a_bound():
    rng, doubts = np.random.default_rng(0), []
    for _ in range(20):
        chance = stats.norm.sf(3 - rng.uniform(-1, 1, 8000))
        mean = mean_time(*watched(rng.geometric(chance) - 1.0, 99), 1.0)
        assert math.isnan(mean.value) == bool(mean.doubt) and mean.low < 3970
        doubts.append(mean.doubt)
    assert doubts.count("") <= 2 and UNALIKE in doubts


@pytest.mark.parametrize(("spread", "burst", "alike"), [(0, 1, True), (0, 4, True), (1, 1, False)])
def test_the_counts_of_alarms_show_runs_that_differ(spread, burst, alike):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(20):
        alarms = rng.random((300, 100)) < stats.norm.sf(2.8 - spread * rng.uniform(-1, 1, (300, 1)))
        first = np.where(alarms.any(axis=1), alarms.argmax(axis=1), np.nan)
        verdicts.append(are_alike(first, np.full(300, 99.0), burst * alarms.sum(axis=1).astype(float)))
    assert verdicts.count(alike) >= 19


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


@pytest.mark.parametrize("over", [False, True])
@pytest.mark.parametrize("last", [49, 299])
def test_missed_runs_leave_only_a_bound_on_the_delay(over, last):
    """Nothing shows whether the attack goes on, however few they are."""
    delay, until = watched(np.random.default_rng(0).geometric(1 / 40, 4000) - 1.0, last)
    mean, restricted = mean_delay(delay, until, np.full(4000, over), 1.0), 39 * (1 - 0.975**last)
    assert math.isnan(mean.value) and math.isnan(mean.high) and (mean.doubt == MISSED) != over
    assert 0.93 * restricted < mean.low < restricted


def test_runs_that_a_late_start_cuts_off_leave_the_delay_known():
    rng, held = np.random.default_rng(0), 0
    for _ in range(40):
        delay, until = watched(rng.geometric(1 / 4, 500) - rng.random(500), rng.uniform(0, 100, 500))
        mean = mean_delay(delay, until, np.zeros(500, bool), 1.0)
        assert np.isnan(delay).any()
        held += mean.low < 3.5 < mean.high
    assert held >= 35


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
