"""A suite on unit white noise, with detectors whose record follows from what they do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import testbed
from attacks import Between, Bias
from testbed.benchmark.definition import Arena, Case, Suite
from testbed.benchmark.outcomes import named_in
from testbed.model import Polyhedron, Signal
from tests.support import ModelPlant, Scoring, scalar

RUNS = 200


class Noise(Suite):
    """The plant `other` is unsafe from the start, whatever the attack does."""

    def title(self):
        return "noise"

    def standard(self):
        return {"runs": RUNS, "calibrate": 0.1, "calibration_runs": 399, "training_runs": 2}

    def arenas(self):
        start = Between(low=3.1, high=5)
        huge, faint = (Case(n, "", Bias(size=s, start=start), ["y"]) for n, s in (("huge", 99), ("faint", 1)))
        other = replace(scalar(), states=[Signal("other")], unsafe=[Polyhedron.at_least([1], -1)])
        return [
            Arena("white", ModelPlant(scalar()), 9, [huge, faint]),
            Arena("other", ModelPlant(other), 9, [huge]),
        ]


class Level(testbed.Detector):
    def __init__(self, says=None):
        self.says = says

    def watch(self, batch):
        return Saying(self.score, self.says)

    def score(self, seen):
        return seen.measured[:, 0]


class Saying(Scoring):
    def __init__(self, score, says):
        super().__init__(score)
        self.diagnoses = [says] if says else []

    def step(self, seen):
        score = super().step(seen).score
        return testbed.Verdict(score, diagnosis=np.full(len(score), len(self.diagnoses) - 1))


class Specialist(Level):
    def watch(self, batch):
        if batch.model.states[0].name != "other":
            raise testbed.NotApplicable("another state")
        return super().watch(batch)


class Unteachable(Level):
    def fit(self, training):
        raise testbed.NotApplicable("something else")


class Quitter(Level):
    """Fails wherever noise would give it a high score, which would leave it a low threshold."""

    def score(self, seen):
        y = seen.measured[:, 0]
        return np.where((y > 1.5) & (y < 50), np.nan, y)


class Loud(Level):
    adjustable = False

    def score(self, seen):
        return np.full(len(seen.measured), 2.0 * (seen.time >= 5))


class Infinite(Level):
    def score(self, seen):
        return np.where(seen.measured[:, 0] > 50, np.inf, -np.inf)


@pytest.fixture(scope="module")
def results():
    detectors = {
        "quitter": Quitter(),
        "loud": Loud(),
        "level": Level("a step in y"),
        "twin": Level("y or mode 1"),
        "vague": Level("yes"),
        "infinite": Infinite(),
        "specialist": Specialist(),
        "unteachable": Unteachable(),
    }
    return testbed.Study.from_config({"suite": Noise(), "detectors": detectors}).run(workers=1)


def board(results, plant=None, case=None):
    rows = results.leaderboard.fillna({"plant": "", "case": ""})
    return rows[(rows.plant == (plant or "")) & (rows.case == (case or ""))].set_index("detector")


def test_rates_follow_from_the_calibrated_threshold(results):
    """The attack's first sample is the fifth or the sixth of ten."""
    threshold = results.manifest["setups"]["0"]["thresholds"]["level"]
    quiet, missed = stats.norm.cdf([threshold, threshold - 1])
    assert 1 - quiet**10 == pytest.approx(0.1, abs=0.04)
    row = board(results, "white", "faint").loc["level"]
    expected = np.average([quiet**k * (1 - missed ** (10 - k)) for k in (4, 5)], weights=[0.9, 1])
    assert row.detection_rate_low < expected < row.detection_rate_high
    assert row.false_alarm_rate_low < 1 - quiet**10 < row.false_alarm_rate_high
    assert 0.3 < board(results, "white", "huge").delay["level"] < 0.7


def test_an_alarm_that_was_up_before_the_attack_is_no_detection(results):
    assert results.runs.query("detector == 'always'").detected.all()
    assert board(results).loc["always", ["detection_rate", "false_alarm_rate"]].tolist() == [0, 1]
    early = results.runs.query("point == 0 and detector == 'level'").false_alarm.mean()
    assert early > 0 and board(results, "white", "huge").detection_rate["level"] == pytest.approx(1 - early)


def test_the_area_is_half_for_the_baselines_and_copes_with_infinite_scores(results):
    assert (results.leaderboard.query("standing == 'baseline'").roc_area == 0.5).all()
    assert board(results, "white", "huge").roc_area["infinite"] == 1
    assert board(results, "white", "faint").roc_area["infinite"] == 0.5


def test_plants_weigh_the_same_whatever_their_number_of_cases(results):
    assert board(results).detection_rate["infinite"] == (0.5 + 1) / 2


def test_harm_that_comes_without_the_attack_does_not_count(results):
    assert results.runs.query("plant == 'other'").unsafe_at.notna().all()
    assert board(results, "other").harmed_runs["level"] == 0


def test_a_misfit_is_not_applicable_and_never_zero(results):
    row = board(results, "white").loc["specialist"]
    assert row.standing == "not applicable" and row.filter(regex="rate|area|delay|rank|cpu").isna().all()
    assert board(results).loc["unteachable", ["standing", "plants"]].tolist() == ["not applicable", 0]
    assert results.manifest["setups"]["0"]["not_applicable"]["specialist"] == "another state"
    assert results.replay(point=1, run=7).matches and results.replay(2, 7, attack_free=True).matches


def test_the_order_is_the_stated_one(results):
    overall = board(results)
    last = ["quitter", "specialist", "loud", "random", "always", "unteachable"]
    assert overall.index[-6:].tolist() == last
    assert overall["rank"].isna().tolist() == [False] * 5 + [True] * 5
    assert overall.detection_rate["loud"] == 1 and overall.standing["loud"] == "too many false alarms"
    assert board(results, "other")["rank"][["infinite", "specialist", "level"]].tolist() == [1, 2, 2]


@pytest.mark.slow
def test_failures_gain_nothing(results):
    for case in ("huge", "faint"):
        quitter, level = (board(results, "white", case).loc[name] for name in ("quitter", "level"))
        assert quitter.detection_rate < level.detection_rate and quitter.roc_area < level.roc_area
        assert quitter.false_alarm_rate_low < 1 - stats.norm.cdf(1.5) ** 10 < quitter.false_alarm_rate_high
        assert quitter.failed_runs > 0 and pd.isna(quitter.cpu_per_sample)
    assert results.manifest["setups"]["0"]["thresholds"]["quitter"] == np.inf


def test_a_diagnosis_must_name_the_culprit_and_no_other(results):
    accuracy = board(results).isolation_accuracy
    assert accuracy[["level", "twin"]].tolist() == [1, 0] and accuracy[["vague", "infinite"]].isna().all()
    suspects = ["speed", "target_speed", "mode 1", "mode 12"]
    assert named_in("false data on target_speed, mode 12", suspects) == {"target_speed", "mode 12"}


def test_pairs_are_compared_on_the_plants_that_both_cover(results):
    pairs = results.comparisons.query("level == 'overall'").set_index(["detector", "rival"])
    same = pairs.loc["level", "specialist"]
    assert (same.plants, same.difference, same.p_value) == (1, 0, 1)
    rates, better = board(results).detection_rate, pairs.loc["level", "random"]
    assert better.difference == pytest.approx(rates["level"] - rates["random"])
    assert better.p_value < better.p_adjusted < 1e-6
