"""A user can copy a built-in plant or attack, which is one file or one folder, and run the copy."""

import ast
import importlib
import shutil
from pathlib import Path

import pytest

import attacks
import plants
from testbed.detectors import Pca
from tests.support import assert_same_rows, simulate
from tests.surface import MODULES, OURS

ROOT = Path(plants.__file__).parents[1]
FILES = [
    path.relative_to(ROOT)
    for package in ("plants", "attacks")
    for path in sorted((ROOT / package).rglob("*.py"))
    if path != ROOT / package / "__init__.py"
]
BORROWED = {"plants/fmu": "affine"}
"""An FMU's keys use the notation and the controller of plant files, so both folders are copied together."""


def private_imports(text, file):
    """What `file` takes from this project that is neither public nor copied along with it."""
    folder = "/".join(file.parts[:2]) if len(file.parts) > 2 else None
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.partition(".")[0] in OURS)
        elif isinstance(node, ast.ImportFrom) and node.level:
            borrowed = node.level == 2 and str(node.module).partition(".")[0] == BORROWED.get(folder)
            if not (borrowed or (folder and node.level == 1)):
                yield "." * node.level + str(node.module)
        elif isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in OURS:
            public = importlib.import_module(node.module).__all__ if node.module in MODULES else ()
            yield from (f"{node.module}.{alias.name}" for alias in node.names if alias.name not in public)


def test_plants_and_attacks_import_only_public_names():
    found = {file.as_posix(): list(private_imports((ROOT / file).read_text(), file)) for file in FILES}
    assert "plants/train_gate.py" in found and "attacks/stealthy/covert.py" in found
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("file", "line", "expected"),
    [
        ("plants/a.py", "from testbed.jit import kernel", "testbed.jit.kernel"),
        ("plants/a.py", "from testbed.model import Model, automaton", "testbed.model.automaton"),
        ("plants/a.py", "def late():\n    import testbed.errors", "testbed.errors"),
        ("attacks/a.py", "from .waveforms import Bias", ".waveforms"),
        ("plants/sewer/a.py", "from plants.sewer.rain import Rain", "plants.sewer.rain.Rain"),
        ("plants/sewer/a.py", "from ..affine.control import Law", "..affine.control"),
    ],
)
def test_a_private_import_is_found(file, line, expected):
    assert list(private_imports(line, Path(file))) == [expected]


@pytest.fixture
def copied(tmp_path, monkeypatch):
    """Copies a file or folder into the user's project under a new name, and imports it."""
    monkeypatch.syspath_prepend(tmp_path)

    def copy(source, name, old="", new=""):
        if (ROOT / source).is_dir():
            shutil.copytree(ROOT / source, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            (tmp_path / f"{name}.py").write_text((ROOT / source).read_text().replace(old, new))
        importlib.invalidate_caches()
        return importlib.import_module(name)

    return copy


def rows(plant, attack, **options):
    return simulate(plant, attack, [Pca()], runs=3, training_runs=5, **options)


def test_copies_of_a_plant_and_an_attack_give_the_same_rows_until_they_are_changed(copied):
    ramp = {"start": {"low": 1, "high": 3}, "slope": 0.5}
    own = copied("attacks/waveforms.py", "my_ramp").Ramp(**ramp)
    original = rows(plants.TrainGate(), attacks.Ramp(**ramp), horizon=8)
    assert_same_rows(rows(copied("plants/train_gate.py", "my_train").TrainGate(), own, horizon=8), original)

    slower = copied("plants/train_gate.py", "my_tram", "CRUISE, SLOW = 1.0", "CRUISE, SLOW = 0.5")
    assert set(original.traces["command.target_speed"]) == {1.0}
    assert set(rows(slower.TrainGate(), own, horizon=8).traces["command.target_speed"]) == {0.5}


def test_a_copied_folder_uses_its_own_files(copied):
    own = copied("plants/sewer", "my_sewer")
    plant = own.Sewer(rain=own.Storms())
    assert type(plant.tanks[0]).__module__ == "my_sewer.tanks"
    attack = attacks.Bias(start=3600)
    assert_same_rows(rows(plant, attack), rows(plants.Sewer(rain=plants.Storms()), attack))
