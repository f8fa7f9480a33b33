from scipy.stats import binomtest

from testbed.detectors import Always, Random
from tests.support import ModelPlant, scalar, simulate


def test_false_alarm_rates():
    alarms = simulate(ModelPlant(scalar()), None, [Always(), Random(rate=0.2)], runs=4000, horizon=9).runs
    counts = alarms.groupby("detector").false_alarm.sum()
    assert counts["always"] == 4000
    assert binomtest(int(counts["random"]), 4000, 0.2).pvalue > 0.001
