"""Every command and every detector once, briefly, so that the quick tests touch them all."""

import pkgutil
from pathlib import Path

import pandas as pd
import pytest

import experiments.commands
import testbed
from experiments.cli import main
from experiments.composition.catalog import Catalog
from experiments.composition.compose import compose

SHORT = ["plant=train_gate", "attack=bias", "detectors=residual", "horizon=2", "runs=40", "workers=1"]
COMMANDS = {
    "analyze": (["plant=train_gate", "detectors=guard"], "guard"),
    "check": (["testbed.detectors:Always", "plant=train_gate", "horizon=2"], "causality"),
    "compare": (["study", "study"], "paired"),
    "list": ([], "train_gate"),
    "plot": (["study", "rates"], "rates.pdf"),
    "replay": (["study", "--run", "3"], "matches the stored rows"),
    "report": (["study"], "report.html"),
    "reproduce": (["sewer"], "parity-space"),
    "run": (SHORT, "residual"),
    "score": (["alarms=[[2,3]]", "labels=[[2,3]]", "start=0", "end=9", "step=1"], "1.0"),
    "search": (["smallest", *SHORT], "residual"),
}
EXPERIMENTS = ("train_gate", "sewer", "switching_server", "t_junction", "power_grid", "mass_spring")
"""test_catalog.py runs these, and with them the detectors that they name."""
ON_THE_TRAIN = ["always", "chi2", "cusum", "event_sequence", "pca", "random", "var"]
VARIANTS = {"set_membership_paper", "matched"}
"""Other settings of a detector that one of the experiments runs, and one that only their sweeps do."""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_tables_here_are_complete():
    assert set(COMMANDS) == {info.name for info in pkgutil.iter_modules(experiments.commands.__path__)}
    named = {name for key in EXPERIMENTS for name in compose([f"experiment={key}"]).config["detectors"]}
    assert named | {*ON_THE_TRAIN, *VARIANTS} == set(Catalog(None).names("detectors"))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_runs(command, capsys):
    words, printed = COMMANDS[command]
    if "study" in words:
        assert main(["run", *SHORT, "out=study"]) == 0
        capsys.readouterr()
    assert main([command, *words]) == 0
    assert printed in capsys.readouterr().out


def test_detectors_that_no_experiment_names():
    words = ["plant=train_gate", "attack=bias", "attack.size=5", "attack.start=6", "horizon=9", "runs=3"]
    assert main(["run", *words, f"detectors=[{','.join(ON_THE_TRAIN)}]", "workers=1", "out=o"]) == 0
    results = testbed.load("o")
    assert (results.runs.status == "ok").all()
    delays = results.summary.set_index("detector").delay_median
    assert delays[["always", "chi2", "cusum", "pca", "var"]].tolist() == [0] * 5  # 50 times the noise's bound
    assert pd.isna(delays["event_sequence"])


def test_a_recording_runs():
    Path("data.csv").write_text("a,b\n" + "".join(f"{k % 7 + 99 * (k > 69)},{k % 5}\n" for k in range(80)))
    words = ["experiment=recording", "plant.train=data.csv", "plant.train_rows=60", "detectors=pca"]
    words += ["plant.labels=[[70,79]]", "plant.labels_in=seconds"]
    assert main(["run", *words, "workers=1", "out=o"]) == 0
    assert testbed.load("o").summary.missed_share.tolist() == [0]
