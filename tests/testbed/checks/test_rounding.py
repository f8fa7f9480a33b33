"""Replay and check tell rounding from a real difference, in any unit."""

import sys

import numpy as np
import pyarrow as pa
import pytest

import testbed
from experiments.cli import main
from plants import TrainGate
from testbed.checks.departure import departure
from tests.support import Scoring

pytestmark = pytest.mark.slow


class Swayed(testbed.Detector):
    """Its score is larger by a `share` when other runs are in the batch."""

    def __init__(self, share, unit=1.0, dtype="float64"):
        self.share, self.unit, self.dtype = share, unit, dtype

    def watch(self, batch):
        factor = self.unit * (1 + self.share * (batch.size > 1))
        return Scoring(
            lambda seen: (factor * np.nan_to_num(seen.measured[:, 0])).astype(self.dtype).astype(float)
        )


def run(detector, out=None):
    return testbed.Study(plant=TrainGate(), detectors=[detector], runs=2, horizon=1).run(out, workers=1)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize(("dtype", "last_bits", "more"), [("float64", 5e-16, 1e-7), ("float32", 2e-7, 1e-3)])
def test_each_says_which_it_is(unit, dtype, last_bits, more):
    same, rounded, real = (Swayed(share, unit, dtype) for share in (0, last_bits, more))
    assert (replay := run(same).replay()).matches and replay.difference is None
    assert (replay := run(rounded).replay()).matches and replay.difference.startswith("only rounding")
    assert not (replay := run(real).replay()).matches and replay.difference.startswith("more than rounding")
    with pytest.warns(UserWarning, match="independent runs: runs differ only by rounding"):
        testbed.check(rounded, TrainGate(), horizon=1)
    with pytest.raises(AssertionError, match=r"independent runs: .*more than rounding"):
        testbed.check(real, TrainGate(), horizon=1)


@pytest.mark.parametrize(
    ("share", "code", "text"), [(5e-16, 0, "only rounding"), (1e-3, 1, "more than rounding")]
)
def test_the_command_says_so(tmp_path, capsys, share, code, text):
    run(Swayed(share), tmp_path)
    assert main(["replay", str(tmp_path)]) == code
    assert text in " ".join("".join(capsys.readouterr()).split())


def test_rounding_that_a_loop_magnifies_is_told_from_a_later_fault():
    def orbit(x, kick=0.0):
        values = [x]
        for k in range(99):
            values.append(3.9 * values[-1] * (1 - values[-1]) + kick * (k == 5))
        return pa.table({"run": [0] * 100, "time": np.arange(100.0), "x": values})

    first, nearby = orbit(0.3), 0.3 * (1 + 5e-16)
    assert abs(first["x"].to_numpy() - orbit(nearby)["x"].to_numpy()).max() > 0.1
    assert not departure(first, orbit(nearby), {}).real
    assert departure(first, orbit(nearby, kick=1e-6), {}).real


class Leaving(testbed.Attack):
    def __init__(self, early=False):
        if early:
            sys.exit(0)

    def launch(self, batch):
        sys.exit(0)


def test_sys_exit_fails_a_check(tmp_path, monkeypatch, capsys):
    with pytest.raises(AssertionError, match=r"sys\.exit\(0\)"):
        testbed.check(Leaving(), TrainGate(), horizon=1)
    assert main(["check", f"{__name__}:Leaving", "early=true"]) == 2
    monkeypatch.chdir(tmp_path)
    (tmp_path / "leaving.py").write_text("raise SystemExit(0)")
    assert main(["check", "leaving:Mine"]) == 2
    assert capsys.readouterr().err.count("sys.exit(0)") == 2
