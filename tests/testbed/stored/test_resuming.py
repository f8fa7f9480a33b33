"""Nothing is lost: real processes are killed, and the same command finishes the study."""

import importlib
import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

import testbed
from attacks import Bias, Ramp
from experiments.cli import main
from experiments.report import write_report
from plants import MassSpring, TrainGate
from testbed.detectors import Cusum, Guard, Residual
from tests.support import DAWDLER, assert_same_rows, wait_for

pytestmark = pytest.mark.slow

COMMAND = [
    *("run", "plant=train_gate", "plant.x0=[44,1]", "attack=ramp", "detectors=guard", "horizon=2"),
    *("+detectors.mine._target_=dawdler.Dawdler", "sweep.attack.slope=0.1,1", "runs=60", "traces=60"),
]


def study(**changes):
    keys = {
        "plant": TrainGate(x0=(44, 1)),
        "attack": Ramp(),
        "detectors": [Residual(), Guard()],
        "horizon": 2,
    }
    return testbed.Study(**keys | {"runs": 10, "traces": 12, "sweep": {"attack.slope": [0.1, 1]}} | changes)


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr("experiments.report.write_report", lambda results: "")
    Path("dawdler.py").write_text(DAWDLER)
    Path("pace.py").write_text("GAIN = 1.0\n")
    yield tmp_path
    for name in ("dawdler", "pace"):
        sys.modules.pop(name, None)


def test_killed_at_random_moments(home, capsys):
    chance = random.Random(0)

    def started():
        """The command, some way into its work."""
        before = len(list(home.glob("out/runs/*.parquet")))
        command = [sys.executable, "-P", "-c", "import sys, experiments.cli as c; sys.exit(c.main())"]
        process = subprocess.Popen(
            [*command, *COMMAND, "workers=2", "batch=2", "out=out"],
            env=os.environ | {"DAWDLE": "0.1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        )
        wait_for(lambda: len(list(home.glob("out/runs/[0-9]*"))) > before + 1 or process.poll() is not None)
        time.sleep(chance.uniform(0, 0.2))
        assert process.poll() is None, process.stderr.read()
        return process, [
            p for p in psutil.Process(process.pid).children() if "LokyProcess" in " ".join(p.cmdline())
        ]

    def left_open(workers):
        wait_for(lambda: all(not p.is_running() or p.status() == "zombie" for p in workers))
        results = testbed.load("out")
        assert not results.complete and 0 < len(pd.read_parquet("out/runs")) < 240
        assert len(results.traces) and len(results.events)
        with pytest.raises(testbed.TestbedError, match="incomplete"):
            _ = results.summary

    process, workers = started()
    assert main([*COMMAND, "out=out"]) == 2
    assert "another study is writing" in capsys.readouterr().err
    process.kill()
    process.communicate()
    left_open(workers)

    process, workers = started()
    workers[0].kill()
    before = len(list(home.glob("out/runs/*")))
    wait_for(lambda: len(list(home.glob("out/runs/*"))) > before + 6)  # it goes on with new workers
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate()[1]
    assert (
        process.returncode == 130
        and "Traceback" not in errors
        and "repeat the command with out=out" in errors
    )
    left_open(workers)

    assert (
        main([*COMMAND, "workers=1", "batch=7", "out=out"]) == main([*COMMAND, "workers=1", "out=whole"]) == 0
    )
    assert_same_rows(testbed.load("out"), testbed.load("whole"))


@pytest.mark.parametrize("seed", range(6))
def test_stopped_between_any_two_writes(tmp_path, monkeypatch, seed):
    replace, left = Path.replace, [1 + seed if seed < 3 else random.Random(seed).randrange(4, 30)]

    def failing(self, target):
        left[0] -= 1
        if left[0] <= 0:
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", failing)
        study().run(tmp_path, workers=1, batch=3)
    assert_same_rows(study().run(tmp_path, workers=1, batch=4), study().run(workers=1))


def test_no_room_to_write(tmp_path):
    growing = study(sweep={"horizon": [2, 20]})
    whole, limits = growing.run(workers=1), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))  # the second point's traces are larger
    try:
        with pytest.raises(testbed.TestbedError, match=r"cannot write .*traces"):
            growing.run(tmp_path, workers=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not testbed.load(tmp_path).complete and set(testbed.load(tmp_path).runs.point) == {0}
    assert_same_rows(growing.run(tmp_path, workers=1), whole)


@pytest.mark.parametrize("attack", [Ramp(), None])
def test_more_runs_extend_a_study_and_leave_its_parts_alone(tmp_path, attack):
    study(attack=attack, sweep={}).run(tmp_path, workers=1)
    parts = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*.parquet")}
    larger = study(attack=attack, sweep={}, runs=25)
    assert_same_rows(larger.run(tmp_path, workers=1), larger.run(workers=1))
    assert parts == {path: path.stat().st_mtime_ns for path in parts}
    assert testbed.load(tmp_path).config["runs"] == 25
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("[!.]*.*")}
    assert larger.run(tmp_path, workers=1).complete
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("[!.]*.*")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"runs": 9}, "runs was 10 and is now 9"),
        ({"plant": TrainGate(x0=(44, 0))}, "plant.x0.1 was 1.0 and is now 0.0"),
        ({"attack": Bias(), "sweep": {}}, "attack._target_ was attacks.Ramp and is now attacks.Bias"),
        ({"detectors": [Guard(), Residual()]}, "detectors are in another order"),
    ],
)
def test_another_study_is_refused_and_nothing_changes(tmp_path, changes, message):
    study().run(tmp_path, workers=1)
    files = {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}
    with pytest.raises(testbed.ConfigError, match=f"out: .* holds another study.*{message}"):
        study(**changes).run(tmp_path, workers=1)
    assert files == {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}


def test_a_calibration_that_would_move_is_refused(tmp_path):
    def calibrated(runs, **keys):
        return study(detectors=[Cusum(k=0)], runs=runs, calibrate=0.5, traces=0, sweep={}, **keys)

    calibrated(10).run(tmp_path / "a", workers=1)
    with pytest.raises(testbed.ConfigError, match=r"threshold of cusum.*calibration_runs"):
        calibrated(40).run(tmp_path / "a", workers=1)
    calibrated(10, calibration_runs=9).run(tmp_path / "b", workers=1)
    assert calibrated(40, calibration_runs=9).run(tmp_path / "b", workers=1).complete


def test_changed_code_and_files_are_refused(home, capsys):
    Path("rain.csv").write_text("time,rain\n0,1\n300,2\n")
    command = ["run", "plant=sewer", "plant.rain.file=rain.csv", "plant.rain.unit=mm", "runs=1", "workers=1"]
    command += ["+detectors.mine._target_=dawdler.Dawdler", "out=out"]
    assert main(command) == 0
    for file, name in (("rain.csv", "rain.csv (plant.rain.file)"), ("pace.py", "module pace")):
        text = Path(file).read_text()
        Path(file).write_text(text.replace("1", "3"))
        assert main([*command, "runs=2"]) == 2
        assert f"{name} has changed" in capsys.readouterr().err
        Path(file).write_text(text)
    assert main([*command, "runs=2"]) == 0


def test_a_script_may_change_but_not_its_detector(tmp_path, monkeypatch):
    def defined(source):
        monkeypatch.setitem(sys.modules, "__main__", script := type(sys)("__main__"))
        exec(
            f"import testbed\n{source}\nclass Mine(testbed.SampleDetector):\n score = lambda _, s: f(s)",
            vars(script),
        )
        return [script.Mine()]

    study(detectors=defined("K = 1\nf = lambda s: K")).run(tmp_path, workers=1)
    study(detectors=defined("# more runs\nK = 1\nf = lambda s: K"), runs=11).run(tmp_path, workers=1)
    with pytest.raises(testbed.ConfigError, match="the code of Mine has changed"):
        study(detectors=defined("K = 2\nf = lambda s: K"), runs=12).run(tmp_path, workers=1)


def test_workers_that_outlive_a_study_run_the_new_code(home):
    for gain in (1.0, 22.0):
        Path("pace.py").write_text(f"GAIN = {gain}\n")
        detector = importlib.import_module("dawdler").Dawdler()
        runs = (
            study(plant=TrainGate(noise_kind="none"), detectors=[detector], attack=None, sweep={})
            .run(workers=2)
            .runs
        )
        assert runs.score.to_numpy() == pytest.approx(gain * (2 - 2 * (1 - 0.95**20)))


SLIDING = {"plant": MassSpring(params="uniform"), "attack": None, "runs": 40, "horizon": None, "traces": 1}


def test_a_failing_point_is_reported_and_the_rest_go_on(tmp_path):
    keys = SLIDING | {"detectors": [testbed.detectors.Random()], "sweep": {"plant.hysteresis": [0, 0.001]}}
    with pytest.warns(UserWarning, match=r"Point 0 \(plant.hysteresis=0.0\) failed"):
        results = study(**keys).run(tmp_path, workers=1, batch=5)
    assert not results.complete and [failure["point"] for failure in results.manifest["failures"]] == [0]
    assert results.summary.runs.tolist() == [0, 40] and results.summary.false_alarm_rate.isna().tolist() == [
        True,
        False,
    ]
    assert "point 0: plant.hysteresis=0 failed" in write_report(results).read_text()
    with pytest.raises(testbed.TestbedError, match="Point 0"):
        study(**keys).run(tmp_path / "stopped", workers=1, stop_on_failure=True)
    assert testbed.load(tmp_path / "stopped").runs.empty


def test_a_study_too_large_to_be_meant_is_refused_with_its_size():
    with pytest.raises(testbed.ConfigError, match="2 points with 2,000,000,000,000 runs"):
        study(runs=10**12).run()
    with pytest.raises(testbed.ConfigError, match="1,000,000 points"):
        study(sweep={"seed": range(1000), "attack.slope": range(1000)})
