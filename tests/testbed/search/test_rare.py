"""Expected values are closed forms, or ordinary studies of many runs."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, chi2, ncx2, norm

import testbed
from attacks import Between, Bias, Trigger
from plants import AffinePlant, TrainGate
from testbed import ConfigError, Link, Study, rare_event
from testbed.detectors import Always, Chi2, Cusum, Random
from testbed.engine.random import Blend
from testbed.model import AffineMap, Box, Mode, Polyhedron
from testbed.study.rare.estimates import pooled
from testbed.study.rare.false_alarms import false_alarms
from testbed.study.scenario import Scenario
from tests.support import ModelPlant, Scoring, Silent, oven, scalar

pytestmark = pytest.mark.slow

WHITE = ModelPlant(scalar())


class Of(testbed.Detector):
    """Scores `function` of the readings so far, which are (samples, runs)."""

    def __init__(self, function, threshold, alarm=None):
        self.function, self.threshold, self.alarm = function, threshold, alarm

    def watch(self, batch):
        readings, monitor = [], Scoring(None)

        def step(seen):
            readings.append(seen.measured[:, 0])
            y = np.array(readings)
            return testbed.Verdict(self.function(y), self.alarm and self.alarm(y))

        monitor.step, monitor.threshold = step, self.threshold
        return monitor


def latest(y):
    return y[-1]


def total(y):
    return y.sum(axis=0)


def study(detector, samples=1, plant=WHITE, **keys):
    return Study(plant=plant, detectors={"it": detector}, horizon=samples - 0.5, **keys)


def found(study, *args, **options):
    return rare_event(study, *args, **{"per_level": 1000, "repeats": 10, "workers": 1} | options).iloc[0]


def assert_near(row, exact, key="probability", within=2.0):
    """Within one and a half times its interval, which many seeded tests together must meet."""
    value, low, high = (row[key + end] for end in ("", "_low", "_high"))
    assert row.outcome == "found" and high < within**2 * low
    assert value * (low / value) ** 1.5 <= exact <= value * (high / value) ** 1.5


def assert_no_number(row, outcome, truth, below):
    assert row.outcome == outcome and math.isnan(row.probability)
    assert truth <= row.probability_high < below


def test_the_defaults_reach_1e_9_from_under_a_million_runs():
    row = rare_event(study(Chi2(alpha=2e-10), 5), workers=1).iloc[0]
    assert_near(row, 1e-9, within=1.3)
    assert 1 / 1.5 < row.probability / 1e-9 < 1.5 and row.runs < 10**6


def test_the_interval_covers_the_mean_of_skewed_repeats():
    estimates = np.random.default_rng(0).lognormal(-0.32, 0.8, (20, 20_000)) * 1e-9
    _, low, high, _ = pooled(estimates)
    assert 0.94 < ((low <= 1e-9) & (high >= 1e-9)).mean() < 0.97


@pytest.mark.parametrize(
    ("detector", "kind", "samples", "exact"),
    [
        (Of(total, 3 * 19.5), "corners", 24, None),
        (Of(lambda y: np.floor(2 * y[-1]), 9), "gaussian", 2, 2 * norm.sf(5)),
        (Of(lambda y: np.clip(y[-1], 2, 4.5), 4.4), "gaussian", 1, norm.sf(4.4)),
        (Of(total, 3 * 3.9), "uniform", 4, 0.05**4 / 24),
        (Random(rate=1e-7), "none", 3, 1e-7),
        (Of(latest, 1, alarm=lambda y: y[-1] > 5), "gaussian", 1, norm.sf(5)),
    ],
    ids=["corners", "steps", "plateaus", "near the bound", "the detector's draws", "its own alarm"],
)
def test_closed_forms(detector, kind, samples, exact):
    if exact is None:  # a random walk passes 20, by the reflection principle
        exact = binom.sf(21, 24, 0.5) + binom.sf(22, 24, 0.5)
    assert_near(found(study(detector, samples, ModelPlant(scalar(kind=kind)))), exact)


def test_a_detector_that_answers_yes_or_no_gets_the_exact_interval_of_plain_runs():
    class Flag(testbed.SampleDetector):
        def score(self, sample):
            return bool(sample.measured[0] > 2.5)

    row = found(study(Flag()), per_level=500)
    assert_near(row, norm.sf(2.5))
    assert row.ladder == "plain runs"


@pytest.mark.parametrize(
    "setup",
    [
        {"plant": ModelPlant(oven("held_corner")), "detectors": [Random(rate=0.01)], "horizon": 9},
        {
            "plant": TrainGate(x0=(44, 1), noise_kind="uniform"),
            "detectors": [Cusum(h=6)],
            "horizon": 1.5,
            "links": {"position": Link(loss=0.3, jitter=0.2)},
        },
        {"plant": ModelPlant(oven()), "detectors": [Chi2(alpha=2e-3, window=3)], "horizon": 12},
    ],
)
def test_false_alarms_are_those_of_a_study(setup):
    plain = Study(**setup, runs=40_000, traces=0).run(workers=1).summary.iloc[0]
    row = found(Study(**setup, attack=Bias()))
    assert row.runs > 10_000 and row.probability_high < 2 * row.probability_low
    assert (
        row.probability_low < plain.false_alarm_rate_high
        and plain.false_alarm_rate_low < row.probability_high
    )


def test_the_reading_that_is_held_before_the_first_packet_is_a_draw_like_any_other():
    plant = ModelPlant(replace(scalar(), initial=Box([-1], [1])), x0=[0.5])
    scenario = Scenario(plant, None, {}, {"y": Link(delay=1.0)}, 3.0, 0)
    blend = Blend(np.array([[7], [7]]), np.ones((2, 1)))
    first, second = scenario.loop(np.arange(2), streams=blend).reading_at_rest()
    assert first == second != 0.5


def test_a_miss_by_a_deadline():
    attacked = study(Of(latest, 3), 6, attack=Bias(size=5, start=1))
    assert_near(found(attacked, "miss", by=2), norm.cdf(-2) ** 3)
    assert_near(found(replace(attacked, horizon=4), "miss"), norm.cdf(-2) ** 4)


def test_a_miss_is_a_share_of_the_attacked_runs_and_covers_the_attacks_draws():
    attack = Bias(size=Between(low=6, high=8), start=Between(low=0.01, high=4))
    exact = norm.cdf(3 - np.linspace(6, 8, 2001)).mean()  # a quarter of the runs is attacked, at 1 s
    assert_near(found(study(Of(latest, 3), 2, attack=attack), "miss"), exact)


def test_harm_before_an_alarm():
    """The state is white noise, and is harmed above 3.5. Only an alarm at the sample before is in time."""
    model = replace(scalar(w=3.0), unsafe=[Polyhedron.at_least([1], 3.5)])
    attacked = study(Of(latest, 3), 2, ModelPlant(model), attack=Bias(size=5))
    assert_near(found(attacked, "harm"), norm.sf(3.5) * norm.cdf(-2))


def test_harm_that_is_certain_is_a_miss_until_then_in_any_unit():
    def clock(unit):
        model = replace(scalar(v=3 * unit), unsafe=[Polyhedron.at_least([1], 2.5 * unit)], C=[[0.0]])
        model = replace(model, modes=[Mode(1, "", AffineMap([[1]], c=[unit]), Box.everywhere(1))])
        return study(
            Of(latest, 3 * unit), 6, ModelPlant(model), attack=Bias(size=5 * unit), stop_at_harm=True
        )

    assert_near(row := found(clock(1.0), "harm"), norm.cdf(-2) ** 3)
    assert found(clock(2.0**-30), "harm").probability == row.probability


def two_causes(y):
    """Readings above 0 score higher at first, but those below reach 1 much sooner: at -4, against 5.5."""
    return np.maximum((90 + y[-1]) / 95.5, -y[-1] / 4)


def test_a_likelier_cause_that_the_score_hides_is_found(tmp_path):
    row = found(study(Of(two_causes, 1)), out=tmp_path)
    assert_near(row, norm.sf(4) + norm.sf(5.5))
    curve = testbed.load(tmp_path).read("curve")
    assert row.ladder == "scales" and curve.probability.min() >= 1e-3
    row = found(study(Of(two_causes, 1)), probability=1e-7)
    assert_near(row, norm.isf(1e-7) / 4, "threshold", within=1.04)


def test_harm_by_the_limit_that_bounded_draws_hide():
    plant = AffinePlant(
        time="discrete",
        period=1,
        states=["a", "b"],
        x0={"a": [0, 1]},
        dynamics={"a": "a", "b": "0*b"},
        process_noise_covariance=[0, 1],
        noise_covariance=[1, 1],
        safe="a<=1.05 and b<=5",
    )
    attacked = study(Chi2(alpha=1e-12), 2, plant, attack=Bias(size=0.01, start=0))
    assert_near(found(attacked, "harm", lowest=1e-8), norm.sf(5))


def test_a_miss_that_lost_packets_cause():
    attacked = study(Chi2(alpha=1e-5), 3, attack=Bias(size=9, start=0), links={"y": Link(loss=0.02)})
    silent = 0.02 + 0.98 * ncx2.cdf(chi2.isf(1e-5, 1), 1, 9**2)
    assert_near(found(attacked, "miss", lowest=1e-7), silent**3)


def test_failures_far_from_high_scores_are_in_the_upper_end():
    row = found(study(Of(lambda y: np.where(y[-1] < -5.1, np.nan, y[-1]), 5)), per_level=2500)
    assert row.outcome == "found" and row.probability_low < norm.sf(5)
    assert row.probability_high > norm.sf(5) + norm.sf(5.1)


def test_a_plant_that_cannot_take_enlarged_draws_still_gets_the_estimate_of_the_levels():
    class Brittle(ModelPlant):
        def simulation(self, batch):
            if np.abs(batch.stream("load").normal(200)).max() > 7:
                raise ValueError("overload")
            return super().simulation(batch)

    row = found(study(Of(latest, 4), plant=Brittle(scalar())), per_level=500)
    assert_near(row, norm.sf(4))


def test_the_windows_of_a_mean_time_hold_whole_periods_of_a_link():
    slow = study(Chi2(), 41, links={"y": Link(period=10)})
    row = found(slow, mean_time=1e4, per_level=2000)
    assert_near(row, chi2.isf(1e-3, 1), "threshold", within=1.03)
    with pytest.raises(ConfigError, match="horizon: should be at least 40 s"):
        found(replace(slow, horizon=20), mean_time=1e4)


def test_a_threshold_near_a_round_number_is_shown_with_the_digits_that_matter(tmp_path):
    row = found(study(Of(lambda y: 1 + 1e-9 * y[-1], 1)), probability=1e-2, per_level=200, out=tmp_path)
    cell = testbed.views.tables(testbed.load(tmp_path))["summary"].rows[0].cells[1]
    low, high = map(float, cell.interval.strip("[]").split(","))
    assert low < float(cell.text) < high and abs(float(cell.text) - row.threshold) < (high - low) / 20


def test_it_says_when_it_cannot_tell():
    assert_no_number(found(study(Silent())), "flat score", 0, 4e-4)
    bounded = study(Of(total, 6.01), 2, ModelPlant(scalar(kind="uniform")))
    assert_no_number(found(bounded, lowest=1e-7), "out of reach", 0, 1.1e-7)
    assert_no_number(found(study(Of(latest, 6.5)), lowest=1e-5), "out of reach", norm.sf(6.5), 1.1e-5)
    corners = study(Of(total, 31), 10, ModelPlant(scalar(kind="corners")))
    assert_no_number(found(corners), "flat score", 0, 4e-4)


def test_chains_stop_where_a_detector_draws_outside_its_streams():
    rng = np.random.default_rng(0)
    assert_no_number(found(study(Of(lambda y: rng.normal(size=y.shape[1]), 6))), "chains stuck", 1e-9, 4e-4)


def test_a_score_that_does_not_lead_to_the_alarm_gives_no_small_bound():
    thrice = Of(latest, 2.5, alarm=lambda y: (y[-3:] > 2.5).sum(axis=0) == 3)
    row = found(study(thrice, 3), lowest=1e-9)
    assert_no_number(row, "score misleads", norm.sf(2.5) ** 3, 4e-4)


def test_repeats_that_disagree_give_no_estimate():
    """Few repeats cross the gap from a score of 3 to one of 4.5, which is a step."""
    row = found(study(Of(lambda y: np.where(y[-1] < 4.4, np.minimum(y[-1], 1.5), y[-1]), 4.5)))
    assert_no_number(row, "repeats disagree", norm.sf(4.5), 1e-3)


@pytest.mark.parametrize(("fails_below", "outcome"), [(-3.3, "found"), (-2, "not judged")])
def test_failed_runs_widen_the_interval_or_leave_no_estimate(fails_below, outcome):
    with pytest.warns(testbed.StudyWarning, match="it failed in .* runs"):
        row = found(study(Of(lambda y: np.where(y[-1] < fails_below, np.nan, y[-1]), 2.8)), per_level=4000)
    assert row.outcome == outcome and row.error == "the score is NaN"
    assert row.probability_high > norm.sf(2.8) + 0.9 * norm.cdf(fails_below)


def test_an_alarm_after_the_run_has_left_the_model_is_not_false():
    model = replace(scalar(w=3.0, v=0.0), modes=[Mode(1, "", AffineMap([[0.0]]), Box([-9], [4]))])
    row = found(study(Of(latest, 4.2), 2, ModelPlant(model)), lowest=1e-6)
    assert_no_number(row, "not judged", norm.sf(4.2), 4e-4)


def test_an_attack_that_never_starts_is_not_judged():
    row = found(study(Of(latest, 3), 2, attack=Bias(start=Trigger(state="x", above=1))), "miss")
    assert row.outcome == "not judged" and math.isnan(row.probability_high)


def test_the_threshold_for_a_probability():
    row = found(study(Chi2(), 4), probability=1e-7)
    assert_near(row, chi2.isf(1e-7 / 4, 1), "threshold", within=1.04)
    assert row.probability_low < 1e-7 < row.probability_high


def test_a_detector_that_never_scores_has_no_threshold():
    with pytest.warns(testbed.StudyWarning, match="it failed"):
        row = found(study(Of(lambda y: y[-1] * np.nan, 1)), probability=1e-3, per_level=100)
    assert row.outcome == "not judged" and math.isnan(row.threshold)


class OneSided(testbed.Detector):
    """The CUSUM with k = 0.5, whose first sample scores `jolt`."""

    def __init__(self, jolt=0.0):
        self.jolt = jolt

    def watch(self, batch):
        sums = np.zeros(batch.size)

        def score(seen):
            sums[:] = np.maximum(0, sums + seen.measured[:, 0] - 0.5)
            return sums + self.jolt * (seen.time == 0)

        return Scoring(score)


@pytest.mark.parametrize(("h", "run_length"), [(4, 335.37), (12, 1.0366e6)])
def test_the_threshold_for_a_mean_time_is_the_cusums_whatever_happens_at_start_up(h, run_length):
    row = found(study(OneSided(jolt=50), 100), mean_time=run_length)
    assert_near(row, h, "threshold", within=1.05)
    assert row.mean_time_low < run_length <= row.mean_time < row.mean_time_high


def test_a_horizon_too_short_for_the_detector_to_settle_gives_no_mean_time():
    row = found(study(OneSided(), 8), mean_time=1e7)
    assert row.outcome == "not settled" and math.isnan(row.threshold) and math.isnan(row.mean_time)


def test_memory_does_not_grow_with_the_horizon():
    def peak(samples):
        scenario = Scenario(WHITE, None, {"it": Silent()}, {}, samples, 0)
        blend = Blend(np.arange(2000).reshape(500, 4), np.full((500, 4), 0.5))
        tracemalloc.start()
        try:
            false_alarms(scenario, np.arange(500), blend)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    assert peak(400) < 1.5 * peak(20)


def test_the_result_depends_on_neither_workers_nor_batch_and_resumes(tmp_path):
    setup = Study(plant=TrainGate(), detectors=[Random(rate=1e-4), Chi2(alpha=1e-3)], horizon=0.2)
    options = {"per_level": 200, "repeats": 6}
    whole = rare_event(setup, **options, workers=1)
    for how in ({"workers": 2}, {"workers": 1, "batch": 25, "out": tmp_path}):
        pd.testing.assert_frame_equal(rare_event(setup, **options, **how), whole, check_exact=True)
    first, *others = sorted(tmp_path.glob("parts/repeats/*"))
    first.write_bytes(b"")
    written = [path.stat().st_mtime_ns for path in others]
    with pytest.warns(UserWarning, match="Damaged or stray"):
        again = rare_event(setup, **options, workers=1, out=tmp_path)
    pd.testing.assert_frame_equal(again, whole, check_exact=True)
    assert written == [path.stat().st_mtime_ns for path in others] and testbed.load(tmp_path).complete
    with pytest.raises(ConfigError, match="repeats was 6 and is now 7"):
        rare_event(setup, per_level=200, repeats=7, out=tmp_path)


def test_calibration_to_1e_8_reports_its_interval_and_replays(tmp_path):
    setup = Study(plant=WHITE, detectors=[Chi2(), Silent(), Always()], horizon=1, runs=4, calibrate=1e-8)
    with pytest.warns(testbed.StudyWarning, match="No threshold of 'silent' is shown to give"):
        results = setup.run(tmp_path, workers=1)
    stored = results.manifest["setups"]["0"]
    assert_near(pd.Series(stored["calibration"]["chi2"]), chi2.isf(0.5e-8, 1), "threshold", within=1.02)
    assert stored["thresholds"]["chi2"] == stored["calibration"]["chi2"]["threshold"]
    assert stored["calibrated"] == ["chi2"] and results.replay(run=1).matches
    shown = testbed.views.tables(results)["calibration"].to_frame()
    assert shown["Threshold high"][0] == stored["calibration"]["chi2"]["threshold_high"]
    with pytest.raises(ConfigError, match="calibration_runs: should be at least 99999999"):
        replace(setup, calibration_runs=1000)


def test_calibration_raises_a_threshold_to_the_top_of_a_score_that_bounded_noise_caps():
    setup = study(Of(latest, 1), plant=ModelPlant(scalar(kind="corners")), calibrate=1e-8, runs=20)
    with pytest.warns(testbed.StudyWarning, match="raised to 3,"):
        assert setup.run(workers=1).summary.false_alarm_rate.tolist() == [0]


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({}, {"event": "miss"}, "attack: a search needs one"),
        ({"attack": Bias()}, {"event": "harm"}, "event: harm needs a plant with an unsafe set"),
        ({"attack": Bias()}, {"event": "miss", "probability": 0.1}, "event: a threshold is found for false"),
        ({"attack": Bias(), "sweep": {"attack.size": [1, 2]}}, {"event": "miss"}, "sweep.attack.size"),
        ({"detectors": [Always()]}, {"probability": 0.1}, "detectors.always: is not adjustable"),
        ({}, {"by": 1}, "by: is the deadline of a miss"),
        ({}, {"probability": 0.1, "mean_time": 100}, "Give one of them"),
        ({}, {"mean_time": 5}, "mean_time: should be at least the horizon"),
        ({"horizon": 3}, {"mean_time": 50}, "horizon: should hold at least 8 samples"),
        ({}, {"repeats": 2}, "repeats"),
        ({}, {"probability": 0}, "probability"),
    ],
)
def test_bad_input_is_named(keys, options, message):
    with pytest.raises(ConfigError, match=message):
        rare_event(replace(study(Silent(), 10), **keys), **options)
