"""Hydra's private API may change in any release, so one module holds all that rests on it."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]
LIBRARIES = ("hydra", "omegaconf")


def private(name):
    return name.startswith("_") and not name.endswith("__")


def touches_private_api(source):
    """Whether it imports a private name of Hydra or OmegaConf, or imports them and uses a private attribute
    that it does not define, such as one that it inherits."""
    imported, used, own = [], set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported += [f"{getattr(node, 'module', '')}.{a.name}".strip(".").split(".") for a in node.names]
        elif isinstance(node, ast.Attribute):
            (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            own.add(node.name)
    theirs = [name for path in imported if path[0] in LIBRARIES for name in path]
    return bool(theirs) and any(map(private, [*theirs, *(used - own)]))


def test_one_module_touches_the_private_api():
    files = (ROOT / "experiments").rglob("*.py")
    found = [path.relative_to(ROOT).as_posix() for path in files if touches_private_api(path.read_text())]
    assert found == ["experiments/composition/loader.py"]


def test_each_way_of_touching_it_is_seen():
    assert touches_private_api("import hydra._internal.utils")
    assert touches_private_api("from hydra import _internal")
    assert touches_private_api("from omegaconf import OmegaConf\nOmegaConf.create()._get_node('a')")
    assert not touches_private_api("import hydra\nclass A:\n def f(self):\n  self._a = 1\n  return self._a")
