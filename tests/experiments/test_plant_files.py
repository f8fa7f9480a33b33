"""Plant files on the command line."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import testbed
from experiments.composition.compose import compose
from experiments.job import Job
from plants import AffinePlant

THERMOSTAT = Path(__file__).parents[2] / "examples" / "models" / "thermostat.yaml"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "plant").mkdir()
    return Path(shutil.copy(THERMOSTAT, tmp_path / "plant" / "room.yaml"))


def test_a_path_a_config_dir_and_python_give_one_plant(file):
    for word, folder in ((f"plant={file}", None), ("plant=room", file.parents[1])):
        job = Job.compose([word, "plant.mode=off", "detectors=random"], folder)
        assert job.study.plant == AffinePlant.read(file, mode="off")
        assert job.name == job.study.plant.name == "room"


def test_a_swept_plant_replays_and_runs_again_without_its_file(file, tmp_path):
    words = [f"plant={file}", "plant.x0=20", "plant.process_noise=0", "detectors=random", "horizon=300"]
    study = Job.compose([*words, "runs=1", "sweep.plant.parameters.heat=[0.02,0.03]"], None).study
    results = study.run(tmp_path / "out", workers=1)
    np.testing.assert_allclose(results.events["time"], 1000 * np.log([10 / 8, 20 / 18]))
    file.unlink()
    assert testbed.load(tmp_path / "out").replay(1, 0).matches
    assert Job.compose([f"experiment={tmp_path / 'out' / 'config.yaml'}"], None).study.plant == study.plant


def test_a_mistyped_parameter_is_refused(file):
    with pytest.raises(testbed.ConfigError, match=r"plant\.parameters\.haet: .*Did you mean 'heat'"):
        Job.compose([f"plant={file}", "plant.parameters.haet=1", "detectors=random"], None)


def test_a_plant_file_in_a_config_dir_is_not_interpolated(file):
    file.write_bytes(file.read_bytes() + b"name: ${seed}\n")
    with pytest.raises(testbed.ConfigError, match=r"room\.yaml, line 24: name: .*plain data"):
        compose(["plant=room", "seed=1"], file.parents[1])


def test_any_config_file_has_limits(tmp_path):
    (tmp_path / "attack").mkdir()
    lines = ["a0: &a0 [1]", *(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]" for i in range(25))]
    (tmp_path / "attack" / "huge.yaml").write_text("\n".join(lines))
    with pytest.raises(testbed.ConfigError, match="limit of 100,000 values"):
        compose(["attack=huge"], tmp_path)
