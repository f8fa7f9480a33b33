"""testbed search, and what the other commands make of its folder."""

from pathlib import Path

import pandas as pd
import pytest

import testbed
from experiments.cli import main

pytestmark = pytest.mark.slow

SHORT = ["plant=train_gate", "plant.x0=[43,1]", "horizon=4", "attack=bias", "detectors=guard", "workers=1"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_broken_claim_is_loud_and_replays(capsys):
    words = ["search", "worst", *SHORT, "--by", "sensor_1", "--claim", "0.2", "--generations=8", "out=w"]
    assert main(words) == 1
    assert "The claim for guard is BROKEN" in capsys.readouterr().err
    page = Path("w/report.html").read_text()
    assert "BROKEN" in page and "testbed replay w --point 0" in page
    assert main(["replay", "w"]) == 0 and Path("w/replays/point-0-run-0/replay_point0_run0.png").exists()
    assert main(words) == 1 and main(["replay", "w", "--point", "1"]) == main([*words, "seed=1"]) == 2
    assert testbed.load("w").summary.broken.tolist() == [True]
    pd.read_parquet("w/scripts.parquet").assign(share=1.0).to_parquet("w/scripts.parquet")
    assert main(["replay", "w"]) == 1


def test_smallest_takes_its_range_from_the_sweep(capsys):
    assert main(["search", "smallest", *SHORT, "sweep.attack.size=0.1,0.5", "runs=40", "out=s"]) == 0
    out = capsys.readouterr().out
    assert "from 0 to 0.5 m" in out and f"{pd.read_parquet('s/summary.parquet').smallest[0]:.4g} m" in out
    Path("s/report.html").unlink()
    assert main(["report", "s"]) == 0 and "The smallest attack.size" in Path("s/report.html").read_text()
    assert main(["replay", "s"]) == main(["search", "smallest", *SHORT, "--claim", "1"]) == 2
