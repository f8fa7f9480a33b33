"""What a command does before and between its results. These tests count, and never time."""

import json
import os
import subprocess
import sys

import pytest

from experiments import multirun
from experiments.cli import main
from experiments.composition import loader
from experiments.job import Job
from plants import TrainGate
from testbed import ConfigError

WATCHED = """
import json, os, sys
from numba.core import event

found = {"compiled": [], "processes": 0}

class Compiles(event.Listener):
    def on_start(self, happening):
        function = happening.data["dispatcher"].py_func
        if not function.__module__.startswith("numba"):
            found["compiled"].append(f"{function.__module__}.{function.__name__}")

    def on_end(self, happening): ...

def audit(name, arguments):
    if name == "import" and arguments[0] == "matplotlib":
        found["modules"] = list(sys.modules)
        found["processes"] = len(sys.modules["multiprocessing"].active_children())
        os.write(1, json.dumps(found).encode())
        os._exit(0)  # which flushes nothing

event.register("numba:compile", Compiles())
sys.addaudithook(audit)
from experiments.cli import main
main()
"""


def until_matplotlib(folder, out):
    words = ["run", "experiment=train_gate", "runs=10", f"out={folder / out}"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    environment.pop("PYTHONUNBUFFERED", None)
    done = subprocess.run(
        [sys.executable, "-c", WATCHED, *words], env=environment, capture_output=True, text=True, check=True
    )
    printed, _, found = done.stdout.rpartition("\n")
    return printed, done.stderr, json.loads(found)


@pytest.mark.slow
def test_the_small_study_from_cold_and_then_warm(tmp_path):
    printed, notes, cold = until_matplotlib(tmp_path, "cold")
    assert "Detection" in printed and "Detection limit" in printed and "Results:" in printed
    assert notes.count("Compiling") == 1 and notes.index("Compiling") < notes.index("runs")
    assert 10 < len(cold["compiled"]) == len(set(cold["compiled"]))

    again, notes, warm = until_matplotlib(tmp_path, "warm")
    assert again.splitlines()[:-1] == printed.splitlines()[:-1]
    assert "Compiling" not in notes and warm["compiled"] == []
    assert cold["processes"] == warm["processes"] == 0
    unused = {"scipy.stats", "sympy", "numba.np.linalg", "plants.sewer", "testbed.detectors.matched"}
    assert not unused & set(warm["modules"])


@pytest.mark.slow
def test_the_first_of_40_jobs_waits_for_no_more_than_the_first_of_2(tmp_path, monkeypatch):
    calls = []

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or original(*a, **k))

    def begin(*_):
        raise KeyboardInterrupt

    count(loader.Loader, "load_configuration")
    count(TrainGate, "__post_init__")
    monkeypatch.setattr(Job, "run", begin)
    counted = []
    for seeds in (1, 20):
        words = [
            "experiment=train_gate",
            "attack=bias,ramp",
            f"seed=range({seeds})",
            f"out={tmp_path}/{seeds}",
        ]
        assert main(["run", "--multirun", *words]) == 130
        counted.append(sorted(calls))
        calls.clear()
    assert counted[0] == counted[1] and set(counted[0]) == {"load_configuration", "__post_init__"}


@pytest.mark.parametrize(
    ("word", "key"), [("attack.slope=1,2,steep", "attack.slope"), ("runs=1,2,0", "runs")]
)
def test_a_mistake_in_the_last_job_is_found_first(word, key):
    with pytest.raises(ConfigError, match=f"^{key}: should"):
        multirun.jobs_of(["experiment=train_gate", word], None)


def test_jobs_that_share_their_files_keep_their_own_settings(tmp_path):
    for name, runs in (("a", 3), ("b", 4)):
        (tmp_path / f"{name}.yaml").write_text(f"defaults:\n  - override /plant: train_gate\nruns: {runs}")
    experiments = f"experiment={tmp_path}/a.yaml,{tmp_path}/b.yaml"
    studies = [job.study for job in multirun.jobs_of([experiments, "attack=ramp", "attack.slope=1,2"], None)]
    assert [(study.runs, study.attack.slope) for study in studies] == [(3, 1), (3, 2), (4, 1), (4, 2)]
