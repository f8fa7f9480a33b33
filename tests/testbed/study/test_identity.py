"""Rows belong to the code that made them: what has changed is refused, and what has not goes on."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import testbed
from plants import TrainGate
from testbed.libraries import is_library
from testbed.study.running import identity
from testbed.study.running.user_code import sources_of

pytestmark = pytest.mark.slow

ROOT = Path(testbed.__file__).parents[1]
HEAD = """
import argparse, collections, dataclasses, enum, functools, logging, threading
import numba, numpy as np, pandas as pd, testbed
from scipy import interpolate, spatial, stats
from sklearn import ensemble, linear_model, model_selection, pipeline, preprocessing
X, Y = [[0.0], [1.0], [2.0], [float(V)]], [0, 0, 1, 1]
"""
MINE = """
class Mine(testbed.SampleDetector):
    def __init__(self, given=None): self.given = given
    def score(self, sample): return {}
"""
HABITS = {
    "array": "W = np.array([1.0, V])" + MINE.format("W[1]"),
    "long array": "W = np.zeros(5000); W[2500] = V" + MINE.format("W.sum()"),
    "list": "W = [1]; W.append(V)" + MINE.format("sum(W)"),
    "nested": "W = {'a': [{'b': (1, np.array([V]))}]}" + MINE.format("W['a'][0]['b'][1][0]"),
    "set": "W = {'a', 'b', 'c', str(V), frozenset('xyz')}" + MINE.format("len(W)"),
    "frame": "W = pd.DataFrame({'n': ['a', 'b'], 'v': [1, V]})" + MINE.format("W.v.sum()"),
    "namespace": "W = argparse.Namespace(gain=V, runs=RUNS)" + MINE.format("W.gain"),
    "class as options": "class W: gain, runs = V, RUNS" + MINE.format("W.gain"),
    "options": "W = {'gain': V, 'runs': RUNS}" + MINE.format("W['gain']"),
    "closure": "f = (lambda k: lambda: k)(V)" + MINE.format("f()"),
    "default": "def f(w=[V], *, k=1): return w[0]" + MINE.format("f()"),
    "keyword default": "def f(*, k=V): return k" + MINE.format("f()"),
    "partial": "f = functools.partial(max, V)" + MINE.format("f(0)"),
    "cached": "K = V\n@functools.cache\ndef f(): return K" + MINE.format("f()"),
    "compiled": "K = V\n@numba.njit\ndef f(): return K" + MINE.format("f()"),
    "class attribute": MINE.format("self.W[0]") + "Mine.W = [V]",
    "property": "K = V\nclass A:\n k = property(lambda _: K)" + MINE.format("A().k"),
    "enum": "class E(enum.Enum):\n A = 1; B = V\nW = {E.A, E.B}" + MINE.format("len(W)"),
    "dataclass": "@dataclasses.dataclass(slots=True)\nclass P: k: int = V\nW = P()" + MINE.format("W.k"),
    "distribution": "W = stats.norm(0, V)" + MINE.format("W.pdf(0)"),
    "tree": "W = spatial.KDTree(np.arange(99.0)[:, None] * V)" + MINE.format("W.query([1])[0]"),
    "spline": "W = interpolate.interp1d([0, 1], [0, V])" + MINE.format("W(1)"),
    "among tools": "W = [threading.Lock(), logging.getLogger('a'), np.random.normal, V]"
    + MINE.format("len(W)"),
    "given lambda": "K = V; GIVEN = lambda: K" + MINE.format("self.given()"),
    "given callable": "class F:\n def __call__(s): return s.k\nGIVEN = F(); GIVEN.k = V" + MINE.format("0"),
    "given method": "GIVEN = collections.Counter(a=V).total" + MINE.format("0"),
    "given table": "GIVEN = {(0, 1): V}" + MINE.format("0"),
    "set later": MINE.format("0") + "DETECTOR = Mine(); DETECTOR.threshold = V",
    "pipeline": "GIVEN = pipeline.make_pipeline(preprocessing.StandardScaler(), "
    "linear_model.LogisticRegression()).fit(X, Y)" + MINE.format("0"),
    "forest": "W = ensemble.IsolationForest(n_estimators=2, random_state=0).fit(X)"
    + MINE.format("W.n_jobs or W"),
    "search": "GIVEN = model_selection.GridSearchCV(linear_model.Ridge(), {'alpha': [1]}, cv=2).fit(X, Y)"
    + MINE.format("0"),
}


def study(detector, runs=2, **keys):
    return testbed.Study(plant=TrainGate(), detectors={"mine": detector}, horizon=0.3, runs=runs, **keys)


def scripted(habit, value=3, runs=2):
    """The study of a script, or of a notebook's cells."""
    space = {"__name__": "__main__", "V": value, "RUNS": runs}
    exec(HEAD + habit, space)
    return study(space.get("DETECTOR") or space["Mine"](space.get("GIVEN")), runs)


def inputs_of_all(runs):
    return {name: identity.inputs_of(scripted(habit, runs=runs)) for name, habit in HABITS.items()}


def python(code, path=ROOT, **env):
    done = subprocess.run(
        [sys.executable, "-P", "-c", code],
        env=os.environ | {"PYTHONPATH": str(path), **env},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.mark.parametrize("habit", HABITS.values(), ids=HABITS)
def test_another_value_is_noticed_wherever_it_is_kept(habit):
    first = identity.inputs_of(scripted(habit))
    assert not identity.changed(first, identity.inputs_of(scripted("# again\n" + habit, runs=9)))
    assert identity.changed(first, identity.inputs_of(scripted(habit, value=4)))


def test_code_counts_by_what_it_does():
    def inputs(body, before=""):
        return identity.inputs_of(scripted(before + MINE.format(body)))

    body = "np.cos(1) if sample else abs(2 - 3 * V)"
    assert inputs(body) == inputs(f"(\n{body}  # why\n)", "import numpy as np\n")
    for old, new in (("cos", "sin"), ("1", "1.5"), ("-", "+"), ("if", "if not"), ("abs", "int")):
        assert inputs(body) != inputs(body.replace(old, new))


def test_a_new_process_with_more_runs_finds_the_same_study():
    code = f"import json, runpy; print(json.dumps(runpy.run_path({__file__!r})['inputs_of_all'](9)))"
    assert json.loads(python(code, PYTHONHASHSEED="7")) == inputs_of_all(2)


def test_the_refusal_names_what_has_changed(tmp_path):
    scripted(HABITS["array"]).run(tmp_path, workers=1)
    with pytest.raises(testbed.ConfigError, match="the global W in the code of Mine has changed"):
        scripted(HABITS["array"], value=4).run(tmp_path, workers=1)
    assert scripted(HABITS["array"], runs=3).run(tmp_path, workers=1).runs.score.tolist() == [3, 3, 3]


@pytest.mark.parametrize("naming", ["FILE", "self.FILE", "'weights.npy'", "FOLDER / NAME"])
def test_a_model_file_that_the_code_names_counts(naming, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    space = {
        "__name__": "__main__",
        "np": np,
        "testbed": testbed,
        "FILE": "weights.npy",
        "FOLDER": tmp_path,
        "NAME": "x",
    }
    member = "FILE = FILE" if "self" in naming else "pass"
    exec(f"class Loads(testbed.SampleDetector):\n {member}\n def score(self, _): np.load({naming})", space)

    def inputs(weight):
        np.save("weights.npy", weight)
        (tmp_path / "run.log").write_text(str(os.urandom(8)))
        return identity.inputs_of(study(space["Loads"]()))

    assert inputs(1.0) == inputs(1.0) != inputs(2.0)


def test_what_cannot_be_read_runs_but_does_not_resume(tmp_path):
    hidden = scripted("W = (k for k in [1])" + MINE.format("bool(W)"))
    assert hidden.run(tmp_path, workers=1).complete
    with pytest.raises(testbed.ConfigError, match=r"global W .* cannot be pickled"):
        hidden.run(tmp_path, workers=1)


def test_what_a_run_leaves_behind_is_no_change(tmp_path):
    logging = scripted("LOG = []" + MINE.format("LOG.append(1) or 0"))
    before = identity.inputs_of(logging)
    for runs in (2, 3, 4):
        assert study(logging.detectors["mine"], runs).run(tmp_path, workers=1).replay().matches
    assert identity.inputs_of(logging) == before
    logging.detectors["mine"].score(None)
    assert identity.inputs_of(logging) != before


def test_a_module_s_data_and_changed_globals_count_and_reach_the_workers(home):
    Path("tuned.py").write_text(
        "import numpy as np, testbed\n"
        "W, GAIN, TABLE, UNUSED = np.load('w.npz'), 1, {'k': 0}, np.random.rand()\n"
        "class Mine(testbed.SampleDetector):\n"
        "    extra = 0\n"
        "    def score(self, sample, table=TABLE): return GAIN * W['w'] + table['k'] + self.extra\n"
    )

    def imported(weight):
        np.savez("w.npz", w=weight)
        sys.modules.pop("tuned", None)
        return importlib.import_module("tuned")

    def scores(module, out=None, runs=2):
        return set(study(module.Mine(), runs).run(out, workers=2).runs.score)

    assert scores(imported(2.0), "out") == scores(imported(2.0), "out", runs=4) == {2}
    with pytest.raises(testbed.ConfigError, match="global W"):
        scores(tuned := imported(3.0), "out", runs=4)
    assert scores(tuned) == {3}
    tuned.GAIN, tuned.TABLE["k"], tuned.Mine.extra = 10, 200, 4000
    assert scores(tuned) == {4230}
    Path("tuned.py").write_text(Path("tuned.py").read_text().replace("GAIN * W", "GAIN / W"))
    with pytest.raises(testbed.ConfigError, match=r"tuned\.py has been edited since it was imported"):
        scores(tuned)


def test_a_class_that_a_sweep_names_counts(home):
    def swept(score):
        Path("named.py").write_text("import testbed" + MINE.format(score))
        sys.modules.pop("named", None)
        return study(testbed.detectors.Always(), sweep={"detectors.mine": [{"_target_": "named.Mine"}]})

    swept(1).run("out", workers=1)
    with pytest.raises(testbed.ConfigError, match="module named has changed"):
        swept(2).run("out", workers=1)


def test_a_library_is_known_wherever_it_lies(home):
    for file in (
        "far/__init__.py",
        "fast/__init__.py",
        "fast/core.abi3.so",
        "project/__init__.py",
        "setup.py",
    ):
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).touch()
    for record, listing, text in (
        ("Far_Away-1.0.dist-info", "RECORD", "far/__init__.py,,\n"),
        ("project.egg-info", "top_level.txt", "project\n"),
    ):
        Path(record).mkdir()
        Path(record, listing).write_text(text)
    Path("linked").symlink_to(Path(np.__file__).parent)
    Path("user.py").write_text("import far, fast, project, numpy, testbed" + MINE.format("far, fast"))
    assert is_library("linked")
    assert set(sources_of([importlib.import_module("user").Mine])) == {"user", "project"}


def test_an_edit_to_the_package_is_refused(tmp_path):
    for package in ("testbed", "plants", "attacks"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "experiments/benchmark", tmp_path / "experiments/benchmark")
    code = (
        "from testbed.study.running import identity as i\n"
        "print(i.package_hash())\n"
        f"open({str(tmp_path / 'attacks/stale.py')!r}, 'a').write('K = 2')\n"
        "print(i.package_hash())"
    )
    moved, edited = python(code, tmp_path).split()
    assert edited != moved == identity.package_hash()


def test_rows_of_other_code_or_of_an_older_release_are_not_resumed(tmp_path, monkeypatch):
    always = study(testbed.detectors.Always())
    always.run(tmp_path / "new", workers=1)
    monkeypatch.setattr(identity, "package_hash", lambda: "edited")
    with pytest.raises(testbed.ConfigError, match="the code of hybrid-testbed has changed"):
        always.run(tmp_path / "new", workers=1)
    old = shutil.copytree(Path(__file__).parents[1] / "stored" / "format_1", tmp_path / "old")
    with pytest.raises(testbed.ConfigError, match=r"release .*0\.1\.0.* cannot be resumed"):
        testbed.Study.from_config(testbed.load(old).config).run(old, workers=1)
