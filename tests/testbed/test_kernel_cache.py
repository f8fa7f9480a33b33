"""Whatever state the cache is in, a kernel gives the result of today's source, and is compiled only once."""

import errno
import importlib
import multiprocessing
import os
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import filelock
import numba
import numpy as np
import pytest
from numba.core import caching

from testbed import jit
from testbed.jit import kernel
from testbed.kernels import cache, notice
from testbed.study.running.workers import Workers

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


def compile_and_note(fresh, log, meeting):
    double = fresh().double
    notice.listeners[:] = [lambda: (os.write(log, b"."), time.sleep(0.3))]
    meeting.wait(60)
    os._exit(double(1.5) != 3)


def test_of_processes_that_start_together_one_compiles(fresh, tmp_path):
    context, log = multiprocessing.get_context("fork"), os.open(tmp_path / "log", os.O_CREAT | os.O_WRONLY)
    meeting = context.Barrier(3)
    processes = [context.Process(target=compile_and_note, args=(fresh, log, meeting)) for _ in range(3)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    os.close(log)
    assert [process.exitcode for process in processes] == [0] * 3 and (tmp_path / "log").read_text() == "."


@pytest.mark.parametrize("killed", [True, False])
def test_a_holder_that_is_killed_or_stuck_keeps_nobody_out(fresh, monkeypatch, killed):
    """Only the stuck one is waited for until the patience ends."""
    context, double, timeouts = multiprocessing.get_context("fork"), fresh().double, []
    compiling, refuse = context.Semaphore(0), filelock.Timeout.__init__

    def stuck():
        notice.listeners[:] = [compiling.release, lambda: time.sleep(600)]
        double(1.5)

    monkeypatch.setattr(cache, "_PATIENCE", 0.1)
    monkeypatch.setattr(filelock.Timeout, "__init__", lambda *given: timeouts.append(refuse(*given)))
    (holder := context.Process(target=stuck)).start()
    try:
        assert compiling.acquire(timeout=60)
        if killed:
            holder.kill(), holder.join()
        assert double(1.5) == 3 and bool(timeouts) != killed
    finally:
        holder.kill(), holder.join()


def test_a_folder_that_refuses_the_lock_costs_nothing_else(fresh, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "no")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert fresh().double(1.5) == 3


def test_a_failed_compilation_gives_the_lock_back(fresh, tmp_path):
    double = fresh().double
    with pytest.raises(numba.TypingError):
        double(None)
    with filelock.FileLock(
        Path(double._cache.cache_path, f"{double._cache._impl.filename_base}.lock"), timeout=0
    ):
        assert not double.signatures


@pytest.mark.parametrize(
    ("always", "terminal", "lines"), [(True, False, 1), (False, True, 1), (False, False, 0)]
)
def test_compiling_is_announced_once_and_loading_never(fresh, capsys, monkeypatch, always, terminal, lines):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for expected in (lines, 0):
        with notice.announced(always), notice.announced(always):
            total(fresh())
        assert capsys.readouterr() == ("", f"note: {notice.MESSAGE}\n" * expected)


def test_a_notebook_shows_the_notice_only_until_the_study_ends(fresh, monkeypatch, capsys):
    display, shown = pytest.importorskip("IPython.display"), []
    handle = SimpleNamespace(update=lambda data, **_: shown.append(data["text/plain"]))
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr(display, "display", lambda data, **_: handle.update(data) or handle)
    with notice.announced(False):
        total(fresh())
        assert shown == [notice.MESSAGE]
    assert shown == [notice.MESSAGE, ""] and capsys.readouterr() == ("", "")


def test_what_a_worker_compiles_is_announced_by_its_parent(fresh, capfd):
    def perform(task):
        kernel(lambda x: x + 1)(task)
        return {}

    with notice.announced(True):
        assert [outcome for _, outcome in Workers(2, {}).performed(perform, [1, 2])] == [{}, {}]
    assert capfd.readouterr().err.count(notice.MESSAGE) == 1


@pytest.mark.parametrize(
    ("body", "counts"),
    [
        ("x[1][0] = x[0, 1] + len(x); return x[1, 0]", False),
        ("x[:, 0] = 4.0; return x[1, 0]", False),
        ("assert len(x), len(x); return x[1, 1]", True),
        ("y = x + 2; return y[0, 1]", True),
        ("return x[x[:, 0] > 1][0, 1]", True),
        ("return x[1, 1:]", True),
    ],
)
def test_only_a_kernel_that_makes_and_returns_no_array_goes_without_reference_counts(body, counts):
    exec(f"def f(x): {body}", scope := {"__name__": jit.__name__})
    compiled = kernel(scope["f"])
    assert compiled(np.array([[1.0, 2], [3, 4]])) == 4
    assert compiled.overloads[compiled.signatures[0]].target_context.enable_nrt == counts
