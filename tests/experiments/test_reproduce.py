import pandas as pd
import pytest

from experiments.cli import main
from experiments.reproduce import reproduce
from experiments.reproduce.papers import train_gate
from experiments.reproduce.running import PAPERS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("paper", PAPERS)
def test_what_should_reproduce_does(paper, tmp_path, capsys):
    assert main(["reproduce", paper, "--out", str(tmp_path)]) == 0
    verdicts, printed = pd.read_parquet(tmp_path / "verdicts.parquet"), capsys.readouterr().out
    assert printed.count("[reproduced]") == (verdicts.verdict == "reproduced").sum() >= 4
    assert (verdicts.note[verdicts.verdict != "reproduced"] != "").all()
    assert list((tmp_path / "figures").glob("*.pdf"))


def test_a_wrong_result_fails_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(train_gate, "SLOPE", 0.03)
    monkeypatch.setattr(train_gate, "RUNS", 20)
    monkeypatch.setattr(train_gate, "TRACED", 20)
    assert main(["reproduce", "train_gate", f"out={tmp_path}"]) == 1
    assert "The time of the first violation" in capsys.readouterr().err


def test_an_unknown_paper():
    with pytest.raises(ValueError, match="Did you mean 'sewer'"):
        reproduce(papers=["sever"])
