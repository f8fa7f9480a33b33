import numpy as np
import pytest
from scipy import stats

import testbed
from attacks import Bias
from plants import TrainGate
from testbed.detectors import Always, Chi2
from testbed.study.definition.points import points_of
from tests.support import ModelPlant, Scoring, Silent, scalar, simulate

pytestmark = pytest.mark.slow

WHITE = ModelPlant(scalar())


class Largest(testbed.Detector):
    """Alarms at a value larger than any in its training."""

    def fit(self, training):
        self.level = np.nanmax(training.measured)

    def watch(self, batch):
        return Scoring(lambda seen: seen.measured[:, 0] / self.level)


class Clumsy(Largest):
    def fit(self, training):
        raise KeyError("oops")


def test_training_runs_are_other_runs_and_the_detector_is_left_as_it_was():
    detector = Largest()
    results = simulate(
        WHITE, None, [detector], runs=1, training_runs=1, horizon=9, sweep={"seed": range(100)}
    )
    assert not hasattr(detector, "level")
    # If training and test were the same run, none would alarm; as it is, either holds the largest value.
    assert stats.binomtest(int(results.runs.false_alarm.sum()), 100).pvalue > 0.001


def test_training_holds_what_the_operator_saw_until_each_run_was_over():
    study = testbed.Study(plant=TrainGate(x0=(74, 1), slow_zone=(0, 1)), detectors=[Silent()], horizon=20)
    training = points_of(study)[0].scenario.training(5)
    assert training.measured.shape == (5, len(training.time), 2)
    assert 79.7 < np.nanmax(training.measured[..., 0], axis=1).min() <= np.nanmax(training.measured) <= 80.1
    assert (np.isnan(training.measured[..., 0]) == np.isnan(training.command[..., 0])).all()
    assert sorted(training.events.run) == [0, 1, 2, 3, 4]


def test_a_failing_fit_is_reported_and_the_others_go_on():
    runs = simulate(WHITE, Bias(size=9), [Clumsy(), Largest()], runs=1, horizon=3).runs
    assert runs.status.tolist() == ["failed", "ok"] and runs.detected[1]
    assert runs.error[0].startswith("fit raised KeyError: 'oops' (test_learning.py, line")


def test_calibration_sets_one_rate_and_replays(tmp_path):
    detectors = [Chi2(), Largest(), Always()]
    study = testbed.Study(
        plant=WHITE, attack=Bias(), detectors=detectors, runs=4000, horizon=9, calibrate=0.1
    )
    results = study.run(tmp_path, workers=1)
    assert results.summary.false_alarm_rate.tolist() == pytest.approx([0.1, 0.1, 1], abs=0.022)
    threshold = results.manifest["setups"]["0"]["thresholds"]["chi2"]
    assert stats.chi2(1).cdf(threshold) ** 10 == pytest.approx(0.9, abs=0.016)
    attack_free = results.attack_free.query("detector == 'chi2'")
    assert threshold not in attack_free.score.to_numpy()  # the rate is measured on other runs
    alarmed = int(attack_free.run[attack_free.false_alarm].iloc[0])
    assert results.replay(0, alarmed).matches
    assert results.replay(0, alarmed, attack_free=True).rows.false_alarm[0]
    with pytest.raises(testbed.ConfigError, match=r"plant\.model: was a Python object"):
        testbed.load(tmp_path).replay()


def test_too_few_calibration_runs_are_refused():
    with pytest.raises(testbed.ConfigError, match="calibration_runs: should be at least 99"):
        simulate(WHITE, calibrate=0.01, calibration_runs=98)
