"""An error names the user's own line, wherever their code and the libraries lie."""

import importlib
import sys

import pytest

from testbed.engine.clock import Clock, Stage
from testbed.errors import USER_FAULTS, described

pytestmark = pytest.mark.slow

MINE = """import json, sys
import numpy as np
import testbed

def plain(): 1 / 0
def in_numpy(): np.linalg.inv(np.zeros((2, 2)))
def in_python(): json.dumps(object())
def in_testbed(): testbed.load("nowhere")
def in_library(): __import__("their_library").fail()
def in_helper(): __import__("my_helper").fail()
def leaves(): sys.exit(0)
"""


def install(folder, name):
    (record := folder / f"{name}-1.0.dist-info").mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (record / "top_level.txt").write_text(name)


@pytest.mark.parametrize("installed", [False, True])
@pytest.mark.parametrize(
    ("function", "ending"),
    [
        ("plain", "ZeroDivisionError: division by zero (my_module.py, line 5)"),
        ("in_numpy", "(my_module.py, line 6)"),
        ("in_python", "(my_module.py, line 7)"),
        ("in_testbed", "(my_module.py, line 8)"),
        ("in_library", "KeyError (my_module.py, line 9)"),
        ("in_helper", "KeyError (my_helper.py, line 1)"),
        ("leaves", "SystemExit: sys.exit(0) was called (my_module.py, line 11)"),
    ],
)
def test_the_line_is_the_users(tmp_path, monkeypatch, installed, function, ending):
    (home := tmp_path / ("site-packages" if installed else "project")).mkdir()
    (modules := tmp_path / "modules").mkdir()
    (home / "my_module.py").write_text(MINE)
    for file in (home / "my_helper.py", modules / "their_library.py"):
        file.write_text("def fail(): raise KeyError\n")
    install(modules, "their_library")
    if installed:
        install(home, "my_module")
    monkeypatch.setattr(sys, "path", [str(home), str(modules), *sys.path])
    monkeypatch.setattr("testbed.errors._installed", sys.modules["testbed.errors"]._installed.__wrapped__)
    action, clock = getattr(importlib.import_module("my_module"), function), Clock(1)
    clock.schedule(Stage.PLANT, [0], eval("lambda time: action()", {"action": action}))
    with pytest.raises(USER_FAULTS) as caught:
        clock.run_through(0)
    caught.value.__traceback__ = caught.value.__traceback__.tb_next  # this test's own frame
    assert described(caught.value).endswith(ending)
