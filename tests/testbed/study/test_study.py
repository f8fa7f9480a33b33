import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import testbed
from attacks import Bias, Ramp
from plants import TrainGate
from testbed.detectors import Chi2, Conflict, Cusum, Guard, Residual
from testbed.study.summary import binomial_interval
from tests.support import ModelPlant, Scoring, oven, scalar, simulate


def study(**changes):
    options = {
        "plant": TrainGate(x0=(40, 1)),
        "attack": Ramp(slope=0.05, start=1),
        "detectors": [Residual(), Conflict(), Guard(), Chi2(), Cusum()],
        "runs": 23,
        "horizon": 8,
        "traces": 9,
        "limit": False,
        "sweep": {"attack.slope": [0.05, 0.3]},
    }
    return testbed.Study(**options | changes)


class Always(testbed.Detector):
    def __init__(self, level=2.0):
        self.level = level

    def watch(self, batch):
        return Scoring(lambda seen: np.full(batch.size, self.level))


@pytest.mark.slow
def test_rows_depend_on_neither_batch_nor_workers():
    one, two = study().run(workers=1, batch=7), study().run(workers=2, batch=500)
    for table in ("runs", "attack_free", "traces", "events", "summary"):
        assert len(getattr(one, table))
        pd.testing.assert_frame_equal(getattr(one, table), getattr(two, table), check_exact=True)


def test_rows_depend_on_neither_other_detectors_nor_the_number_of_runs_but_on_the_seed():
    among = study().run(workers=1).runs.query("detector == 'cusum' and run < 5").reset_index(drop=True)
    pd.testing.assert_frame_equal(
        study(detectors=[Cusum()], runs=5).run(workers=1).runs, among, check_exact=True
    )
    assert (study(detectors=[Cusum()], runs=5, seed=1).run(workers=1).runs.score != among.score).all()


@given(st.integers(1, 10**6), st.floats(0, 1))
def test_intervals_are_exact(trials, share):
    successes = round(share * trials)
    assert binomial_interval(successes, trials) == pytest.approx(
        tuple(binomtest(successes, trials).proportion_ci()), abs=1e-9
    )


def test_always_alarming_looks_bad_though_the_attack_starts_at_once():
    summary = simulate(TrainGate(), Ramp(), [Always()], runs=10, horizon=1).summary.iloc[0]
    assert (summary.detection_rate, summary.false_alarm_rate) == (1, 1)
    assert summary.false_alarm_rate_low == pytest.approx(0.025**0.1)


def test_caught_before_harm_needs_an_earlier_alarm():
    model = oven("none", transitions=[])  # nothing turns the heater off
    harm = simulate(ModelPlant(model), runs=1).runs.unsafe_at[0]
    sweep = {"attack.start": [harm - 1, harm]}
    summary = simulate(ModelPlant(model), Bias(), [Always()], runs=2, sweep=sweep).summary
    assert summary.caught_before_harm.tolist() == [1, 0]


def test_a_plain_class_is_stored_and_swept_by_its_arguments():
    results = simulate(
        TrainGate(), Ramp(), [Always(3)], runs=1, horizon=1, sweep={"detectors.always.level": [0, 2]}
    )
    assert results.summary.detection_rate.tolist() == [0, 1]
    assert results.config["detectors"]["always"]["level"] == 3


@pytest.mark.parametrize("traces", [0, 2])
def test_pandas_opens_every_table(tmp_path, traces):
    study(traces=traces).run(tmp_path, workers=1, batch=10)
    runs = pd.read_parquet(tmp_path / "runs")
    assert len(runs) == 2 * 23 * 5 and runs.detected.dtype == "boolean"
    assert {"attack.slope", "attack_start", "first_alarm", "delay", "unsafe_at", "score", "diagnosis"} < set(
        runs
    )
    assert len(pd.read_parquet(tmp_path / "summary.parquet")) == 10
    assert len(pd.read_parquet(tmp_path / "traces")) == 2 * traces * 81
    assert len(pd.read_parquet(tmp_path / "events")) == 2 * traces
    assert testbed.load(tmp_path).manifest["progress"] == {
        "complete": True,
        "summarised": True,
        "done": 69,
        "total": 69,
    }


def test_traces_keep_the_columns_of_every_point():
    plants = [ModelPlant(scalar()), ModelPlant(oven())]
    results = simulate(plants[0], runs=1, horizon=1, sweep={"plant": plants})
    assert results.traces[["true.x", "true.air"]].notna().values.tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]]


def test_a_replay_repeats_the_stored_run(tmp_path):
    study().run(tmp_path, workers=1)
    results = testbed.load(tmp_path)
    replay = results.replay(point=1, run=8)
    assert replay.matches
    pd.testing.assert_frame_equal(replay.trace, results.read("traces", point=1, run=8), check_exact=True)
    with pytest.raises(testbed.ConfigError, match="run: this study has the runs 0 to 22"):
        results.replay(run=23)
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace("seed: 0", "seed: 1"))
    assert not testbed.load(tmp_path).replay(point=1, run=8).matches


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for out in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(testbed.ConfigError, match=r"out: .* exists"):
            study().run(out)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.txt", "mine")]


def test_a_newer_format_and_a_foreign_folder_are_named(tmp_path):
    with pytest.raises(testbed.TestbedError, match="not a result folder"):
        testbed.load(tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(testbed.TestbedError, match=r"format version 99.*Upgrade"):
        testbed.load(tmp_path)
