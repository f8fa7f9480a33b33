"""A search has the store of a study: it is locked, resumed and repaired, and `load` opens it."""

import filelock
import pandas as pd
import pytest

import testbed
from attacks import Bias
from tests.support import ModelPlant, Scoring, scalar

pytestmark = pytest.mark.slow

BATCHES = {"low": 0, "high": 0}


class Above(testbed.Detector):
    """Alarms above `level`, and counts its batches."""

    crashes = False

    def __init__(self, level):
        self.level = level

    def watch(self, batch):
        if batch.size > 1:
            if type(self).crashes and self.level == 2:
                raise KeyboardInterrupt
            BATCHES["low" if self.level == 1 else "high"] += 1
        return Scoring(lambda seen: seen.measured[:, 0] / self.level)


def study(**keys):
    plant, detectors = ModelPlant(scalar(v=0.25, kind="uniform")), {"low": Above(1), "high": Above(2)}
    return testbed.Study(
        **{"plant": plant, "attack": Bias(), "runs": 40, "horizon": 2} | keys, detectors=detectors
    )


def worst(out, generations=8, **keys):
    return testbed.worst_missed(study(**keys), generations=generations, out=out, workers=1)


def smallest(out, probability=0.5, **keys):
    return testbed.smallest_detected(study(**keys), probability, out=out, workers=1)


@pytest.fixture(autouse=True)
def same_code_whatever_is_counted(monkeypatch):
    monkeypatch.setattr("testbed.study.running.identity.inputs_of", lambda _: {"code of hybrid-testbed": ""})


def test_load_opens_both_searches(tmp_path):
    found = worst(tmp_path / "w"), smallest(tmp_path / "s")
    assert found[0].magnitude.tolist() == pytest.approx([1.25, 2.25], abs=0.05)
    for summary, name in zip(found, "ws", strict=True):
        results = testbed.load(tmp_path / name)
        assert isinstance(results, testbed.Results) and results.complete
        pd.testing.assert_frame_equal(results.summary, summary)
    assert testbed.load(tmp_path / "w").runs.detector.tolist() == ["low", "high"]
    with pytest.raises(testbed.TestbedError, match="has no runs: this search has the tables summary, rates"):
        _ = testbed.load(tmp_path / "s").runs


@pytest.mark.parametrize("search", [worst, smallest])
def test_an_interrupted_search_goes_on_with_the_detectors_that_it_lacks(search, tmp_path, monkeypatch):
    whole = search(None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Above, "crashes", True)
        search(tmp_path)
    with pytest.raises(testbed.TestbedError, match="the search stopped at 1 of 2 detectors"):
        _ = testbed.load(tmp_path).summary
    before = dict(BATCHES)
    pd.testing.assert_frame_equal(search(tmp_path), whole, check_exact=True)
    assert BATCHES["low"] == before["low"] and BATCHES["high"] > before["high"]


@pytest.mark.parametrize("lost", ["summary.parquet", "manifest.json", "config.yaml", "parts/traces/000001*"])
def test_the_same_search_repairs_its_folder(lost, tmp_path):
    whole = worst(tmp_path)
    next(tmp_path.glob(lost)).write_bytes(b"")
    before = BATCHES["low"]
    with pytest.warns(UserWarning, match="Damaged or stray"):
        pd.testing.assert_frame_equal(worst(tmp_path), whole, check_exact=True)
    assert testbed.load(tmp_path).complete and BATCHES["low"] == before


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda out: worst(out, generations=9), "search.generations was 8 and is now 9"),
        (lambda out: worst(out, runs=41), "search.runs was 40 and is now 41"),
        (lambda out: worst(out, attack=Bias(size=0.5)), "search.attack.size was 1"),
        (lambda out: worst(out, seed=1), "seed was 0 and is now 1"),
        (smallest, "search.kind was worst and is now smallest"),
        (lambda out: study().run(out, workers=1), "it is a search, not a study"),
    ],
)
def test_another_search_is_refused_the_folder(other, cause, tmp_path):
    worst(tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.name != ".lock"}
    with pytest.raises(testbed.ConfigError, match=cause):
        other(tmp_path)
    assert files == {path: path.read_bytes() for path in files}


def test_a_folder_that_is_being_written_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(testbed.ConfigError, match="is writing to"):
        worst(tmp_path)
