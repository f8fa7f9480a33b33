from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm

import testbed
from attacks import Between, Bias, Freeze, Ramp
from testbed import ConfigError, Study, smallest_detected
from testbed.detectors import Always
from testbed.search.smallest import Counts, conclude
from tests.support import ModelPlant, Scoring, Silent, scalar

pytestmark = pytest.mark.slow

UNIT_NOISE = ModelPlant(scalar())


class Band(testbed.Detector):
    """Alarms while `sign` times the measurement lies between `low` and `high`."""

    def __init__(self, low=3.0, high=1e9, sign=1):
        self.low, self.high, self.sign = low, high, sign

    def watch(self, batch):
        def score(seen):
            y = self.sign * seen.measured[:, 0]
            return np.where(y < self.high, y - self.low + 1, 0)

        return Scoring(score)


def one_sample(detector, attack=None, runs=200, **options):
    attack = attack or Bias(size=2)
    return Study(plant=UNIT_NOISE, attack=attack, detectors=[detector], horizon=0.5, runs=runs, **options)


def search(study, *args, **options):
    return smallest_detected(study, *args, workers=1, **options).iloc[0]


def test_the_interval_covers_the_closed_form():
    """Over two samples of unit noise, a bias m is missed with the probability Phi(3 - m)^2."""
    truth = 3 - norm.ppf(0.1**0.5)
    study = replace(one_sample(Band(), runs=100), horizon=1)
    found = pd.DataFrame(search(replace(study, seed=seed)) for seed in range(80))
    covered = (found.smallest_low <= truth) & (truth <= found.smallest_high)
    assert covered.sum() >= binom.ppf(0.01, 80, 0.95)
    assert (found.smallest_high - found.smallest_low).median() < 0.7  # the normal approximation gives 0.53
    assert found.smallest.mean() == pytest.approx(truth, abs=0.05)
    assert found.falls_at.isna().all() and (found.outcome == "found").all()


def test_the_interval_keeps_its_level_with_independent_counts_near_the_probability():
    """Here there are 15 chances on each side for a single test to err."""
    rng, magnitude = np.random.default_rng(0), np.arange(30.0)
    rate, runs = np.where(magnitude < 15, 0.499, 0.501), np.full(30, 400)
    ends = np.array(
        [
            conclude(Counts(magnitude, rng.binomial(runs, rate), runs, 0 * runs), 0.5, 29)[2:]
            for _ in range(300)
        ]
    )
    assert ((ends[:, 0] >= 15) | (ends[:, 1] < 15)).mean() <= 0.05


def test_a_negative_range_and_the_rates_of_a_study(tmp_path):
    study = one_sample(Band(sign=-1), Bias(size=Between(low=-9, high=0)))
    row = search(study, 0.5, out=tmp_path)
    assert row.smallest_low < row.smallest < row.smallest_high < 0
    assert row.smallest == pytest.approx(-3, abs=0.25)
    rates = pd.read_parquet(tmp_path / "rates.parquet").query("0.2 < detection_rate < 0.8").iloc[::6]
    swept = replace(study, sweep={"attack.size": rates["attack.size"].tolist()}).run(workers=1)
    assert len(rates) > 1 and swept.summary.detection_rate.tolist() == rates.detection_rate.tolist()
    assert search(study, 0.5).equals(row)


def test_a_key_that_cannot_be_drawn_and_a_deadline():
    """Without noise, a ramp of 1 per second passes 3 at the sample at 4 s."""
    study = Study(plant=ModelPlant(scalar(v=0)), attack=Ramp(slope=1), detectors=[Band()], horizon=9, runs=36)
    row = search(replace(study, sweep={"attack.duration": [1, 9]}))
    assert row.key == "attack.duration" and 3.99 < row.smallest_low <= 4 < row.smallest_high < 4.01
    row = search(study, by=5)
    assert 0.59 < row.smallest_low <= 3 / 5 < row.smallest_high < 0.61


def test_a_rate_that_falls_again_is_reported_with_its_first_crossing():
    row = search(one_sample(Band(high=11), Bias(size=5)), 0.5)
    assert row.smallest_low < 3 < row.smallest_high < 3.5 and 8 < row.falls_at < 13


@pytest.mark.parametrize(
    ("detector", "size", "outcome", "interval"),
    [
        (Silent(), 2, "not reached", (8, np.inf)),
        (Always(), 2, "false alarms", (np.nan, np.nan)),
        (Band(), Between(low=7, high=9), "below the range", (0, 7)),
    ],
)
def test_no_number_where_there_is_none(detector, size, outcome, interval):
    row = search(one_sample(detector, Bias(size=size)))
    assert row.outcome == outcome and np.isnan(row.smallest)
    np.testing.assert_equal((row.smallest_low, row.smallest_high), interval)


def test_a_calibrated_threshold_is_used():
    row = search(one_sample(Band(low=50), calibrate=0.05, calibration_runs=2000, runs=1000), 0.5)
    assert row.smallest == pytest.approx(norm.ppf(0.95), abs=0.15)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"runs": 35}, {}, "runs: should be at least 36"),
        ({}, {"probability": 1}, "probability: should be less than 1"),
        ({"attack": None}, {}, "attack: a search needs one"),
        ({"attack": Freeze()}, {}, "key: this attack has no size or slope"),
        ({"attack": Bias(size=Between(low=-1, high=1))}, {}, "both signs"),
        ({"sweep": {"seed": [1, 2]}}, {}, "sweep.seed"),
        ({}, {"key": "sise"}, "Did you mean 'size'"),
        ({}, {"key": "signal"}, "should be a number"),
        ({}, {"by": "noon"}, "by: unknown event"),
        ({}, {"by": 60}, "longer than the horizon"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(ConfigError, match=message):
        smallest_detected(replace(one_sample(Band()), **changes), **options)
