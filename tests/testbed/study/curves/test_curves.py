"""The standard curves, against exact values and against one study for each threshold."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import testbed
from attacks import Between, Bias, Combined, Replay, UnderThreshold
from plants import AffinePlant, Recording
from testbed import views
from testbed.benchmark.statistics import area
from testbed.controllers import Linear
from testbed.detectors import Always, Chi2, Cusum, Random
from testbed.model import AffineMap, Box, Mode
from testbed.study.curves import records
from tests.support import ModelPlant, Scoring, assert_same_rows, scalar, simulate

slow = pytest.mark.slow
WHITE = ModelPlant(scalar())
STORED = Path(__file__).parents[2] / "stored"
RATES = [f"{rate}{end}" for rate in ("false_alarm_rate", "detection_rate") for end in ("", "_low", "_high")]


class OneSided(testbed.Detector):
    """Page's CUSUM with k = 0.5, and ways to make its score or its alarm depend on the threshold."""

    def __init__(self, h=5.0, habit=""):
        self.h, self.habit = h, habit

    def watch(self, batch):
        monitor, sums, streak = Scoring(None), np.zeros(batch.size), np.zeros(batch.size)

        def step(seen):
            sums[:] = np.maximum(0, sums + seen.measured[:, 0] - 0.5)
            over, alarm = sums > self.h, None
            score = 4 * sums / monitor.threshold if self.habit == "scales" else sums.copy()
            if self.habit.startswith("restarts"):
                sums[sums > 4 if self.habit == "restarts at 4" else over] = 0
            elif self.habit == "is capped":
                np.minimum(sums, monitor.threshold, out=sums)
            elif self.habit == "latches":
                streak[over], alarm = 1, over | (streak > 0)
            elif self.habit == "waits":
                streak[:] = (streak + 1) * over
                alarm = streak > 2
            return testbed.Verdict(score, alarm)

        monitor.step, monitor.threshold = step, self.h
        return monitor


def within(row, key, exact, width):
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    return low <= exact <= high and high - low < width * abs(exact)


def at(curve, threshold):
    return curve[curve.threshold == threshold].iloc[0]


def test_each_curve_passes_through_the_summary():
    results = simulate(WHITE, Bias(size=0.7, start=10), [OneSided(3)], runs=60, horizon=30)
    summary, times = results.summary.iloc[0], results.curve("detection_time")
    assert 0 < summary.false_alarm_rate < summary.detection_rate < 1
    assert at(results.curve("roc"), 3)[RATES].tolist() == summary[RATES].tolist()
    assert times.iloc[-1][RATES[3:]].tolist() == pytest.approx(summary[RATES[3:]].tolist())
    assert at(results.curve("tradeoff"), 3).mean_run_length == summary.mean_run_length > 0
    assert "Mean run length" in str(views.tables(results)["false_alarms"])
    for arguments, message in [
        ({"kind": "rok"}, "roc"),
        ({"kind": "roc", "point": 1}, "points 0 to 0"),
        ({"kind": "roc", "thresholds": ["high"]}, "thresholds"),
        ({"kind": "detection_time", "thresholds": [1]}, "own threshold"),
        ({"kind": "stealthy_harm"}, "residual, chi2 and cusum"),
    ]:
        with pytest.raises(testbed.ConfigError, match=message):
            results.curve(**arguments)


@slow
def test_the_cusums_run_lengths_and_delays_come_from_runs_that_are_far_shorter():
    results = simulate(WHITE, Bias(size=1), [OneSided(12)], runs=10_000, horizon=99)
    curve, roc = results.curve("tradeoff", thresholds=[4, 5]), results.curve("roc", thresholds=[5])
    assert within(at(curve, 4), "mean_run_length", 335.37, 0.12)
    assert within(at(curve, 5), "mean_run_length", 930.89, 0.2)
    assert within(at(curve, 5), "mean_delay", 10.376 - 1, 0.06)  # by a Markov chain; see benchmarks/
    assert within(at(roc, 5), "false_alarm_rate", 0.0967, 0.15)
    assert 1e4 < at(curve, 12).mean_run_length_low < 1.0366e6


@slow
def test_the_chi_square_test_alarms_at_its_level_in_seconds():
    plant = AffinePlant(
        states=["x"], sensors=["x"], A=[[0]], time="discrete", period=0.25, noise_covariance=4
    )
    results = simulate(plant, None, [Chi2(alpha=0.05)], runs=4000, horizon=10)
    summary, level = results.summary.iloc[0], stats.chi2.isf(0.002, 1)
    assert within(summary, "false_alarm_share", 0.05, 0.06)
    assert within(summary, "mean_run_length", 0.25 / 0.05, 0.08)
    assert within(at(results.curve("tradeoff", thresholds=[level]), level), "mean_run_length", 125, 0.3)


@slow
@pytest.mark.parametrize(
    ("detector", "key", "values"),
    [(Cusum(h=4), "h", [2.0, 3.0, 4.0, 6.0]), (Chi2(alpha=0.01), "alpha", [0.1, 0.01, 0.001])],
)
def test_one_study_gives_what_a_sweep_of_thresholds_does(detector, key, values):
    links = {"sensors": testbed.Link(delay=1)}
    keys = {
        "attack": Bias(size=1.5, start=Between(low=3, high=12)),
        "runs": 150,
        "horizon": 50,
        "links": links,
    }
    one = simulate(WHITE, detectors={"it": detector}, **keys)
    swept = simulate(WHITE, detectors={"it": detector}, sweep={f"detectors.it.{key}": values}, **keys)
    levels = [setup["thresholds"]["it"] for setup in swept.manifest["setups"].values()]
    for kind in ("roc", "tradeoff"):
        mine, theirs = one.curve(kind, thresholds=levels), swept.curve(kind).query("operating_point")
        numbers = mine.select_dtypes(float).columns
        np.testing.assert_allclose(mine[numbers], theirs[numbers], rtol=1e-9)


@slow
def test_the_area_under_the_whole_runs_curve_is_the_benchmarks():
    results = simulate(WHITE, Bias(size=0.4, start=10), [OneSided()], runs=80, horizon=25)
    curve, peaks = results.curve("roc")[::-1], results.runs.peak.to_numpy()[None]
    theirs = area(peaks, peaks > -1, results.attack_free.peak.to_numpy()[None], np.ones(1))[0]
    assert np.trapezoid(curve.alarm_rate, curve.false_alarm_rate) == pytest.approx(theirs)


@slow
def test_a_late_attack_is_censored_by_the_horizon_and_not_missed():
    chance = 1 - (1 - 0.8) ** (1 / 41)  # at each sample
    results = simulate(
        WHITE, Bias(size=0, start=Between(low=0, high=40)), [Random(rate=0.8)], runs=3000, horizon=40
    )
    curve = results.curve("detection_time").query("time <= 30").iloc[-1]
    exact = 1 - (1 - chance) ** curve.time
    assert within(curve, "detection_rate", exact, 0.12) and results.summary.detection_rate[0] < exact - 0.15


@slow
@pytest.mark.parametrize(
    ("habit", "lower", "reason"),
    [
        ("restarts", True, "an alarm changes its later scores"),
        ("restarts at 4", True, "an alarm changes its later scores"),
        ("is capped", True, "an alarm changes its later scores"),
        ("latches", True, "holds or drops its alarms"),
        ("waits", False, "not its scores above a threshold"),
        ("scales", False, "depends on its threshold"),
    ],
)
def test_a_detector_that_reacts_to_its_threshold_gets_only_what_is_right(habit, lower, reason):
    def run(h, start=0, **keys):
        return simulate(WHITE, Bias(size=1, start=start), [OneSided(h, habit)], runs=40, horizon=40, **keys)

    curve = run(4.0).curve("tradeoff", thresholds=[2, 6])
    assert curve.threshold.tolist() == [2] * lower + [4] and reason in at(curve, 4).note
    if lower:
        true = at(run(2.0).curve("tradeoff"), 2)
        keys = ["threshold", "mean_run_length", "mean_delay"]
        assert at(curve, 2)[keys].tolist() == pytest.approx(true[keys].tolist())
    if habit == "restarts":
        assert len(run(4.0, start=10).curve("roc")) == 1
        assert len(run(4.0, calibrate=0.2).curve("roc", thresholds=[2, 60])) == 3


@slow
def test_a_restart_is_noticed_where_the_study_has_hardly_an_alarm():
    results = simulate(WHITE, Bias(size=40), [OneSided(30, "restarts")], runs=2, horizon=20)
    assert results.curve("roc").threshold.max() == 30


class Fragile(testbed.SampleDetector):
    """Scores the reading from the second sample on, and fails at one below `lowest`."""

    threshold = 2.0

    def __init__(self, lowest):
        self.lowest = lowest

    def score(self, sample):
        return -np.inf if sample.time == 0 else np.nan if sample["y"] < self.lowest else sample["y"]


@slow
def test_failed_runs_are_censored_until_there_are_too_many():
    detectors = {"seldom": Fragile(-3.3), "often": Fragile(-1), "always": Always()}
    with pytest.warns(testbed.StudyWarning):
        results = simulate(WHITE, Bias(size=1), detectors, runs=300, horizon=30)
    seldom, often, always = (row for _, row in results.summary.iterrows())
    share = stats.norm.sf(2)
    assert seldom.failed_runs + results.attack_free.query("detector == 'seldom'").error.count() > 0
    assert within(seldom, "mean_run_length", 1 + 1 / share, 0.5) and within(
        seldom, "false_alarm_share", share, 0.5
    )
    assert results.attack_free.query("detector == 'seldom'").judged_samples.max() == 30
    assert np.isnan(often.mean_run_length) and 4 < often.mean_run_length_low < 1 / share
    assert (always.false_alarm_share, always.mean_run_length) == (1, 1)
    assert "unknown" in results.curve("detection_time").query("detector == 'often'").note.item()


@slow
def test_alarms_after_a_run_has_left_the_model_are_not_false():
    class Late(testbed.Detector):
        def watch(self, batch):
            return Scoring(lambda seen: np.full(batch.size, seen.time / 4.5))

    model = replace(scalar(), modes=[Mode(1, "only", AffineMap([[1.0]], c=[1.0]), Box([-1], [3.5]))])
    with pytest.warns(testbed.StudyWarning):
        results = simulate(ModelPlant(model), Bias(size=0), [Late()], runs=20, horizon=10)
    assert set(results.attack_free.watched_until) == {3}
    assert results.summary[["false_alarm_share", "mean_run_length"]].isna().all(axis=None)
    early, own = results.curve("tradeoff", thresholds=[0.5]).to_dict("records")
    assert (early["mean_run_length"], early["mean_delay"]) == (4, 3)
    assert np.isnan([own["mean_run_length"], own["mean_delay"]]).all() and own["mean_run_length_low"] <= 4


@slow
def test_batches_resuming_and_repair_change_no_curve(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_FEWEST", 1)
    monkeypatch.setattr(records, "_MOST_ATTACKED", 5)
    monkeypatch.setattr(records, "_MOST_FREE", 9)

    def run(out, runs, batch):
        sweep = {"attack": [None, UnderThreshold(detector="chi2"), Bias(size=1)]}
        detectors = [OneSided(2, "is capped"), Chi2(alpha=0.1)]
        study = testbed.Study(
            plant=WHITE, detectors=detectors, runs=runs, horizon=9, sweep=sweep, limit=False
        )
        return study.run(tmp_path / out, workers=1, batch=batch)

    whole = run("whole", 12, None)
    run("pieces", 4, 3)
    next((tmp_path / "pieces/records").iterdir()).unlink()
    (tmp_path / "pieces/stealthy_harm.parquet").unlink()
    with pytest.warns(UserWarning, match="stealthy_harm.parquet.*Missing from records/"):
        testbed.load(tmp_path / "pieces")
    pieces = run("pieces", 12, 7)
    assert_same_rows(whole, pieces)
    assert (whole.read("records").run.max(), whole.read("attack_free_records").run.max()) == (4, 8)
    for kind in ("roc", "detection_time", "tradeoff", "stealthy_harm"):
        pd.testing.assert_frame_equal(whole.curve(kind), pieces.curve(kind), check_exact=True)


@pytest.fixture(scope="module")
def murguia():
    A, B, C = np.array([[0.84, 0.23], [-0.47, 0.12]]), np.array([[0.07], [0.23]]), np.array([[1.0, 0]])
    K, Q = np.array([[-1.85, -0.96]]), [[0.45, -0.11], [-0.11, 0.20]]
    P = linalg.solve_discrete_are(A.T, C.T, Q, 1)
    L = A @ P @ C.T / (P[0, 0] + 1)
    signals = {"states": ["a", "b"], "sensors": ["a"], "inputs": ["u"], "time": "discrete", "period": 1}
    plant = AffinePlant(**signals, A=A, B=B, process_noise_covariance=Q, noise_covariance=1)
    return {"plant": plant, "controller": Linear(A=A + B @ K - L @ C, B=-L, C=K), "runs": 100, "horizon": 300}


@slow
def test_the_stealthy_shift_is_that_of_murguia_and_ruths(murguia):
    attack = UnderThreshold(start=20, detector="cusum", margin=0.9999)
    results = simulate(attack=attack, detectors=[Chi2(alpha=0.05), Cusum(h=4), Random()], **murguia)
    curve, shift = results.read("stealthy_harm"), np.array([-0.6073, -0.0207])
    chi2, cusum = (curve[curve.detector == name] for name in ("chi2", "cusum"))
    assert len(chi2) > 5 < len(cusum) and len(chi2) + len(cusum) == len(curve)
    own = chi2[chi2.operating_point].iloc[0]
    assert own[["shift.a", "shift.b"]].tolist() == pytest.approx(shift, rel=0.03)
    assert within(own, "mean_run_length", 20, 0.5)
    assert not chi2.detection_rate.any() and curve.harm_rate.isna().all()
    # The innovation is held at the root of the threshold, and a CUSUM's at k whatever its threshold is.
    assert chi2["shift.a"].tolist() == pytest.approx(shift[0] * np.sqrt(chi2.threshold / 3.8415), abs=0.03)
    assert cusum["shift.a"].tolist() == pytest.approx([shift[0] * 0.5 / 1.96] * len(cusum), abs=0.03)
    labels = [axes.get_ylabel() for axes in results.plot("stealthy_harm").axes]
    assert labels == ["shift of a", "shift of b"]


@slow
def test_any_study_gives_the_harm_on_demand_as_an_attack_on_that_threshold_does(murguia, tmp_path):
    keys = murguia | {"plant": replace(murguia["plant"], safe=["a >= -3.5"]), "horizon": 30, "limit": False}
    study = testbed.Study(**keys, attack=Bias(start=5), detectors=[Chi2()], calibrate=0.1)
    results = testbed.load(study.run(tmp_path, workers=1).folder)
    assert not (tmp_path / "stealthy_harm.parquet").exists()
    low, high = results.curve("stealthy_harm", thresholds=[0.5]).to_dict("records")
    for row in (low, high):
        attack = UnderThreshold(start=5, detector="chi2", alpha=stats.chi2.sf(row["threshold"], 1))
        assert row["harm_rate"] == simulate(**keys, attack=attack).summary.harm_rate[0]
    assert low["harm_rate"] < high["harm_rate"]


@slow
def test_the_harm_on_demand_begins_when_the_studys_attack_does(murguia):
    def harm(attack, **keys):
        results = simulate(attack=attack, detectors=[Chi2()], **murguia | {"runs": 8, "horizon": 30}, **keys)
        return results, results.curve("stealthy_harm", thresholds=[]).iloc[0]

    start = Between(low=26, high=29)
    assert (
        harm(Bias(start=start))[1]["shift.a"]
        == harm(UnderThreshold(detector="chi2", start=start))[1]["shift.a"]
    )
    for attack in (Combined(parts={"late": Bias(start=27)}), Replay()):
        results, row = harm(attack)
        (began,) = set(results.runs.attack_start)
        assert (
            began > 0 and row["shift.a"] == harm(UnderThreshold(detector="chi2", start=began))[1]["shift.a"]
        )
    lossy = harm(Bias(), links={"sensors": testbed.Link(loss=0.1)})[1]
    assert (
        lossy.index.tolist() == row.index.tolist() and np.isnan(lossy["shift.a"]) and "no loss" in lossy.note
    )


@slow
def test_runs_that_draw_their_own_offset_have_only_a_bound_or_a_note():
    keys = {"states": ["x"], "time": "discrete", "period": 1, "noise_covariance": 1, "x0": {"x": [-1, 1]}}

    class Reading(testbed.Detector):
        def watch(self, batch):
            return Scoring(lambda seen: seen.measured[:, 0] / 3)

    kept, lost = (
        simulate(AffinePlant(A=[[a]], **keys), None, [Reading()], runs=300, horizon=100) for a in (1, 0)
    )
    curve = kept.curve("tradeoff", thresholds=[0.9, 1.1])
    assert curve.mean_run_length.isna().all() and curve.note.str.contains("more often than others").all()
    assert 200 < at(curve, 1).mean_run_length_low == kept.summary.mean_run_length_low[0] < 3970
    assert "at least" in str(views.tables(kept)["false_alarms"])
    assert within(lost.summary.iloc[0], "mean_run_length", 1 / stats.norm.sf(3), 1)
    assert "too short" in at(lost.curve("tradeoff"), 1).note
    assert "too short" in views.tables(lost)["false_alarms"].notes[0]


@slow
@pytest.mark.parametrize("runs", [150, 3000])
def test_a_detector_that_judges_at_one_event_has_only_a_bound(runs):
    class Once(testbed.Detector):
        def watch(self, batch):
            return Scoring(lambda seen: np.where(seen.time == 20, seen.measured[:, 0] / 2, -np.inf))

    summary = simulate(WHITE, None, [Once()], runs=runs, horizon=40).summary.iloc[0]
    assert summary.false_alarm_rate > 0 and np.isnan(summary.mean_run_length)
    assert 35 < summary.mean_run_length_low < 41


@slow
def test_a_delay_from_merged_records_holds_the_exact_one():
    class Clock(testbed.Detector):
        def watch(self, batch):
            return Scoring(lambda seen: np.full(batch.size, float(seen.time)))

    levels = np.arange(20.5, 290, 7)
    curve = simulate(WHITE, Bias(), [Clock()], runs=500, horizon=300).curve("tradeoff", thresholds=levels)[1:]
    for key, exact in (("mean_delay", levels + 0.5), ("mean_run_length", levels + 1.5)):
        assert (curve[key] > exact + 3).any() and (curve[f"{key}_low"] <= exact).all()
        assert (curve[f"{key}_low"] > 0.96 * exact).all() and (exact <= curve[f"{key}_high"]).all()


@slow
def test_a_recordings_curve_is_that_of_scikit_learn(tmp_path):
    metrics = pytest.importorskip("sklearn.metrics")

    rng, labels = np.random.default_rng(0), np.repeat([0, 1, -999, 0], 25)
    y = rng.standard_normal(100) + (labels == 1)
    pd.DataFrame({"y": rng.standard_normal(50)}).to_csv(tmp_path / "train.csv", index=False)
    pd.DataFrame({"y": y, "label": labels}).to_csv(tmp_path / "test.csv", index=False)
    plant = Recording(train=tmp_path / "train.csv", test=tmp_path / "test.csv", labels="label")
    results = simulate(plant, None, [Fragile(-9)], runs=1)
    curve, known = results.curve("roc")[::-1], labels >= 0
    theirs = metrics.roc_auc_score(labels[known], np.r_[-99, y[1:]][known])
    x, share = np.append(curve.false_alarm_share, 1), np.append(curve.detected_share, 1)
    assert np.trapezoid(share, x) == pytest.approx(theirs)
    assert results.plot("roc").axes[0].get_xlabel() == "normal rows with an alarm"
    with pytest.raises(testbed.ConfigError, match="a recording is one"):
        results.curve("tradeoff")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_gives_the_curves_that_its_rows_allow(version, tmp_path):
    results = testbed.load(shutil.copytree(STORED / f"format_{version}", tmp_path / "sample"))
    rates = results.summary.detection_rate.tolist()
    roc, times = results.curve("roc"), results.curve("detection_time")
    assert roc[roc.operating_point].detection_rate.tolist() == rates and len(roc) > 20
    assert times.groupby(["point", "detector"], sort=False).detection_rate.last().tolist() == rates
    if version < 3:
        with pytest.raises(testbed.ConfigError, match="older folder"):
            results.curve("tradeoff")
    else:
        assert results.curve("tradeoff").mean_run_length.count() > 10


@slow
@pytest.mark.parametrize("kind", ["roc", "tradeoff"])
def test_a_figure_marks_the_operating_point_of_its_numbers(kind):
    results = simulate(WHITE, Bias(size=1), [OneSided(3)], runs=60, horizon=60)
    keys = {"roc": ["false_alarm_rate", "detection_rate"], "tradeoff": ["mean_run_length", "mean_delay"]}[
        kind
    ]
    (axes,), curve = results.plot(kind).axes, results.curve(kind)
    (marked,) = (line for line in axes.lines if line.get_markeredgecolor() == "white")
    assert marked.get_xydata().tolist() == [at(curve, 3)[keys].tolist()]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), curve[keys])
