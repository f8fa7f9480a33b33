"""`format_1/` is a result folder as the first release wrote it. It never changes, and always opens."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import testbed
from experiments.cli import main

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
