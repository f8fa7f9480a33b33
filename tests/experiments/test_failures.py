"""Faults in a user's code, and studies that do not fit into memory."""

import resource
import sys
from pathlib import Path

import psutil
import pytest

import testbed
from experiments.cli import main
from testbed.study.running import memory

pytestmark = pytest.mark.slow

SMALL = ["run", "plant=train_gate", "detectors=guard", "runs=2", "horizon=1", "workers=1", "out=out"]
OWN_CODE = """import sys
import numpy as np
import plants, testbed

class Odd(Exception):
    def __init__(self, a, b):
        super().__init__(f"{{a}} and {{b}}")

def at(place):
    if place == "{place}":
        {fault}

at("import")

class Plant(plants.TrainGate):
    def model(self):
        at("model")
        return super().model()
    def controller(self, batch):
        controller = super().controller(batch)
        command = controller.command
        controller.command = lambda seen: (seen.time > 0.5 and at("controller")) or command(seen)
        return controller

class Attack(testbed.Attack):
    def __init__(self, k=0):
        at("constructor")
    def launch(self, batch):
        at("launch")
        return Intruder(batch)

class Intruder(testbed.Intruder):
    def sensors(self, time, y):
        at("attack")

class Detector(testbed.SampleDetector):
    def fit(self, training):
        at("fit")
    def score(self, sample):
        at("score")
        return 0.0
    def guarantee(self, model, offset):
        at("guarantee")
        return super().guarantee(model, offset)
"""
OWN = [
    f"{key}._target_=faulty.{name}"
    for key, name in [("plant", "Plant"), ("attack", "Attack"), ("detectors.d", "Detector")]
]
LINE = "(faulty.py, line 11)"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])


def write(place, fault="sys.exit(0)"):
    Path("faulty.py").write_text(OWN_CODE.format(place=place, fault=fault))


@pytest.mark.parametrize(
    ("place", "workers"),
    [
        *((place, 1) for place in ("import", "constructor", "model", "launch", "controller", "attack")),
        ("attack", 2),
    ],
)
def test_an_exit_is_a_failure(capsys, place, workers):
    write(place)
    assert main([*SMALL, *OWN, f"workers={workers}"]) != 0
    said = capsys.readouterr().err
    assert f"sys.exit(0) was called {LINE}" in said and "Traceback" not in said


def test_an_exit_while_stating_a_guarantee_is_a_failure(capsys):
    write("guarantee")
    assert main([*SMALL, "attack=bias", OWN[2]]) == 1
    assert "sys.exit(0) was called" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("place", ["fit", "score"])
def test_a_detector_that_exits_fails_its_own_rows(place):
    write(place)
    assert main([*SMALL, *OWN]) == 1
    runs = testbed.load("out").runs
    assert runs.status.tolist() == ["ok", "failed"] * 2
    assert runs.error[1].endswith(f"SystemExit: sys.exit(0) was called {LINE}")


@pytest.mark.parametrize("place", ["model", "attack"])
def test_an_exit_does_not_end_a_script(place):
    write(place)
    import faulty

    with pytest.raises(testbed.TestbedError, match=r"sys.exit\(0\)"):
        testbed.Study(
            plant=faulty.Plant(), attack=faulty.Attack(), detectors=[faulty.Detector()], horizon=1
        ).run(workers=1)


@pytest.mark.parametrize("place", ["model", "attack"])
def test_an_exit_does_not_end_a_script_that_searches(place):
    write(place)
    import faulty

    study = testbed.Study(
        plant=faulty.Plant(), attack=faulty.Attack(), detectors=[faulty.Detector()], horizon=1
    )
    with pytest.raises(testbed.TestbedError, match=r"sys.exit\(0\)"):
        testbed.worst_missed(study, "harm", generations=1, workers=1)


def test_a_detector_that_exits_fails_a_search(capsys):
    write("score")
    assert main(["search", "worst", *SMALL[1:], "attack=bias", OWN[2], "--generations", "1"]) == 1
    assert "sys.exit(0) was called" in capsys.readouterr().err


def test_a_search_is_refused_a_horizon_too_large(capsys):
    assert main(["search", "worst", *SMALL[1:], "attack=bias", "horizon=1e12"]) == 2
    assert capsys.readouterr().err.endswith("Shorten the horizon\n") and not Path("out").exists()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("fault", "cause"), [("open('gone')", "'gone'"), ("raise Odd(1, 2)", "Odd: 1 and 2")]
)
def test_any_class_of_error_keeps_its_text(capsys, workers, fault, cause):
    write("attack", fault)
    assert main([*SMALL, *OWN, "sweep.attack.k=0,1", f"workers={workers}"]) == 1
    assert f"{cause} {LINE}" in capsys.readouterr().err


def test_an_exit_in_a_job_fails_the_multirun(capsys):
    write("attack")
    assert main([*SMALL, *OWN, "-m", "seed=0,1"]) == 1
    assert "2 of 2 jobs failed" in capsys.readouterr().err


@pytest.mark.parametrize("workers", [1, 2])
def test_a_failing_point_names_the_users_line(capsys, workers):
    write("attack", "1 / 0")
    assert main([*SMALL, *OWN, "sweep.attack.k=0,1", f"workers={workers}"]) == 1
    assert f"failed: ZeroDivisionError: division by zero {LINE}" in capsys.readouterr().err


def test_a_study_that_stored_no_run_leaves_its_folder_to_the_corrected_one():
    write("controller")
    assert main([*SMALL, OWN[0]]) == 1 and Path("out/manifest.json").exists()
    assert main(SMALL) == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_memory_error_is_no_traceback(capsys, workers):
    write("attack", "np.zeros(2**55)")
    assert main([*SMALL, *OWN, f"workers={workers}"]) == 1
    said = capsys.readouterr().err
    assert "error: MemoryError" in said and LINE in said and "Traceback" not in said


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["horizon=1e12"], "10,000,000,000,001 samples. The traces"),
        (["horizon=1e300"], "set traces=0"),
        (["sweep.horizon=[1,1e12]"], "at horizon=1000000000000"),
        (["horizon=1e11", "traces=0", "detectors=pca"], "lower training_runs"),
        (["horizon=1e6", "traces=0", "attack=replay", "runs=1000000", "batch=1000000"], "lower batch"),
        (["horizon=1e30", "traces=0", "attack=replay"], "length of a replay"),
    ],
)
def test_a_horizon_too_large_is_refused_before_a_folder_is_made(capsys, words, message):
    base = [word for word in SMALL if word != "horizon=1"]
    assert main([*base, *words]) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_a_limit_on_the_address_space_counts(capsys):
    assert main([*SMALL, "out=fits"]) == 0
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, limits[1]))
    try:
        assert main([*SMALL, "horizon=1e6"]) == 2  # 2e7 rows of over ten numbers
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert "10,000,001 samples" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("membership", "file", "stat"),
    [
        ("0::/job/step", "job/memory.max", "anon"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_control_group_counts(tmp_path, monkeypatch, capsys, membership, file, stat):
    files = {
        "self/cgroup": membership,
        file: "300000000",
        Path(file).with_name("memory.stat"): f"{stat} 100000000",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert main([*SMALL, "horizon=1e5"]) == 2
    assert "0.2 GB are free" in capsys.readouterr().err
    assert main(SMALL) == 0
