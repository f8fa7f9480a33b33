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


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        (["detectors=[chi2,guard]", "sweep.attack.size=1,2", "--lowest=1e-3"], "flat score: below 0.0074"),
        (["detectors=chi2", "--mean-time=3600"], "The threshold for a mean time of 1 h between"),
        (["detectors=residual", "attack.size=0.1", "--event=miss", "--by=0.5"], "no alarm within 0.5 s"),
        (["detectors=guard", "--event=harm", "--lowest=0.01"], "harm before an alarm"),
    ],
)
def test_rare_prints_its_table_and_draws_its_curve(words, shown, capsys):
    small = ["plant=train_gate", "attack=bias", "horizon=1", "workers=1", "--per-level=100", "--repeats=5"]
    assert main(["search", "rare", *small, *words, "out=r"]) == 0
    assert shown in capsys.readouterr().out and shown in Path("r/report.html").read_text()
    assert Path("r/figures/probability.pdf").exists()
    assert main(["replay", "r"]) == main(["search", "rare", *small, "--key=size"]) == 2
