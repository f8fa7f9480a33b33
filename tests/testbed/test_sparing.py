"""A kernel that is seldom called starts as Python, and no result shows it."""

import math

import numpy as np
import pandas as pd
import pytest

from attacks import Ramp
from plants import TrainGate
from testbed import Link, Study
from testbed.detectors import Conflict, Guard, Residual
from testbed.jit import kernel
from testbed.kernels import sparing


@pytest.mark.slow
def test_a_kernel_is_compiled_only_after_many_rows():
    exec("def f(x): return x[0] / x[1]", scope := {"__name__": __name__})
    divide, x = kernel(scope["f"]), np.array([1.0, 0.0])
    assert [sparing.sparing(divide, 200)(x) for _ in range(2)] == [math.inf] * 2
    assert not divide.signatures
    assert sparing.sparing(divide, 200)(x) == math.inf
    assert divide.signatures


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0.0, 0.6])
def test_the_rows_are_the_same_in_python_and_compiled(monkeypatch, loss):
    study = Study(
        plant=TrainGate(),
        attack=Ramp(),
        detectors=[Residual(), Conflict(), Guard()],
        links={"sensors": Link(loss=loss)},
        runs=6,
        limit=False,
    )
    found = []
    for most in (math.inf, 0):
        monkeypatch.setattr(sparing, "_MOST_ROWS", most)
        found.append(study.run(workers=1))
    for table in ("runs", "attack_free", "traces"):
        pd.testing.assert_frame_equal(*(results.read(table) for results in found), check_exact=True)
    assert (found[0].runs.groupby("detector")["score"].max() > 0).all()
