"""The rules of the layout that the import contracts in pyproject.toml do not cover."""

import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from tests.surface import OURS, public_names

ROOT = Path(__file__).parent.parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in OURS
    for path in (ROOT / package).rglob("*.py")
}


def imported(name, path):
    """Imports inside functions and for types count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = name if path.name == "__init__.py" else name.rpartition(".")[0]
            module = resolve_name("." * node.level + (node.module or ""), package)
            children = (f"{module}.{alias.name}" for alias in node.names)
            yield from (child if child in FILES else module for child in children)


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(imported(name, path)) & set(FILES) for name, path in FILES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_no_folder_has_over_15_modules():
    sizes = Counter(path.parent for path in FILES.values() if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_the_core_of_a_study_knows_no_kind_by_name():
    for name, path in FILES.items():
        if name.startswith(("testbed.study", "testbed.engine.loop", "testbed.engine.tally")):
            text = path.read_text(encoding="utf-8")
            assert not re.findall(r'"(?:suite|search|benchmark|recording)"|\.recorded\b', text), name


def test_signatures_show_no_validators():
    for name, item in public_names():
        if inspect.isfunction(call := item.__init__ if isinstance(item, type) else item):
            assert not re.search("Annotated|Validator|FieldInfo", str(inspect.signature(call))), name
