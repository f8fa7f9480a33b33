"""On unit white noise, with SciPy's tests applied to the stored rows."""

import io
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import testbed
from attacks import Between, Bias, Ramp
from experiments.cli import main
from plants import AffinePlant, Recording
from testbed.benchmark.definition import Arena, Case, Suite
from testbed.controllers import Lqg
from testbed.detectors import Pca
from testbed.model import Polyhedron, Signal
from tests.support import ModelPlant, Scoring, scalar, simulate
from tests.testbed.views.test_views import Brittle

SAMPLES = Path(__file__).parents[1] / "stored"
slow = pytest.mark.slow


class Above(testbed.Detector):
    """Alarms where `sign` times the reading exceeds `level`, and fails where it is below `fails`."""

    def __init__(self, level=2.0, sign=1, fails=-99):
        self.level, self.sign, self.fails = level, sign, fails

    def watch(self, batch):
        def score(seen):
            y = seen.measured[:, 0]
            return np.where(y < self.fails, np.nan, self.sign * y - self.level + 1)

        return Scoring(score)


def study(attack=Bias(size=1, start=3), detectors=None, model=None, **keys):  # noqa: B008
    detectors = {"low": Above(2), "high": Above(2.6)} if detectors is None else detectors
    keys = {"runs": 80, "horizon": 8, "traces": 0} | keys
    return simulate(ModelPlant(model or scalar()), attack, detectors, **keys)


@pytest.fixture(scope="module")
def base():
    return study()


def compared(*sides, **keys):
    return testbed.compare(*sides, **keys).to_frame().set_index(["detector", "measure"])


def column(results, detector, name, table="runs"):
    return results.read(table, [name], detector=detector)[name].to_numpy(float)


def capped(results, detector, until=5):
    return np.fmin(column(results, detector, "delay"), until)


def mcnemar(a, b):
    return stats.binomtest(int((a > b).sum()), int((a != b).sum())).pvalue


def notes(*sides, **keys):
    return " ".join(testbed.compare(*sides, **keys).notes)


def test_the_detectors_of_one_study(base):
    found, summary = compared(base).loc["low"], base.summary.set_index("detector")
    assert list(found.index) == ["detection_rate", "false_alarm_rate", "delay"]
    assert found["paired"].all() and set(found["rival"]) == {"high"}
    for rate, name, table in (
        ("detection_rate", "detected", "runs"),
        ("false_alarm_rate", "false_alarm", "attack_free"),
    ):
        assert found.loc[rate, ["value", "rival_value"]].tolist() == summary[rate].tolist()
        expected = mcnemar(*(column(base, detector, name, table) for detector in ("low", "high")))
        assert found["p_value"][rate] == pytest.approx(expected)
    assert summary["detection_rate"].max() < 0.8  # so there are misses to censor
    test = stats.ttest_rel(capped(base, "low"), capped(base, "high"))
    delay = found.loc["delay", ["difference_low", "difference_high", "p_value"]]
    assert delay.tolist() == pytest.approx([*test.confidence_interval(), test.pvalue])
    ordered = found.sort_values("p_value")
    assert ordered["p_adjusted"].tolist() == pytest.approx((ordered["p_value"] * [3, 2, 1]).cummax().tolist())


def test_a_study_does_not_differ_from_itself(base):
    found = compared(base, str(base.folder))
    assert len(found) == 7 and (found["difference"] == 0).all() and (found["p_value"] == 1).all()
    assert (found["difference_low"] <= 0).all() and (found["difference_high"] >= 0).all()


@slow
def test_one_seed_pairs_the_runs_that_both_have(base):
    longer = study(Bias(size=1.4, start=3), runs=200)
    row = compared(base, longer).loc["low", "detection_rate"]
    own, other = column(base, "low", "detected"), column(longer, "low", "detected")[:80]
    assert (row.paired, row.runs, row.rival_runs, row.rival_value) == (True, 80, 80, other.mean())
    assert row.p_value == pytest.approx(mcnemar(own, other))
    assert "Only the first 80" in notes(base, longer) and "attack.size (1 and 1.4)" in notes(base, longer)


@slow
def test_another_seed_is_unpaired_and_counts_every_run(base):
    other = study(seed=1, runs=50)
    found = compared(base, other).loc["high"]
    assert not found["paired"].any() and set(found["rival_runs"]) == {50}
    welch = stats.ttest_ind(capped(base, "high"), capped(other, "high"), equal_var=False)
    assert found["p_value"]["delay"] == pytest.approx(welch.pvalue)
    hits = [int(column(side, "high", "detected").sum()) for side in (base, other)]
    table = [[hits[0], 80 - hits[0]], [hits[1], 50 - hits[1]]]
    tail = min(stats.fisher_exact(table, alternative=side).pvalue for side in ("less", "greater"))
    assert found["p_value"]["detection_rate"] == pytest.approx(2 * tail)
    assert "not paired: the seeds differ (0 and 1)" in notes(base, other)


@slow
def test_shared_noise_can_widen_the_interval():
    """One detector alarms just where the other does not, so an unpaired interval would be too narrow."""
    sides = [study(None, {"d": Above(0, sign)}, horizon=0.5, runs=400) for sign in (1, -1)]
    row = compared(*sides).loc["d", "false_alarm_rate"]
    assert row.difference_high - row.difference_low == pytest.approx(2 * 1.96 / np.sqrt(400), rel=0.05)


@slow
@pytest.mark.parametrize("start", [3, Between(low=0, high=7)])
def test_a_longer_horizon_alone_is_no_longer_delay(start):
    short, long = (study(Bias(size=1, start=start), horizon=horizon) for horizon in (8, 30))
    found = compared(short, long).loc["high"]
    assert found["difference"]["detection_rate"] < -0.2 and found["difference"]["delay"] == 0
    assert "The horizons differ" in notes(short, long)


@slow
def test_delays_are_cut_only_where_the_starts_differ_and_a_note_says_so():
    one, two, later = (
        study(Bias(size=1, start=Between(low=low, high=7)), seed=seed) for seed, low in enumerate((0, 0, 5))
    )
    whole = np.fmin(column(one, "high", "delay"), 8 - column(one, "high", "attack_start")).mean()
    assert compared(one, two).loc["high", "delay"].value == pytest.approx(whole)
    assert compared(one, later).loc["high", "delay"].value < 0.6 * whole
    assert "are cut" in notes(one, later) and "are cut" not in notes(one, two)


@slow
def test_a_detector_that_is_quick_but_mostly_silent_is_not_the_faster():
    results = study(Ramp(slope=1, start=3), {"rare": Above(1, -1), "sure": Above(3)}, horizon=20)
    assert results.summary["delay_median"].is_monotonic_increasing
    assert compared(results).loc["rare", "delay"].difference_low > 5


@slow
def test_unknown_outcomes_are_counted_as_in_the_summary():
    detectors = {"sound": Above(), "shaky": Above(fails=-2.6), "broken": Above(fails=-1)}
    results = study(detectors=detectors, runs=400)
    found = testbed.compare(results, rival="sound").to_frame().set_index(["measure", "detector"])
    summary = results.summary.set_index("detector")
    for rate in ("detection_rate", "false_alarm_rate"):
        pd.testing.assert_series_equal(found["value"][rate], summary[rate].iloc[1:], check_names=False)
    # Every run that it lost may have been a detection.
    shaky = found.xs("shaky", level="detector")
    assert shaky["difference"]["detection_rate"] < 0 and (shaky["p_value"] == 1).all()
    assert found.xs("broken", level="detector")[["difference", "p_adjusted"]].isna().all(axis=None)
    assert "for 3 tests" in notes(results, rival="sound")


@slow
def test_sweeps_meet_at_equal_values_and_share_their_false_alarms(base):
    one = study(sweep={"attack.size": [0.1 + 0.2, 1, 2]}, runs=20)
    two = study(sweep={"attack.size": [5, 1.0, 0.3]}, runs=20)
    found = testbed.compare(one, two, detector="low").to_frame()
    assert found[["point", "rival_point"]].drop_duplicates().values.tolist() == [[0, 2], [1, 1]]
    assert (found["difference"] == 0).all() and (found["measure"] == "false_alarm_rate").sum() == 1
    assert "the first have no match, and are left out: 2" in notes(one, two)
    assert (testbed.compare(one).to_frame()["measure"] == "false_alarm_rate").sum() == 1
    assert set(compared(base, two)["rival_point"]) == {1}
    chosen = compared(one, points=(2, 0)).loc["low", "detection_rate"]
    rates = one.summary.query("detector == 'low'")["detection_rate"].tolist()
    assert (chosen.value, chosen.rival_value) == (rates[2], rates[0])
    with pytest.raises(testbed.ConfigError, match=r"no point of .* has the same attack\.size"):
        testbed.compare(base, study(sweep={"attack.size": [7, 8]}, runs=2))


@slow
def test_a_swept_component_or_seed_is_matched_too(base):
    attacks = study(sweep={"attack": [Ramp(), Bias(size=1, start=3)]}, runs=20)
    assert set(compared(attacks, base)["point"]) == {1}
    seeds = study(sweep={"seed": [4, 0]}, runs=20)
    assert (compared(seeds, base)["difference"] == 0).all()
    assert not compared(seeds, points=(0, 1))["paired"].any()


@slow
def test_detectors_meet_their_namesakes_or_else_all_others(base):
    def met(*sides, **keys):
        found = testbed.compare(*sides, measures="delay", **keys).to_frame()
        return list(found["detector"] + " " + found["rival"])

    mixed, new = study(detectors={"new": Above(), "high": Above()}), study(detectors={"new": Above()})
    assert met(base, mixed) == ["high high"] and "no namesake, and are left out: new" in notes(base, mixed)
    assert met(base, new) == ["low new", "high new"]
    assert met(base, mixed, detector="low", rival="new") == ["low new"]
    assert met(base, detector="high") == ["high low"]


@slow
def test_harm_and_control_cost_belong_to_the_plant():
    tank = AffinePlant(
        time="discrete",
        period=1,
        horizon=30,
        states={"level": "m"},
        inputs={"pump": ""},
        dynamics={"level": "0.9*level + 0.1*pump"},
        x0=0,
        noise=0.1,
        process_noise=0.1,
        safe="level <= 0.25",
    )
    one, two = (
        simulate(tank, Bias(size=size, start=5), {"d": Above(0.12)}, controller=Lqg(), runs=60)
        for size in (-0.2, -0.35)
    )
    found = testbed.compare(one, two).to_frame().set_index("measure")
    for measure in ("harm_rate", "caught_before_harm", "control_cost"):
        expected = [side.summary[measure][0] for side in (one, two)]
        assert found.loc[measure, ["value", "rival_value"]].tolist() == pytest.approx(expected)
    harm, cost = ([column(side, "d", key) for side in (one, two)] for key in ("harmed", "control_cost"))
    assert found["p_value"]["harm_rate"] == pytest.approx(mcnemar(*harm))
    assert found["difference_low"]["control_cost"] == pytest.approx(
        stats.ttest_rel(*cost).confidence_interval().low
    )
    assert found["test"]["caught_before_harm"] == "partly paired t"
    assert found["detector"].isna().tolist() == [False] * 4 + [True] * 2


class Noise(Suite):
    def title(self):
        return "noise"

    def standard(self):
        return {"runs": 40, "calibrate": 0.2, "calibration_runs": 99, "training_runs": 2}

    def arenas(self):
        cases = [Case(f"size {s}", "", Bias(size=s, start=Between(low=2, high=5)), ["y"]) for s in (1, 2, 3)]
        other = replace(scalar(), states=[Signal("other")], unsafe=[Polyhedron.at_least([1], 1)])
        return [
            Arena("white", ModelPlant(scalar()), 9, cases),
            Arena("other", ModelPlant(other), 9, cases[:1]),
        ]


@slow
def test_a_benchmark_gives_its_own_comparisons_and_can_meet_another():
    one, two = (
        testbed.Study.from_config({"suite": Noise(), "detectors": {"mine": Above(0, sign)}}).run(workers=1)
        for sign in (1, -1)
    )
    found = testbed.compare(one, measures="detection_rate").to_frame()
    for key in ("difference", "p_value", "p_adjusted"):
        assert found[key].tolist() == pytest.approx(one.comparisons[key].tolist())
    between = testbed.compare(one, two, detector="mine").to_frame().fillna({"plant": "all"})
    boards = [side.leaderboard.query("level != 'case' and detector == 'mine'") for side in (one, two)]
    for rate in ("detection_rate", "false_alarm_rate"):
        rows = between[between["measure"] == rate]
        assert rows["plant"].tolist() == ["all", "white", "other"]
        assert rows["difference"].tolist() == pytest.approx(boards[0][rate].values - boards[1][rate].values)
    assert between.query("measure == 'delay'")["plant"].tolist() == ["white", "other"]
    assert (between.query("measure == 'delay'")["difference_high"] < 0).all()


@slow
def test_a_recording_gives_a_test_only_of_what_is_drawn(tmp_path):
    pd.DataFrame(np.random.default_rng(0).normal(size=(160, 2)), columns=["a", "b"]).to_csv(
        file := tmp_path / "data.csv", index=False
    )
    plant, detectors = Recording(train=file, train_rows=120), {"pca": Pca(), "never": Above(99)}
    alike, drawn, untouched = (
        simulate(plant, attack, detectors, runs=12)
        for attack in (Bias(size=20, start=5), Bias(size=20, start=Between(low=0, high=20)), None)
    )
    found = compared(alike).loc["pca"]
    assert list(found.index) == ["detection_rate", "delay"] and found["difference"]["detection_rate"] == 1
    assert found[["p_value", "difference_low"]].isna().all(axis=None)
    assert compared(drawn).loc["pca", "detection_rate"].p_value == 2 / 2**12
    with pytest.raises(testbed.TestbedError, match="a recording is one history"):
        testbed.compare(untouched)


@slow
@pytest.mark.filterwarnings("ignore:Point 0")
def test_a_point_that_failed_is_left_out():
    results = study(Brittle(), sweep={"attack.size": [9, 1]}, runs=10)
    assert set(compared(results)["point"]) == {1} and len(compared(results)) == 3
    assert "failed, and are left out: 0" in notes(results)


def test_format_1_meets_format_2():
    found = compared(SAMPLES / "format_1", SAMPLES / "format_2")
    assert len(found) == 12 and (found["difference"] == 0).all()
    rates = found.xs("detection_rate", level="measure")["value"]
    assert rates.tolist() == testbed.load(SAMPLES / "format_1").summary["detection_rate"].tolist()


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("format_2_worst", "is a search"),
        ("format_2 format_2_benchmark", "Compare two of one kind"),
        ("format_2_pair", "fewer than two detectors"),
        ("format_2 --detector gaurd", "Did you mean 'guard'"),
        ("format_2 --detector guard --rival guard", "a rival other than itself"),
        ("format_2 --measures delays", "Did you mean 'delay'"),
        ("format_2 --measures harm_rate", "no point has two detectors with a harm_rate"),
        ("format_2 --points 0 2", "has the points 0 to 1, not 2"),
        ("format_2_benchmark --points 0 1", "not by point"),
        (".", "several jobs"),
        ("nowhere", "nowhere"),
    ],
)
def test_what_cannot_be_compared_is_refused(words, said, monkeypatch, capsys):
    monkeypatch.chdir(SAMPLES)
    assert main(["compare", *words.split()]) == 2
    assert said in capsys.readouterr().err


def test_a_folder_that_lost_rows_is_refused(tmp_path):
    shutil.copytree(SAMPLES / "format_2", folder := tmp_path / "cut")
    next((folder / "runs").iterdir()).unlink()
    with pytest.raises(testbed.TestbedError, match=r"only finished results.*Missing"):
        testbed.compare(testbed.Results(folder))


def test_the_command_prints_each_format(base, capsys):
    table = testbed.compare(base)
    printed = {}
    for form in ("text", "latex", "csv"):
        assert main(["compare", str(base.folder), "--format", form]) == 0
        printed[form] = capsys.readouterr().out
    assert (printed["text"], printed["latex"]) == (f"{table}\n", table.to_latex())
    assert "low against high" in printed["text"] and "low against high" in table._repr_html_()
    read = pd.read_csv(io.StringIO(printed["csv"]))
    pd.testing.assert_frame_equal(read, table.to_frame(), check_dtype=False)
