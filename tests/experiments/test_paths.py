"""Any local path is a result folder, whatever Arrow, Hydra or a glob would read into it."""

import os
import sys
from pathlib import Path

import pytest

import testbed
from experiments.cli import main

pytestmark = pytest.mark.slow

SMALL = ["plant=train_gate", "attack=bias", "detectors=guard", "runs=2", "horizon=1", "workers=1"]
AWKWARD = "s3:é [a]* 100%20 #1 ${b/run=3"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


@pytest.mark.parametrize("out", ["seed=7", "file:x", "~nobody_here", "${b}", os.fsdecode(b"\xe9"), AWKWARD])
def test_a_study(out):
    assert main(["run", *SMALL, "sweep.seed=[1,2]", f"out={out}"]) == 0
    assert os.listdir() == [out.split("/")[0]]
    larger = testbed.Study.from_config(testbed.load(out).config | {"runs": 3})
    larger.run(Path(out).absolute(), workers=1)
    results = testbed.load(out)
    assert results.complete and results.summary[["point", "seed"]].values.tolist() == [[0, 1], [1, 2]]
    assert results.runs.run.tolist() == [0, 1, 2] * 2
    assert main(["report", out]) == main(["replay", out, "--point", "1"]) == 0


def test_the_home_folder_and_other_keys_are_still_filled_in():
    assert main(["run", *SMALL, "out=~/${runs}"]) == main(["run", *SMALL, "out=./~/here"]) == 0
    assert testbed.load("home/2").complete and testbed.load("./~/here").complete
    assert main(["replay", "./~/here", "--out", "~nobody_here"]) == 0


def test_a_benchmark():
    words = ["experiment=benchmark", "suite.plants=train_gate", "detectors=guard", "calibration_runs=19"]
    assert main(["run", *words, "runs=1", "horizon=16", "workers=1", f"out={AWKWARD}"]) == 0
    assert set(testbed.load(AWKWARD).leaderboard.detector) == {"guard", "random", "always"}


def test_a_search():
    assert main(["search", "worst", *SMALL, "--generations", "1", f"out={AWKWARD}"]) == 0
    assert main(["report", AWKWARD]) == main(["replay", AWKWARD]) == 0


@pytest.mark.parametrize(("working", "out"), [(".", "~a=[b] %j"), (AWKWARD, "${jobs")])
def test_a_multirun(monkeypatch, working, out):
    os.makedirs(working, exist_ok=True)
    monkeypatch.chdir(working)
    assert main(["run", "-m", *SMALL, "seed=0,1", f"out={out}"]) == 0
    assert testbed.load(out).runs[["job", "seed"]].values.tolist() == [["0", 0]] * 2 + [["1", 1]] * 2
    Path(out, "1/manifest.json").unlink()
    with pytest.warns(UserWarning, match="lacks 1 of its jobs"):
        assert not testbed.load(out).complete
