import numpy as np
import pandas as pd
import pytest

import testbed
from attacks import Between, Bias
from experiments.cli import main
from experiments.composition.catalog import Catalog
from experiments.composition.compose import compose
from plants import Recording
from testbed.config import build
from testbed.detectors import Always, Pca, Var
from testbed.model.automaton import names
from tests.support import public

pytestmark = pytest.mark.slow


class Above(testbed.SampleDetector):
    def score(self, sample):
        return sample["level"] > 10


def study(plant, detectors, **keys):
    return testbed.Study(plant=plant, detectors=detectors, **{"runs": 1, "traces": 0} | keys).run(workers=1)


def table(rows, seed):
    level, flow = np.random.default_rng(seed).normal(size=(2, rows)).round(3)
    return pd.DataFrame({"time": 60.0 * np.arange(rows), "level": level, "flow": flow})


@pytest.fixture
def recording(tmp_path):
    """By default the level is high in the normal row 5, and in rows 22 to 29 of an attack from 20."""

    def made(train=None, test=None, **keys):
        if test is None:
            test = table(60, 1).assign(label=lambda t: t.index.isin(range(20, 30)).astype(int))
            test.loc[[5, *range(22, 30)], "level"] = 15
        (table(300, 0) if train is None else train).to_csv(tmp_path / "train.csv", index=False)
        test.to_csv(tmp_path / "test.csv", index=False)
        return Recording(train=tmp_path / "train.csv", test=tmp_path / "test.csv", **keys)

    return made


def test_var_finds_the_batadal_attacks():
    files = ("BATADAL_dataset03", "BATADAL_dataset04", "attacks_dataset04")
    train, test, labels = (public(f"batadal/{name}.csv") for name in files)
    plant = Recording(train=train, test=test, labels=labels)
    (row,) = study(plant, [Var()]).summary.itertuples()
    assert row.s_score >= 0.90 and row.false_alarm_share < 0.10
    assert (len(plant.model().sensors), len(row.attack_delays)) == (43, 7)


@pytest.mark.parametrize(("fault", "missed"), [(1, [0.008, 0.003]), (4, [0.956, 0.038])])
def test_pca_misses_what_it_does_in_the_tennessee_eastman_study(fault, missed):
    """Russell, Chiang and Braatz 2000."""
    train, validation, test = (public(f"tep/d0{name}.dat") for name in ("0", "0_te", f"{fault}_te"))
    plant = Recording(train=train, validation=validation, test=test, labels=[[160, None]])
    summary = study(plant, {name: Pca(components=11, statistic=name) for name in ("t2", "q")}).summary
    assert summary.missed_share.tolist() == pytest.approx(missed, abs=0.03)


def test_the_skab_file_is_split_by_rows():
    path = public("skab/valve1_0.csv")
    plant = Recording(train=path, train_rows=400, labels="anomaly")
    results, file = study(plant, [Pca(), Var()], traces=1), pd.read_csv(path, sep=";")[400:]
    assert names(plant.model().sensors) == list(file.columns[1:-2])
    assert (results.runs.status == "ok").all()
    seconds = (pd.to_datetime(file.datetime) - pd.Timestamp(file.datetime[400])).dt.total_seconds()
    assert results.traces.time.tolist() == seconds.tolist()
    alarms = results.traces["var.alarm"].to_numpy()[file.anomaly == 0]
    assert results.summary.false_alarm_share[1] == pytest.approx(alarms.mean())


def test_labels_are_scored_without_intervals(recording):
    results = study(recording(labels="label"), [Above()], runs=9)
    (row,) = results.summary.itertuples()
    assert (row.false_alarm_share, row.missed_share) == pytest.approx((1 / 50, 2 / 10))
    assert row.s_score == pytest.approx((0.8 + (0.8 + 0.98) / 2) / 2)
    assert list(row.attack_delays) == [120]
    assert results.summary.filter(regex="_rate|_low|_high").isna().all(axis=None)
    assert results.runs.false_alarm.all() and results.runs.detected.isna().all()
    assert results.replay(run=8).matches


def test_without_labels_no_alarm_is_called_false(recording):
    results = study(recording(), [Above()])
    assert results.summary.alarm_share[0] == 9 / 60
    assert results.runs[["false_alarm", "false_alarm_share", "s_score"]].isna().all(axis=None)


def test_only_alarms_that_an_injection_causes_detect_it(recording):
    plant, start = recording(labels="label"), Between(low=400, high=3000)
    sweep = {"attack.size": [0.0, 50.0]}
    results = study(plant, [Above(), Always()], attack=Bias(start=start), runs=20, sweep=sweep)
    assert results.summary.detection_rate.tolist() == [0, 0, 1, 0]
    assert results.summary.detection_rate_low[2] == pytest.approx(0.025 ** (1 / 20))
    assert results.summary.false_alarm_share.tolist() == pytest.approx([1 / 50, 1] * 2)
    runs = results.read("runs", point=1, detector="above")
    row = np.ceil(runs.attack_start / 60)
    assert (runs.attack_start + runs.delay).tolist() == pytest.approx(60 * row.mask(row.between(22, 29), 30))
    assert (runs.first_alarm == 300).all()


def test_identical_injections_get_no_interval(recording):
    summary = study(recording(), [Above()], attack=Bias(start=600, size=50), runs=20).summary
    assert summary.detection_rate[0] == 1 and np.isnan(summary.detection_rate_low[0])


def test_only_shared_signals_are_kept(recording):
    def padded(frame):
        flags = dict.fromkeys(["ATT_FLAG", "Anomaly", "changepoint", "attack_P1", "y"], 0)
        others = {"row": frame.index, "site": "north", "device_id": 7, "Normal/Attack": "Normal"}
        return frame.assign(**flags, **others, angle_of_attack=frame.flow * 2, valve=1)

    test = padded(table(60, 1)).assign(extra=0.5, y=lambda t: t.index.isin([3, 4]).astype(int))
    test = test.iloc[:, ::-1].rename(columns=lambda name: f" {name.upper()} ")
    keys = {"train": padded(table(300, 0)), "test": test, "labels": [[3, 4]], "labels_in": "rows"}
    plant = recording(**keys)
    assert names(plant.model().sensors) == ["level", "flow", "angle_of_attack", "valve"]
    assert plant.recorded().test.values[:, 0].tolist() == table(60, 1).level.tolist()
    assert "left out as not in every file: EXTRA" in plant.remarks()
    assert names(recording(**keys, signals=["Flow", "valve"], exclude="valve").model().sensors) == ["flow"]
    with pytest.raises(testbed.ConfigError, match="never a signal"):
        recording(**keys, signals=["level", "anomaly"])


def test_attacks_in_the_training_data_are_warned_of(recording):
    with pytest.warns(UserWarning, match="plant.train has 3 rows labelled as attacks"):
        recording(table(300, 0).assign(attack=lambda t: t.index < 3))


def test_thresholds_do_not_depend_on_the_test_data(recording):
    tests = (table(60, 1), table(90, 2).assign(level=3.0))
    first, second = (study(recording(test=test), [Var()]).manifest["setups"]["0"] for test in tests)
    assert first["thresholds"] == second["thresholds"]


def test_a_long_gap_raises_no_alarm(recording):
    def wave(rows):
        noise = table(len(rows), 3)
        return noise.assign(time=60.0 * rows, level=(np.sin(rows / 20) + 0.01 * noise.level).round(3))

    rows = np.r_[0:30, 345:375]
    trace = study(recording(wave(np.arange(600)), wave(rows)), [Var(window=1)], traces=1).traces
    assert trace.time.tolist() == (60 * rows).tolist()
    assert trace["measured.level"].diff()[30] < -1.9 and not trace["var.alarm"][30:32].any()


def test_what_does_not_fit_is_refused(recording):
    plant = recording()
    for keys, message in [({"calibrate": 0.1}, "calibrate"), ({"horizon": 1e4}, "lasts 3540 s")]:
        with pytest.raises(testbed.ConfigError, match=message):
            study(plant, [Var()], **keys)
    for name in sorted(set(Catalog(None).names("detectors")) - {"always", "random", "pca", "var"}):
        with pytest.raises(testbed.NotApplicable):
            study(plant, build(compose([f"detectors={name}"]).config["detectors"]))


def test_a_recording_keeps_the_contract(recording):
    testbed.check(recording())


def test_the_experiment_runs_to_a_report(recording, tmp_path, capsys):
    plant = recording()
    words = [f"plant.train={plant.train}", f"plant.test={plant.test}", "plant.labels=label", "runs=4"]
    words += ["attack=bias", "attack.signal=flow", "attack.size=20", "attack.start={low:2000,high:3000}"]
    assert main(["run", "experiment=recording", *words, "workers=1", f"out={tmp_path / 'out'}"]) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "open loop" in capsys.readouterr().out and "open loop" in page
    assert "level (100%)" in page and "flow (100%)" in page
