"""Which modules are libraries, wherever they lie. All others are the user's own."""

import functools
import importlib.util
import sys
import sysconfig
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

OURS = ("testbed", "plants", "attacks", "experiments")
_PROJECT_FILES = ("pyproject.toml", "setup.py", "setup.cfg")


def is_ours(module: str) -> bool:
    return module.partition(".")[0] in OURS


def is_library(module: str) -> bool:
    """A script, a notebook and a project in an editable install are none."""
    top = module.partition(".")[0]
    if top == "__main__" or top in OURS:
        return top in OURS
    places = _places(top)
    return all(_installed(top, place) for place in places) if places else top in sys.stdlib_module_names


def _places(top: str) -> list[str]:
    """The folders of a package, or the file of a module."""
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    return list(spec.submodule_search_locations or [str(spec.origin)] * spec.has_location)


@functools.cache
def _installed(top: str, place: str) -> bool:
    return any(
        not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or any(parent.is_file() for parent in path.parents)  # an archive
        or _recorded(top, path.parent)
        or _compiled(path)
        for path in (Path(place).absolute(), Path(place).resolve())
    )


def _recorded(top: str, folder: Path) -> bool:
    """Whether an installer has left its record beside the module. A build leaves one in a project, too."""
    records = list(folder.glob("*.dist-info"))
    if not any((place / name).exists() for place in (folder, folder.parent) for name in _PROJECT_FILES):
        records += folder.glob("*.egg-info")
    for record in records:
        names = {record.stem.partition("-")[0]}
        for listing in ("RECORD", "top_level.txt"):
            with suppress(OSError):
                lines = (record / listing).read_text(errors="replace").splitlines()
                names |= {line.partition("/")[0].partition(".")[0] for line in lines}
        if top in names:
            return True
    return False


def _compiled(path: Path) -> bool:
    """An extension module cannot be sent as text, nor be imported twice."""
    if not (path / "__init__.py").exists():
        return path.name.endswith(tuple(EXTENSION_SUFFIXES))
    return any(any(path.rglob(f"*{suffix}")) for suffix in EXTENSION_SUFFIXES if suffix != ".so")
