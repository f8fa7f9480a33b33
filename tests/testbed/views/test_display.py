"""What a notebook shows."""

import json
import shutil
from html import escape
from pathlib import Path

import pytest
from IPython.lib.pretty import pretty

import testbed
from attacks import Bias
from testbed.views import answer, tables
from testbed.views.stored import Stored
from testbed.views.table import as_html
from tests.support import ModelPlant, Scoring, Silent, scalar, simulate

SAMPLES = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("sample", sorted(path.name for path in SAMPLES.glob("format_[!1]*")))
def test_results_show_their_answer_and_main_table(sample):
    results = testbed.load(SAMPLES / sample)
    main = tables(results)["leaderboard" if "benchmark" in sample else "summary"]
    html, sentences = results._repr_html_(), " ".join(answer.sentences(Stored(results)))
    assert escape(sentences) in html and as_html(main) in html and "cannot be shown" not in html
    assert sentences in " ".join(str(results).split()) and str(main) in str(results)
    assert pretty(results) == str(results)


@pytest.mark.parametrize(
    ("lost", "said"),
    [
        ("runs/*", "Missing"),
        ("summary.parquet", "summary.parquet"),
        ("config.yaml", "config.yaml"),
        ("", "no longer"),
    ],
)
def test_a_damaged_folder_shows_what_is_wrong_and_no_rates(lost, said, tmp_path):
    results = testbed.Results(shutil.copytree(SAMPLES / "format_2", tmp_path / "copy"))
    next(results.folder.glob(lost)).unlink() if lost else shutil.rmtree(results.folder)
    for shown in (results._repr_html_(), str(results)):
        assert "warning: " in shown.lower() and shown.count(said) == 1 and "Detected" not in shown


def test_an_unfinished_study_shows_how_far_it_got(tmp_path):
    folder = shutil.copytree(SAMPLES / "format_2", tmp_path / "copy")
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["progress"] |= {"complete": False, "summarised": False, "done": 10}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    assert "10 of its 15 runs are stored" in str(testbed.Results(folder))


class Failing(testbed.Detector):
    def watch(self, batch):
        return Scoring(lambda seen: 1 / 0)


@pytest.mark.slow
def test_warnings_are_shown_and_names_stay_text():
    name = "<img src=x>"
    results = simulate(ModelPlant(scalar()), Bias(), {name: Failing(), "quiet": Silent()}, runs=3, horizon=3)
    assert f"WARNING: The detector '{name}' failed in 3 runs" in str(results)
    for item in (results, results._study, results.replay(run=1), testbed.compare(results)):
        assert escape(name) in item._repr_html_() and name not in item._repr_html_()
    assert "Run 1 of point 0, simulated again. It matches" in str(results.replay(run=1))


@pytest.mark.slow
def test_a_study_without_detectors_shows_its_harm():
    assert (
        "Harm without the attack"
        in simulate(ModelPlant(scalar()), Bias(), [], runs=3, horizon=3)._repr_html_()
    )


def test_a_study_shows_its_settings_and_a_tree_its_jobs():
    study = testbed.Study(
        plant="train_gate", attack=Bias(size=7), detectors=["guard"], sweep={"seed": [4, 5]}
    )
    assert all(
        words in study._repr_html_() for words in ("train_gate", "size=7", "detectors.guard", "[4, 5]")
    )
    assert "<span>format_2_rare</span>" in testbed.load(SAMPLES)._repr_html_()
