"""Whatever state the cache is in, a kernel gives the result of today's source."""

import errno
import importlib
import multiprocessing
import sys

import numba
import pytest
from numba.core import caching

pytestmark = pytest.mark.slow

HELPERS = """
from typing import NamedTuple
import numpy as np
from testbed.jit import inlined, kernel

GAIN, OFFSET, TABLE, UNUSED = 2.0, 30.0, np.array([400.0]), 0

class Pair(NamedTuple):
    first: float
    second: float

@inlined
def inner(x): return x + 5000.0

@kernel
def called(x, shift=60000.0): return inner(x) + shift
"""
CALLER = """
import helpers
from helpers import GAIN, TABLE, called
from testbed.jit import kernel

@kernel
def total(pair): return called(GAIN * pair.first) + helpers.OFFSET + TABLE[0]

@kernel
def double(x): return x + x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the two modules as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "helpers.py").write_text(HELPERS)
    (tmp_path / "caller.py").write_text(CALLER)

    def imported():
        for name in ("helpers", "caller"):
            sys.modules.pop(name, None)
        return importlib.import_module("caller")

    return imported


def total(caller):
    """The result, and whether it came from the cache."""
    return caller.total(caller.helpers.Pair(first=1.0, second=4.0)), bool(caller.total.stats.cache_hits)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("2.0,", "3.0,", (65433, False)),
        ("30.0", "40.0", (65442, False)),
        ("400.0", "500.0", (65532, False)),
        ("5000.0", "6000.0", (66432, False)),
        ("60000.0", "70000.0", (75432, False)),
        ("first: float\n    second", "second: float\n    first", (65432, False)),
        ("]), 0", "]), 1", (65432, True)),
    ],
)
def test_an_edit_in_another_file_recompiles_what_depends_on_it(fresh, tmp_path, old, new, expected):
    assert total(fresh()) == (65432, False)
    (tmp_path / "helpers.py").write_text(HELPERS.replace(old, new))
    assert total(fresh()) == expected


def flipped(content):
    middle = len(content) // 3
    return content[:middle] + bytes(byte ^ 1 for byte in content[middle : middle + 8]) + content[middle + 8 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-20], flipped])
def test_a_damaged_entry_is_compiled_again_and_replaced(fresh, tmp_path, suffix, damage):
    fresh().double(1.5)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for cached in (False, True):
        double = fresh().double
        assert (double(1.5), bool(double.stats.cache_hits)) == (3, cached)


def test_the_code_for_other_types_is_never_loaded(fresh, tmp_path):
    double = fresh().double
    double(1), double(1.5)
    one, other = tmp_path.rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0]), one.write_bytes(contents[1])
    assert fresh().double(1.5) == 3


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_the_index_but_no_data_leaves_no_old_code(fresh, tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no")

    total(fresh())
    (tmp_path / "helpers.py").write_text(HELPERS.replace("30.0", "40.0"))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
    assert total(fresh()) == total(fresh()) == (65442, False)


def test_cold_processes_keep_each_others_entries(fresh, monkeypatch):
    """Each waits for the other between reading the index and writing it, unless a lock keeps them apart."""
    context, save = multiprocessing.get_context("fork"), caching.IndexDataCacheFile._save_index
    meeting = context.Barrier(2)

    def after_meeting(*arguments):
        try:
            meeting.wait(1)
        except RuntimeError:
            meeting.abort()
        save(*arguments)

    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_index", after_meeting)
    processes = [context.Process(target=fresh().double, args=(x,)) for x in (1, 1.5)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    double = fresh().double
    assert (double(1), double(1.5), len(double.stats.cache_hits)) == (2, 3, 2)
