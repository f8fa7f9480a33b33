"""Whatever happens to a result folder is noticed, and the same study repairs it."""

import json
import os
import shutil
import stat
import warnings
from pathlib import Path

import pandas as pd
import pytest

import testbed
from attacks import Ramp
from experiments.cli import main
from experiments.report import write_report
from plants import TrainGate
from testbed.detectors import Guard
from tests.support import assert_same_rows

pytestmark = pytest.mark.slow

PART = "000000-0000000002-0000000004.parquet"
TABLES = ("runs", "attack_free", "traces", "events", "costs")
FILES = [*(f"{table}/{PART}" for table in TABLES), "summary.parquet", "manifest.json", "config.yaml"]
SAMPLES = Path(__file__).parent


def study(**changes):
    keys = {
        "plant": TrainGate(x0=(44.5, 1)),
        "attack": Ramp(),
        "detectors": [Guard()],
        "horizon": 1,
        "runs": 4,
    }
    return testbed.Study(**keys | changes)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    home = tmp_path_factory.mktemp("originals")
    study().run(home / "own", workers=1, batch=2)
    study().run(home / "other_batch", workers=1, batch=3)
    study(seed=1).run(home / "other_seed", workers=1, batch=2)
    return home


@pytest.fixture
def folder(originals, tmp_path):
    return shutil.copytree(originals / "own", tmp_path / "out")


def complaints(folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            assert not testbed.load(folder).complete
        except testbed.TestbedError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def assert_repaired(folder, originals):
    with warnings.catch_warnings(action="ignore"):
        study().run(folder, workers=1)
    with warnings.catch_warnings(action="error"):
        assert_same_rows(testbed.load(folder), whole := testbed.load(originals / "own"))
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "runs"), whole.runs)


def flip(path, _):
    content = bytearray(path.read_bytes())
    content[content.index(b'"runs": 4') + 8 if path.suffix == ".json" else 30] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path, _: path.unlink(),
    "empty": lambda path, _: path.write_bytes(b""),
    "truncated": lambda path, _: os.truncate(path, 100),
    "one bit": flip,
    "foreign": lambda path, foreign: shutil.copy(foreign, path),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", DAMAGE)
def test_any_damage_to_any_file_is_named_and_repaired(folder, originals, capsys, name, damage):
    DAMAGE[damage](folder / name, originals / "other_seed" / name)
    said = complaints(folder)
    assert "repeat its command" in said
    assert (
        name in said
        or f"{name.split('/')[0]}/: run" in said
        or (name, damage) == ("manifest.json", "foreign")
    )
    assert main(["report", str(folder)]) != 0 and "repeat its command" in capsys.readouterr().err
    main(["replay", str(folder)])
    assert "Traceback" not in capsys.readouterr().err
    assert_repaired(folder, originals)


@pytest.mark.parametrize("table", TABLES)
def test_a_missing_table_is_made_again(folder, originals, table):
    shutil.rmtree(folder / table)
    assert f"Missing from {table}/: runs 0 to" in complaints(folder)
    assert_repaired(folder, originals)


def test_what_is_left_opens_and_the_report_gives_no_rates(folder):
    (folder / "runs" / PART).unlink()
    with pytest.warns(UserWarning, match="Missing from runs/: runs 2 to 3 of point 0"):
        results = testbed.load(folder)
    assert results.runs.run.tolist() == [0, 1] and len(results.attack_free) == 4
    page = write_report(results).read_text()
    assert "incomplete" in page and "Example run" not in page


def test_a_lost_summary_is_rebuilt_from_the_runs(folder, originals, monkeypatch):
    (folder / "summary.parquet").unlink()
    monkeypatch.setattr("testbed.study.running.tasks.perform", None)
    assert_repaired(folder, originals)


@pytest.mark.parametrize("table", TABLES)
def test_strays_are_left_out_and_set_aside(folder, originals, table):
    strays = {
        PART.replace(".parquet", " (1).parquet"): (folder / table / PART).read_bytes(),
        f"{PART}~": b"",
        "notes.txt": b"mine",
        (overlap := "000000-0000000000-0000000003.parquet"): (
            originals / "other_batch" / table / overlap
        ).read_bytes(),
    }
    hidden = [folder / table / ".DS_Store", folder / ".notes.txt.1", folder / "leaderboard.parquet"]
    for path in hidden:
        path.write_text("mine")
    assert testbed.load(folder).complete
    for name, content in strays.items():
        (folder / table / name).write_bytes(content)
    with pytest.warns(UserWarning, match="Not part of the study.* and 1 more"):
        results = testbed.load(folder)
    assert not results.complete and results.read(table).equals(testbed.load(originals / "own").read(table))
    assert_repaired(folder, originals)
    assert {path.name: path.read_bytes() for path in (folder / "set_aside" / table).iterdir()} == strays
    assert all(path.read_text() == "mine" for path in hidden)


def test_a_table_that_was_edited_is_noticed_and_kept(folder, originals):
    path = folder / "runs" / PART
    pd.read_parquet(path).assign(score=7.0).to_parquet(path)
    assert f"Changed since it was written: runs/{PART}" in complaints(folder)
    assert_repaired(folder, originals)
    assert pd.read_parquet(folder / "set_aside/runs" / PART).score.tolist() == [7, 7]


@pytest.mark.parametrize("lost", ["manifest.json", "config.yaml"])
@pytest.mark.parametrize(
    ("changes", "message"), [({"seed": 1}, "Nothing else"), ({"runs": 3}, "holds 4 runs")]
)
def test_a_lost_description_lets_no_other_study_in(folder, lost, changes, message):
    (folder / lost).unlink()
    files = {path: path.read_bytes() for path in folder.rglob("[!.]*.*")}
    with pytest.raises(testbed.ConfigError, match=message):
        study(**changes).run(folder, workers=1)
    assert files == {path: path.read_bytes() for path in folder.rglob("[!.]*.*")}


@pytest.mark.parametrize("key", ["points", "progress", "setups", "versions", "failures"])
def test_a_manifest_without_a_key_is_damaged(folder, key):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {key: None}))
    assert "manifest.json is damaged" in complaints(folder)


@pytest.mark.parametrize(
    ("sample", "name"),
    [
        ("format_1", "runs/000001-0000000000-0000000005.parquet"),
        ("format_1_benchmark", "leaderboard.parquet"),
        ("format_1_smallest", "rates.parquet"),
        ("format_1_worst", "scripts.parquet"),
    ],
)
@pytest.mark.parametrize("damage", ["missing", "truncated"])
def test_damage_to_format_1_is_noticed_without_seals(tmp_path, capsys, sample, name, damage):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "out")
    DAMAGE[damage](folder / name, None)
    assert main(["report", str(folder)]) != 0
    said = capsys.readouterr().err
    assert name.split("/")[0] in said and "Restore the folder" in said and "Traceback" not in said


def test_a_part_of_format_1_under_another_name_is_noticed(tmp_path):
    folder = shutil.copytree(SAMPLES / "format_1", tmp_path / "out")
    shutil.copy(*sorted((folder / "runs").iterdir()))
    assert "from another study: runs/000001" in complaints(folder)


def test_a_search_seals_its_tables(tmp_path, capsys):
    for seed in (0, 1):
        testbed.worst_missed(study(seed=seed), generations=1, out=tmp_path / str(seed), workers=1)
    shutil.copy(tmp_path / "1/summary.parquet", tmp_path / "0")
    assert main(["report", str(tmp_path / "0")]) == main(["replay", str(tmp_path / "0")]) == 2
    assert "from another study: summary.parquet" in capsys.readouterr().err


def test_each_rename_is_followed_by_a_sync_of_its_folder(tmp_path, monkeypatch):
    steps, replace = [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: steps.append(replace(*paths).parent.stat().st_ino))
    monkeypatch.setattr(
        os, "fsync", lambda file: stat.S_ISDIR((s := os.fstat(file)).st_mode) and steps.append(-s.st_ino)
    )
    study().run(tmp_path, workers=1)
    renames = [k for k, step in enumerate(steps) if step > 0]
    assert len(renames) > 7 and all(steps[k + 1] == -steps[k] for k in renames)


def test_a_reader_that_holds_the_manifest_open_is_waited_for(tmp_path, originals, monkeypatch):
    """On Windows the rename fails until the reader lets go."""
    replace, tries = Path.replace, iter(range(1000))

    def held(draft, path):
        if path.name == "manifest.json" and next(tries) % 4 < 3:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", held)
    assert_same_rows(study().run(tmp_path, workers=1), testbed.load(originals / "own"))
