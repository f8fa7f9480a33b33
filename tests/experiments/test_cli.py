"""The commands, from the words typed to what they print and leave on disk."""

import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from experiments.cli import main
from experiments.terminal.results import summary_lines
from testbed.views.text import percent

pytestmark = pytest.mark.slow

SMALL = ["run", "experiment=train_gate", "detectors=residual", "runs=3", "horizon=2", "workers=1"]
OWN_CODE = """\
import numpy as np
from testbed import Detector, Monitor, Verdict

class Mine(Detector, Monitor):
    def __init__(self, fails_at=np.inf):
        self.fails_at = fails_at
    def watch(self, batch):
        return self
    def step(self, seen):
        if seen.time >= self.fails_at:
            raise ValueError("[red]broken")
        return Verdict(np.full(len(seen.measured), seen.time))"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own_code", raising=False)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these studies do."""
    monkeypatch.setattr("experiments.report.write_report", lambda results: results.folder / "report.html")


def shell(*words):
    program = "import sys; from experiments.cli import main; sys.exit(main())"
    return subprocess.run([sys.executable, "-P", "-c", program, *words], capture_output=True, text=True)


def test_help_and_list_import_nothing_heavy():
    program = (
        "import sys; from experiments.cli import main\n"
        "assert [main(words) for words in (['--help'], ['run', '--help'], ['list'])] == [0, 0, 0]\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    heavy = {"numpy", "pandas", "numba", "hydra", "omegaconf", "matplotlib", "scipy", "pyarrow", "pydantic"}
    assert not heavy & set(done.stderr.split())
    assert "conflict_paper" in done.stdout


def test_version_and_unknown_command(capsys):
    assert main(["--version"]) == 0
    assert version("hybrid-testbed") in capsys.readouterr().out
    assert main(["walk"]) == 2


def test_list_shows_own_files(capsys):
    Path("conf/attack").mkdir(parents=True)
    Path("conf/attack/mine.yaml").write_text("# @package attack\n# My [bold] one.\n", encoding="utf-16")
    Path("conf/attack/ramp.yaml").write_text("")
    assert main(["list", "--config-dir", "conf"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"mine +My \[bold\] one\.", printed)
    assert re.search(r"ramp +UNUSABLE", printed)


@pytest.mark.drawing
def test_run_then_report_and_replay(capsys, tmp_path):
    assert main([*SMALL, "attack=bias", "attack.size=50", "attack.start=1"]) == 0
    (folder,) = Path("results/train_gate").iterdir()
    # With 3 of 3, the exact interval ends at 0.025 ** (1 / 3) = 29.2%.
    assert re.search(r"residual +100% \[29.2, 100\] +0% \[0, 70.8\] +0 s +-\n", capsys.readouterr().out)
    assert (Path.cwd(), [path.name for path in tmp_path.iterdir()]) == (tmp_path, ["results"])
    assert not [*folder.rglob(".hydra"), *folder.rglob("*.log")]

    (folder / "report.html").unlink()
    assert main(["report", str(folder)]) == 0
    assert (folder / "report.html").is_file()

    assert main(["replay", str(folder), "--run", "2"]) == 0
    assert "matches the stored rows" in capsys.readouterr().out
    replayed = folder / "replays/point-0-run-2"
    stored = testbed.load(folder).read("traces", run=2)
    assert pd.read_parquet(replayed / "trace.parquet")["true.speed"].tolist() == stored["true.speed"].tolist()
    assert sorted(path.suffix for path in replayed.iterdir()) == [".parquet", ".parquet", ".pdf", ".png"]
    assert main(["replay", str(folder), "--run", "3"]) == 2
    assert main(["replay", str(folder), "--out", str(replayed)]) == 2
    assert main(["replay", "gone"]) == main(["report", "results"]) == 2

    config = folder / "config.yaml"
    config.write_text(config.read_text().replace("seed: 0", "seed: 1"))
    assert main(["replay", str(folder), "--out", "changed"]) == 1
    assert "DOES NOT MATCH" in capsys.readouterr().err


@pytest.mark.parametrize("out", ["2024", "a b=c,(d)/é"])
def test_out_needs_no_quotes_and_is_never_overwritten(no_report, capsys, out):
    assert main([*SMALL, f"out={out}"]) == 0
    assert len(testbed.load(out).runs) == 3
    assert main([*SMALL, "seed=1", f"out={out}"]) == 2
    assert "exists" in capsys.readouterr().err


def test_a_stored_config_runs_again(no_report):
    assert main([*SMALL, "sweep.attack=[none,bias]", "sweep.plant.noise=0.1,0.2", "out=first (1)"]) == 0
    assert main(["run", "experiment=first (1)/config.yaml", "workers=1", "out=second"]) == 0
    first, second = testbed.load("first (1)"), testbed.load("second")
    assert first.summary["attack"].tolist() == ["none", "none", "bias", "bias"]
    pd.testing.assert_frame_equal(first.runs, second.runs)


def test_a_long_sweep_is_abridged(no_report, capsys):
    assert main([*SMALL, "horizon=0.2", "traces=0", "sweep.attack.slope=range(25)"]) == 0
    printed = capsys.readouterr().out
    assert "point 0: attack.slope=0\n" in printed
    assert "point 24: attack.slope=24\n" in printed
    assert "20 of 25 points" in printed


def test_the_summary_fits_with_extreme_rates_and_long_names(no_report):
    main([*SMALL, "out=o"])
    results = testbed.load("o")
    results.summary["detector"] = name = "[bold]" + "x" * 50
    for rate in ("detection_rate", "false_alarm_rate", "caught_before_harm"):
        results.summary[[rate, f"{rate}_low", f"{rate}_high"]] = [1 - 1 / 300_000, 0.99998, 0.99999992]
    lines = summary_lines(results)
    assert max(map(len, lines)) <= 100
    assert name in "".join(lines)
    assert "".join(lines).count("99.99967% [99.998, 99.999992]") == 3


@settings(derandomize=True)
@given(st.integers(2, 10**9), st.integers(1, 100), st.booleans())
def test_only_none_and_all_read_0_and_100(trials, few, near_all):
    few = min(few, trials - 1)
    share = (trials - few if near_all else few) / trials
    assert 0 < float(percent(share)) < 100
    assert float(percent(share)) == pytest.approx(100 * share, abs=0.0501)


def test_a_failed_detector_is_reported_with_a_working_replay_command(no_report, capsys):
    Path("own_code.py").write_text(OWN_CODE)
    assert main([*SMALL, "detectors.mine={fails_at:1.5,_target_:own_code.Mine}", "out=my results"]) == 0
    warnings = capsys.readouterr().err
    assert "WARNING: The detector 'mine' failed in 3 runs" in warnings
    assert "failed in 3 attack-free runs" in warnings
    assert "point 0, run 0, time 1.5 s: ValueError: [red]broken" in warnings
    assert main(shlex.split(re.search(r"testbed (replay .*)", warnings)[1])) == 0
    assert "mine stopped at 1.5 s" in capsys.readouterr().out


def test_diverged_runs_are_reported(no_report, capsys):
    keys = [f"attack.parts.{part}={{signal:target_speed,factor:1e200}}" for part in ("scaling", "scaling_2")]
    assert main([*SMALL, "attack=[scaling,scaling]", *keys]) == 0
    assert "WARNING: 3 runs diverged" in capsys.readouterr().err


def test_own_code_reaches_workers_beside_folders_named_like_ours():
    Path("own_code.py").write_text(OWN_CODE)
    for name in ("plants", "attacks", "experiments"):
        Path(name).mkdir()
        Path(name, "__init__.py").write_text("raise RuntimeError('not these')")
    done = shell(*SMALL, "workers=2", "+detectors.mine._target_=own_code.Mine", "out=o")
    assert done.returncode == 0, done.stderr
    assert testbed.load("o").read("runs", detector="mine")["first_alarm"].tolist() == [1.1] * 3


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt(), 130), (OSError("disk full"), 1)])
def test_exit_codes(monkeypatch, capsys, error, code):
    def run(*_, **__):
        raise error

    monkeypatch.setattr(testbed.Study, "run", run)
    assert main(SMALL) == code
    assert "Traceback" not in capsys.readouterr().err


def test_multirun_gives_each_job_a_folder(no_report):
    words = [*SMALL, "attack=bias,ramp", "--multirun", "sweep.seed=1,2", "attack.start=1", "out=a,b (c)"]
    assert main(words) == 0
    jobs = [testbed.load(f"a,b (c)/{number}") for number in range(2)]
    assert [job.config["attack"]["_target_"] for job in jobs] == ["attacks.Bias", "attacks.Ramp"]
    assert [job.summary["seed"].tolist() for job in jobs] == [[1, 2], [1, 2]]
    assert [path.name for path in Path().iterdir()] == ["a,b (c)"]
    assert main([*words, "horizon=1"]) == 2


def test_multirun_takes_hydras_settings(no_report):
    assert main([*SMALL, "-m", "seed=range(2)", "hydra.sweep.dir=d", "hydra.sweep.subdir=s${seed}"]) == 0
    assert [testbed.load(f"d/s{seed}").config["seed"] for seed in range(2)] == [0, 1]


def test_multirun_refuses_a_bad_config_before_any_job(capsys):
    assert main([*SMALL, "-m", "attack=ramp,bias", "attack.slope=1", "out=o"]) == 2
    assert "attack.slope: unknown key" in capsys.readouterr().err
    assert main([*SMALL, "-m", "hydra/launcher=basc", "out=o"]) == 2
    assert "Did you mean 'basic'?" in capsys.readouterr().err
    assert not Path("o").exists()


def test_multirun_goes_on_after_a_failed_job(no_report, capsys):
    assert main([*SMALL, "-m", "attack.signal=sped,speed", "out=o"]) == 2
    messages = capsys.readouterr().err
    assert "Did you mean 'speed'?" in messages
    assert "1 of 2 jobs failed: 0" in messages
    assert "Traceback" not in messages
    assert testbed.load("o/1").complete
