"""The `format_*` folders are results as a release wrote them. They never change, and always open."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import testbed
from experiments.cli import main
from testbed.study.comparison import compared

SAMPLE = Path(__file__).parent / "format_1"


def test_format_1_opens_whole():
    results = testbed.load(SAMPLE)
    assert results.manifest["format_version"] == 1 and results.complete
    sizes = {
        name: len(getattr(results, name)) for name in ("summary", "runs", "attack_free", "traces", "events")
    }
    assert sizes == {"summary": 4, "runs": 20, "attack_free": 10, "traces": 42, "events": 2}
    assert results.summary.query("detector == 'guard'")[
        ["attack.size", "detection_rate"]
    ].values.tolist() == [[0, 0], [0.5, 1]]
    assert results.summary.guarantee.iloc[1] == pytest.approx(0.33)
    assert pd.read_parquet(SAMPLE / "runs").detected.dtype == "boolean"


def test_format_1_still_replays_and_reports(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "sample")
    replay = testbed.load(folder).replay(point=1, run=3)
    assert replay.rows.first_alarm.tolist() == replay.stored.first_alarm.tolist()
    assert replay.rows.score.tolist() == pytest.approx(replay.stored.score.tolist())
    assert main(["report", str(folder)]) == 0


@pytest.mark.parametrize(("factor", "matches"), [(1 + 1e-7, True), (1.001, False)])
def test_a_score_of_format_1_may_differ_by_its_padding(factor, matches):
    replay = testbed.load(SAMPLE).replay(point=1, run=3)
    stored = replay.stored.assign(score=replay.stored.score * factor)
    assert compared(replay.rows, replay.trace, replay.events, stored).matches == matches


def copied(kind, tmp_path):
    return shutil.copytree(SAMPLE.with_name(f"format_1_{kind}"), tmp_path / kind)


def test_a_benchmark_of_format_1_opens_reports_and_replays(tmp_path):
    results = testbed.load(folder := copied("benchmark", tmp_path))
    assert results.manifest["format_version"] == 1 and results.complete
    sizes = {"summary": 18, "runs": 54, "attack_free": 9, "leaderboard": 24, "comparisons": 6, "traces": 0}
    assert {name: len(getattr(results, name)) for name in sizes} == sizes
    overall = results.leaderboard.query("level == 'overall'")
    assert overall.detector.tolist() == ["residual", "random", "always"]
    assert overall.detection_rate.tolist() == pytest.approx([1 / 3, 0, 0])
    assert main(["report", str(folder)]) == main(["replay", str(folder), "--point", "1", "--run", "2"]) == 0
    assert "NOT the standard benchmark" in (folder / "report.html").read_text()


def test_a_search_for_the_smallest_of_format_1_opens_and_reports(tmp_path, capsys):
    search = testbed.load(folder := copied("smallest", tmp_path))
    assert search.manifest["format_version"] == 1 and len(search.read("rates")) > 10
    assert search.summary[["outcome", "smallest"]].values.tolist() == [["found", pytest.approx(0.23125)]]
    assert main(["report", str(folder)]) == 0
    assert "0.231" in (folder / "report.html").read_text()
    assert main(["replay", str(folder)]) == 2 and "keeps no run" in capsys.readouterr().err


def test_a_search_for_the_worst_of_format_1_opens_reports_and_replays(tmp_path):
    search = testbed.load(folder := copied("worst", tmp_path))
    assert search.manifest["format_version"] == 1
    assert search.summary.magnitude.tolist() == pytest.approx([0.310602], abs=1e-6)
    sizes = {"runs": 1, "attack_free": 1, "traces": 21, "progress": 8}
    assert {name: len(search.read(name)) for name in sizes} == sizes
    assert main(["report", str(folder)]) == 0
    assert main(["replay", str(folder)]) == main(["replay", str(folder), "--attack-free"]) == 0


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        ("", {"summary": 4, "runs": 20, "attack_free": 10, "traces": 42, "events": 2}),
        ("_benchmark", {"summary": 18, "runs": 54, "leaderboard": 24, "comparisons": 6}),
        ("_smallest", {"summary": 1}),
        ("_worst", {"runs": 1, "traces": 21, "progress": 8}),
        ("_rare", {"summary": 2, "repeats": 10}),
    ],
)
def test_format_2_opens_reports_and_replays(kind, sizes, tmp_path):
    results = testbed.load(
        folder := shutil.copytree(SAMPLE.with_name(f"format_2{kind}"), tmp_path / "sample")
    )
    assert results.manifest["format_version"] == 2 and results.complete
    tables = {
        name: getattr(results, name) if hasattr(type(results), name) else results.read(name) for name in sizes
    }
    assert {name: len(table) for name, table in tables.items()} == sizes
    assert main(["report", str(folder)]) == 0
    assert main(["replay", str(folder)]) == (2 if kind in ("_smallest", "_rare") else 0)


def test_a_pair_of_format_2_opens_reports_and_replays(tmp_path, capsys):
    results = testbed.load(folder := shutil.copytree(SAMPLE.with_name("format_2_pair"), tmp_path / "sample"))
    assert results.complete and results.summary.detection_limit.tolist() == pytest.approx([0.44], rel=1e-4)
    assert main(["report", str(folder)]) == 0 and "--pair" in (folder / "report.html").read_text()
    assert main(["replay", str(folder), "--pair"]) == 0
    assert "The replay matches the stored pair" in capsys.readouterr().out


def test_format_3_opens_reports_and_replays(tmp_path):
    results = testbed.load(folder := shutil.copytree(SAMPLE.with_name("format_3"), tmp_path / "sample"))
    assert results.manifest["format_version"] == 3 and results.complete
    sizes = {"summary": 4, "runs": 20, "records": 20, "attack_free_records": 10}
    assert {name: len(results.read(name)) for name in sizes} == sizes
    assert results.curve("stealthy_harm")["shift.speed"].notna().all()
    assert main(["report", str(folder)]) == main(["replay", str(folder)]) == 0


def test_a_table_of_the_users_own_can_be_read_from_the_folder(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "sample")
    pd.DataFrame({"a": [1, 2]}).to_parquet(folder / "mine.parquet")
    assert testbed.load(folder).read("mine.parquet", a=2).a.tolist() == [2]
    assert len(testbed.load(folder).read("runs/")) == 20
