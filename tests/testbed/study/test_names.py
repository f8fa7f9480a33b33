"""A study takes names as the command does, and needs no detector."""

import pandas as pd
import pytest

import testbed
from attacks import Bias
from experiments.cli import main
from experiments.composition.catalog import Catalog
from experiments.job import Job
from plants import TrainGate
from testbed.detectors import Guard
from tests.support import Silent, simulate

NEEDS_SETTINGS = {"fmu", "recording", "relay", "linear"}


def by_command(*words):
    return Job.compose(words, None).study.config()


@pytest.mark.parametrize("group", ["plant", "attack", "detectors"])
@pytest.mark.slow
def test_every_name_means_what_it_does_to_the_command(group):
    for name in sorted(set(Catalog().names(group)) - NEEDS_SETTINGS):
        keys = {"plant": "train_gate", group: name}
        assert testbed.Study(**keys).config() == by_command(*(f"{k}={v}" for k, v in keys.items())), name


def test_lists_files_and_sweeps(tmp_path):
    (file := tmp_path / "tank.yaml").write_text(
        "{time: discrete, period: 1, states: h, dynamics: {h: 0.5*h}}"
    )
    study = testbed.Study(plant=str(file), attack=["bias", "ramp", "bias"], detectors=["chi2", Guard()])
    assert study.config() == by_command(f"plant={file}", "attack=[bias,ramp,bias]", "detectors=[chi2,guard]")
    sweep = {"attack": ["none", "bias", "ramp"]}
    results = simulate("train_gate", detectors="always", sweep=sweep, runs=1, horizon=1)
    assert results.summary.attack.tolist() == sweep["attack"]
    assert results.config["sweep"]["attack"][1]["_target_"] == "attacks.Bias"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant": "train"}, "plant: unknown plant 'train'. Did you mean 'train_gate'"),
        ({"plant": "absent.yaml"}, "plant: .*absent.yaml"),
        ({"detectors": ["chi"]}, "detectors: unknown detector 'chi'. Did you mean 'chi2'"),
        ({"detectors": ["guard", Guard()]}, "name them in a dict"),
        ({"sweep": {"attack": ["bais"]}}, "sweep.attack: unknown attack 'bais'"),
        ({"calibrate": 0.05}, "calibrate: .*there is no detector"),
    ],
)
def test_a_bad_name_is_refused(keys, message):
    with pytest.raises(testbed.ConfigError, match=message):
        testbed.Study(**{"plant": "train_gate"} | keys)


def test_without_a_detector_the_plant_does_the_same():
    keys = {"runs": 3, "horizon": 9, "sweep": {"attack.size": [0, -1]}}
    plant, attack = TrainGate(x0=[50, 0.2]), Bias(signal="speed", start=1)
    alone, watched = simulate(plant, attack, [], **keys), simulate(plant, attack, [Silent()], **keys)
    pd.testing.assert_frame_equal(alone.traces, watched.traces.drop(columns=["silent.score", "silent.alarm"]))
    shared = ["attacked_runs", "harm_rate", "unsafe_at_median", "attack_free_harm_rate"]
    pd.testing.assert_frame_equal(alone.summary[shared], watched.summary[shared])
    assert alone.summary[["detection_rate", "false_alarm_rate", "caught_before_harm"]].isna().all(axis=None)
    assert alone.runs.detector.tolist() == ["none"] * 6 and alone.complete and alone.replay(1, 2).matches


@pytest.mark.drawing
@pytest.mark.slow
def test_the_command_draws_a_plant_without_a_detector(tmp_path, capsys):
    words = ["run", "plant=train_gate", "runs=2", "horizon=3", "workers=1", f"out={tmp_path}"]
    assert main(words) == main(words) == main(["replay", str(tmp_path)]) == 0
    assert "Detected" not in capsys.readouterr().out
    assert {path.stem for path in (tmp_path / "figures").glob("*.png")} == {"example_run", "harm_rate"}
    assert main(["search", "worst", "plant=train_gate", "attack=bias"]) == 2
