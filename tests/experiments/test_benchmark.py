import re
from pathlib import Path

import pandas as pd
import pytest
import yaml

import testbed
from experiments.benchmark import benchmark
from experiments.cli import main
from experiments.job import Job
from testbed.detectors import Guard
from tests.support import Silent, counter, simulate

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SMALL = {"runs": 6, "calibrate": 0.2, "calibration_runs": 9, "training_runs": 5}


class Broken(testbed.SampleDetector):
    def score(self, sample):
        return sample["position"]


def content(study):
    record = study.record()
    return {
        "keys": study.suite.standard(),
        "horizons": {arena.name: arena.horizon for arena in study.suite.arenas()},
        "plants": {name: plant["config"] for name, plant in record["plants"].items()},
        "cases": record["cases"],
    }


def without_new_keys(now, pinned):
    """A class may gain a key, as long as its default changes nothing."""
    if isinstance(now, dict) and isinstance(pinned, dict):
        keys = pinned if "_target_" in now else now
        return {key: without_new_keys(now.get(key), pinned.get(key)) for key in keys}
    if isinstance(now, list) and isinstance(pinned, list) and len(now) == len(pinned):
        return [without_new_keys(*pair) for pair in zip(now, pinned, strict=True)]
    return now


def test_the_suite_is_what_its_version_says():
    """If this fails, restore the suite or give it a new version. Never edit a pinned file."""
    study = benchmark(rivals=[])
    pinned = yaml.safe_load(Path(__file__).with_name(f"suite_{study.suite.version}.yaml").read_text())
    assert without_new_keys(content(study), pinned) == pinned
    assert len(pinned["plants"]) == 6
    assert {case["family"] for case in pinned["cases"]} == {"signals", "false data", "switching", "events"}
    suspects = {name: set(plant["suspects"]) for name, plant in study.record()["plants"].items()}
    assert all(set(case["culprits"]) <= suspects[case["plant"]] for case in pinned["cases"])


def test_every_case_starts_at_random_and_nothing_diverges():
    results = benchmark(rivals=[], **SMALL).run(workers=1)
    assert (results.runs.groupby("point").attack_start.nunique() == SMALL["runs"]).all()
    assert (results.runs.status == "ok").all() and results.attack_free.unsafe_at.isna().all()


def test_python_and_the_command_line_give_one_study():
    study = Job.compose(["experiment=benchmark"], None).study
    assert study.config() == benchmark().config() == testbed.Study.from_config(study.config()).config()
    assert study.changes() == []


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"plants": "sewer"}, "only the cases of sewer"),
        ({"horizon": 20}, "horizon=20"),
        ({"calibrate": 0.1}, "calibrate=0.1 in place of 0.05"),
        ({"runs": 500}, "runs=500 in place of 50"),
        ({"seed": 1}, "seed=1"),
        ({"training_runs": 9}, "training_runs=9"),
        ({"calibration_runs": 19}, "calibration_runs=19"),
        ({"links": {"sensors": {"loss": 0.1}}}, "links="),
    ],
)
def test_a_departure_from_the_suite_is_named(keys, said):
    (change,) = benchmark(rivals=[], traces=2, **keys).changes()
    assert change.startswith(said)


def test_from_the_command_line_to_the_report_with_a_detector_that_fails(tmp_path, capsys):
    words = ["experiment=benchmark", "suite.plants=sewer", "detectors=[var,guard]", "workers=1"]
    words += [f"+detectors.mine._target_={__name__}.Broken", *(f"{k}={v}" for k, v in SMALL.items())]
    assert main(["run", *words, f"out={tmp_path}"]) == 0
    said, page = capsys.readouterr(), (tmp_path / "report.html").read_text()
    assert "NOT the standard benchmark" in said.out and "NOT the standard benchmark" in page
    assert "Not applicable: guard" in said.out and "Not applicable: guard" in page
    assert (
        re.search(r"mine +1/1 +0% \[0, [\d.]+\] +100% ", said.out) and "unknown signal 'position'" in said.err
    )
    assert max(map(len, said.out.split("Results:")[0].splitlines())) <= 100
    assert (tmp_path / "figures" / "roc_plant_1.png").exists()
    board = testbed.load(tmp_path).leaderboard
    pd.testing.assert_frame_equal(board, pd.read_parquet(tmp_path / "leaderboard.parquet"))
    assert board.level.value_counts().to_dict() == {"case": 30, "plant": 5, "overall": 5}
    assert main(["replay", str(tmp_path), "--point", "3", "--run", "2"]) == 0


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("plant=sewer", "suite.plants="),
        ("plants=sewer", "suite.plants="),
        ("attack=bias", "sets the plants and the attacks"),
        ("suite.plants=sewr", "Did you mean 'sewer'"),
        ("suite.version=2", "should be 1"),
        ("calibrate=null", "needs a false-alarm rate"),
        ("detectors.random._target_=testbed.detectors.Guard", "is a baseline"),
    ],
)
def test_bad_keys_are_refused(word, message):
    with pytest.raises(testbed.ConfigError, match=message):
        Job.compose(["experiment=benchmark", word], None)


def test_bad_arguments_are_refused():
    with pytest.raises(testbed.ConfigError, match="Did you mean 'guard'"):
        benchmark(rivals=["gard"])
    with pytest.raises(testbed.ConfigError, match="'guard' is the name of a rival"):
        benchmark([Guard()])
    with pytest.raises(testbed.ConfigError, match="detectors"):
        benchmark(Silent())
    with pytest.raises(testbed.TestbedError, match="no leaderboard"):
        _ = simulate(counter(), runs=1, horizon=2).leaderboard


def test_the_page_shows_the_detector_of_the_examples():
    page = (ROOT / "docs" / "studies" / "benchmark.md").read_text(encoding="utf-8")
    assert f"# file: my_detector.py\n{(ROOT / 'examples' / 'my_detector.py').read_text()}```" in page
