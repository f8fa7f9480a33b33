"""A real scheduler and workers on loopback, and Hydra's launchers."""

import contextlib
import importlib
import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import distributed
import pytest

import testbed
from experiments.cli import main
from plants import TrainGate
from tests.support import DAWDLER, assert_same_rows, wait_for

pytestmark = pytest.mark.slow

COMMAND = ["run", "plant=train_gate", "plant.x0=[44,1]", "attack=ramp", "detectors=guard", "horizon=2"]
MINE = "+detectors.mine._target_=dawdler.Dawdler"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path / "home")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("experiments.report.write_report", lambda results: "")
    Path("dawdler.py").write_text(DAWDLER)
    Path("pace.py").write_text("GAIN = 1.0\n")
    yield
    for name in ("dawdler", "pace"):
        sys.modules.pop(name, None)


@pytest.fixture
def cluster(tmp_path):
    processes, contact = [], tmp_path / "scheduler.json"

    def start(module, *words):
        command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(contact), *words]
        env = os.environ | {"DAWDLE": "0.1"}
        processes.append(subprocess.Popen(command, cwd=tmp_path, env=env, stderr=subprocess.DEVNULL))

    try:
        start("dask_scheduler", "--port", "0")
        for _ in range(2):
            start("dask_worker", "--nthreads", "1", "--no-nanny")
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_same_rows_on_a_cluster_that_loses_a_worker(cluster):
    address, workers = cluster
    command = [*COMMAND, MINE, "runs=30", "traces=30", "calibrate=0.5", "calibration_runs=2"]
    assert main([*command, "workers=1", "out=local"]) == 0

    def meddle():
        wait_for(Path("remote").exists)
        for file in ("dawdler.py", "pace.py"):  # the workers can only have got them over the network
            Path(file).unlink()
        wait_for(lambda: len(list(Path("remote").glob("runs/[0-9]*"))) > 3)
        workers[0].kill()
        unfinished.append(not testbed.load("remote").complete)

    unfinished, meddler = [], threading.Thread(target=meddle)
    meddler.start()
    assert main([*command, f"cluster={address}", "batch=2", "out=remote"]) == 0
    meddler.join()
    assert unfinished == [True]
    assert_same_rows(testbed.load("remote"), testbed.load("local"))


def test_a_rare_event_is_the_same_on_a_cluster(cluster):
    command = ["search", "rare", "plant=train_gate", "detectors=random", "horizon=0.2", "--per-level=200"]
    assert (
        main([*command, "workers=1", "out=local"])
        == main([*command, f"cluster={cluster[0]}", "out=far"])
        == 0
    )
    assert testbed.load("far").summary.equals(testbed.load("local").summary)


GATHERING = """
import time
from pathlib import Path
import distributed, testbed

class Gathering(testbed.SampleDetector):
    def start(self, model):
        try:
            worker = distributed.get_worker()
        except ValueError:
            return
        Path(HERE, f"began {worker.name}").touch()
        deadline = time.monotonic() + 60
        while len(list(Path(HERE).glob("began *"))) < 4 and not Path(HERE, "gave up").exists():
            time.sleep(0.05)
            if time.monotonic() > deadline:
                Path(HERE, "gave up").touch()

    def score(self, sample):
        return 0.0
"""
"""No batch ends until four workers have each begun one."""


@pytest.mark.parametrize("stale", [False, True])
def test_workers_that_join_late_are_used_and_checked(monkeypatch, stale):
    """The workers are threads of this process, which is quicker."""
    Path("gathering.py").write_text(f"{GATHERING}HERE = {os.getcwd()!r}")
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.setattr("testbed.study.running.workers._ALONE", contextlib.nullcontext())
    monkeypatch.setattr("testbed.study.running.workers.install", lambda sources: None)
    detector = importlib.import_module("gathering").Gathering()
    study = testbed.Study(plant=TrainGate(), detectors=[detector], horizon=1, runs=12)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:

        def join():
            wait_for(lambda: any(Path().glob("began *")))
            if stale:
                monkeypatch.setattr("importlib.metadata.version", lambda _: "0.0.1")
            cluster.scale(4)

        (joiner := threading.Thread(target=join)).start()
        if stale:
            with pytest.raises(testbed.ConfigError, match=r"here, and 0\.0\.1 on tcp://127"):
                study.run(cluster=cluster.scheduler_address, batch=1)
            Path("gave up").touch()
        else:
            assert study.run(cluster=cluster.scheduler_address, batch=1).complete
            assert len(list(Path().glob("began *"))) == 4 and not Path("gave up").exists()
        joiner.join()


def test_no_scheduler(capsys, monkeypatch):
    monkeypatch.setattr("testbed.study.running.workers.PATIENCE", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        assert main([*COMMAND, f"cluster=127.0.0.1:{ours.getsockname()[1]}", "out=out"]) == 2
    assert "cluster: no Dask scheduler answers" in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_multirun_with_a_launcher_loads_as_one_table(launcher):
    words = [*COMMAND, MINE, "--multirun", "runs=3", "traces=0", "workers=1", "attack.slope=0,5", "out=jobs"]
    command = [sys.executable, "-P", "-c", "import sys, experiments.cli as c; sys.exit(c.main())"]
    done = subprocess.run([*command, *words, f"hydra/launcher={launcher}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    tree = testbed.load("jobs")
    guard = tree.summary.query("detector == 'guard'")
    assert guard[["job", "attack.slope", "detection_rate"]].values.tolist() == [["0", 0, 0], ["1", 5, 1]]
    assert tree.complete and len(tree.runs) == 12 and tree.jobs["1"].config["attack"]["slope"] == 5
    if launcher == "joblib":
        assert main([*words, "runs=4"]) == 0
        assert len(testbed.load("jobs").runs) == 16
