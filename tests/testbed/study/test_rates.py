"""A rate means what its reader takes it to mean."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import testbed
from attacks import Between, Bias
from plants import AffinePlant
from testbed.detectors import Chi2, Residual
from testbed.study.summary import rate_of
from testbed.views import figure, tables
from testbed.views.figures.delays import harm_delays
from testbed.views.stored import Stored
from tests.support import ModelPlant, Scoring, scalar, simulate


def tank(**keys):
    """It starts empty, below its safe band."""
    return AffinePlant(
        time="discrete",
        period=1,
        states=["h"],
        inputs={"u": {"range": [0, 10]}},
        dynamics={"h": "0.95*h + 0.02*u"},
        control={"setpoint": 2, "kp": 4, "ki": 0.3, "offset": 5},
        noise=0.02,
        **{"safe": "1 <= h <= 2.5"} | keys,
    )


@pytest.mark.parametrize("stop", [False, True])
def test_harm_from_before_the_attack_is_not_its_own(stop):
    with pytest.warns(UserWarning, match="100% of the runs are unsafe without any attack"):
        results = simulate(
            tank(), Bias(size=-1, start=100), [Residual()], runs=9, traces=9, stop_at_harm=stop
        )
    first = results.traces.query("time >= 100 and `true.h` > 2.5").groupby("run")["time"].min()
    assert (results.runs["harm_delay"] + 100).tolist() == first.tolist()
    assert (results.runs["unsafe_at"] == 0).all()
    row = results.summary.iloc[0]
    assert (row.harm_rate, row.caught_before_harm, row.attack_free_harm_rate) == (1, 1, 1)
    assert row.unsafe_at_median == first.median()
    assert tables(results)["harm"].to_frame()["Harm without the attack"].tolist() == [1]


def test_runs_that_stop_at_harm_without_an_attack_give_no_false_alarm_rate():
    """Their silence is short. The threshold comes from whole runs."""
    plant = tank(safe="h <= 1")
    with pytest.warns(UserWarning, match="With stop_at_harm"):
        short = simulate(plant, None, [Chi2()], runs=40, calibrate=0.2, stop_at_harm=True)
    whole = simulate(plant, None, [Chi2()], runs=40, calibrate=0.2)
    assert np.isnan(short.summary.false_alarm_rate[0])
    assert short.runs["stopped_at"].tolist() == whole.runs["unsafe_at"].tolist()
    assert short.manifest["setups"]["0"]["thresholds"] == whole.manifest["setups"]["0"]["thresholds"]


def test_the_report_draws_the_rates_of_the_summary():
    sweep = {"attack.size": [-1e-6, -1]}
    results = simulate(tank(), Bias(start=100), [Fragile(100), Residual()], runs=8, sweep=sweep)
    harm = harm_delays(Stored(results))
    assert set(harm["point"]) == {1} and harm["harm_delay"].between(1, 20).all()
    fragile, residual = (axes.lines[0].get_ydata() for axes in figure(results, "delays").axes)
    assert np.isnan(fragile[-1]) and residual[0] == 0


def test_a_harmless_attack_on_it_does_no_harm():
    assert simulate(tank(), Bias(size=1e-6, start=100), runs=5).summary.harm_rate[0] == 0


def test_harm_is_unknown_in_a_run_that_is_never_safe():
    assert np.isnan(simulate(tank(safe="h >= 9"), Bias(start=100), runs=5).summary.harm_rate[0])


def test_harm_and_detection_cover_the_same_runs():
    """Half of the attacks would start after the horizon, and the others all do harm at once."""
    plant = AffinePlant(
        time="discrete", period=1, horizon=50, states=["x"], inputs=["u"], dynamics={"x": "u"}, safe="x <= 1"
    )
    results = simulate(plant, Bias(signal="u", size=5, start=Between(low=0, high=100)), runs=40)
    in_time = (results.runs["attack_start"] <= 49).sum()
    assert (
        10 < in_time < 30
        and tables(results)["harm"].to_frame()["Attacked"][0] == results.runs["attack_start"].count()
    )
    assert results.summary.harm_rate[0] == in_time / results.summary.attacked_runs[0]


class Fragile(testbed.Detector):
    """Every eighth run alarms at 2 s. From 8 s on, the first `failing` runs of each hundred score NaN."""

    def __init__(self, failing):
        self.failing = failing

    def watch(self, batch):
        def score(seen):
            loud = 2.0 * (batch.numbers % 8 == 0) * (seen.time == 2)
            return np.where((seen.time >= 8) & (batch.numbers % 100 < self.failing), np.nan, loud)

        return Scoring(score)


@pytest.mark.parametrize(("failing", "expected"), [(0, 0.125), (4, 0.125), (50, np.nan), (100, np.nan)])
def test_failed_runs_do_not_inflate_a_rate(failing, expected):
    summary = simulate(ModelPlant(scalar()), Bias(start=1), [Fragile(failing)], runs=200, horizon=10).summary
    np.testing.assert_array_equal(summary[["detection_rate", "false_alarm_rate"]], [[expected, expected]])


def test_nor_do_they_in_a_search():
    study = testbed.Study(
        plant=ModelPlant(scalar()), attack=Bias(start=1), detectors=[Fragile(100)], horizon=10
    )
    with pytest.warns(UserWarning, match="fragile failed in"):
        row = testbed.smallest_detected(study, workers=1).iloc[0]
    assert row["outcome"] == "not judged" and np.isnan(row["false_alarm_rate"])


def test_the_interval_holds_whatever_the_unknown_outcomes_are():
    outcomes = pd.Series([True] * 20 + [None] * 5 + [False] * 75, dtype="boolean")
    expected = [0.2, beta.ppf(0.025, 20, 81), beta.ppf(0.975, 26, 75)]
    assert list(rate_of("share", outcomes).values()) == pytest.approx(expected)


class Brief(ModelPlant):
    def simulation(self, batch):
        return Ending(batch, [0.0], 1)


class Ending(testbed.Simulation):
    def advance(self, start, end, u):
        for run in range(len(self.state)) if end > 7 else ():
            self.stop_run(run, "the batch is finished")


def test_a_run_that_its_plant_ends_counts_like_any_other():
    with pytest.warns(UserWarning, match="40 runs ended before the horizon(.|\n)*the batch is finished"):
        results = simulate(Brief(scalar()), Bias(start=1), [Fragile(100)], runs=40, horizon=10)
    assert results.runs[["status", "stopped_at"]].drop_duplicates().values.tolist() == [["ended", 7]]
    assert results.summary[["detection_rate", "false_alarm_rate", "diverged_runs"]].values.tolist() == [
        [0.125, 0.125, 0]
    ]


def test_a_detector_that_could_not_be_calibrated_is_named():
    with pytest.warns(UserWarning, match="'fragile' is not calibrated"):
        simulate(ModelPlant(scalar()), None, [Fragile(100)], runs=20, horizon=10, calibrate=0.2)
