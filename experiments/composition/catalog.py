"""The config files that there are: the packaged ones and the user's. Imports nothing heavy."""

import itertools
import os
from pathlib import Path

from testbed.errors import ConfigError, unknown
from testbed.yaml_file import read_text

GROUPS = {
    "experiment": "experiment",
    "plant": "plant",
    "controller": "controller",
    "attack": "attack",
    "detectors": "detector",
}
"""Each group, and what one of its files is called."""
PACKAGED = Path(__file__).parents[1] / "conf"
SUFFIXES = (".yaml", ".yml")

_GIVEN = "_given_"


class Catalog:
    def __init__(self, config_dir: Path | None = None) -> None:
        self._folders = [PACKAGED]
        self.given: Path | None = None
        """The experiment's file, if it was chosen by its path."""
        if config_dir is not None:
            if not (folder := Path(os.path.expanduser(config_dir))).is_dir():
                raise ConfigError("--config-dir", f"there is no folder {folder}")
            if not folder.samefile(PACKAGED):
                self._folders.append(folder.absolute())

    def names(self, group: str) -> list[str]:
        paths = [path for folder in self._folders for path in folder.glob(f"{group}/[!.]*")]
        return sorted({path.stem for path in paths if path.suffix in SUFFIXES})

    def has_group(self, group: str) -> bool:
        return any((folder / group).is_dir() for folder in self._folders)

    def candidates(self, relative: str) -> list[Path]:
        """The files that a path such as `plant/train_gate.yaml` could mean."""
        if self.given and relative == f"experiment/{_GIVEN}.yaml":
            return [self.given]
        paths = [(folder / relative).with_suffix(suffix) for folder in self._folders for suffix in SUFFIXES]
        return [path for path in paths if path.is_file()]

    def file(self, relative: str) -> Path:
        first, *others = self.candidates(relative)
        if others:
            rival = first if self.is_own(first) else f"the packaged {relative}"
            raise ConfigError("", f"{others[0]} has the same name as {rival}, which hides it. Rename it")
        return first

    def is_own(self, path: Path) -> bool:
        return not path.is_relative_to(PACKAGED)

    def require(self, group: str, name: str, also: tuple[str, ...] = ()) -> None:
        if not name or not self.candidates(f"{group}/{name}.yaml"):
            problem = unknown(GROUPS.get(group, "option"), name, dict.fromkeys([*self.names(group), *also]))
            if len(self._folders) > 1:
                problem += f" There is no file {self._folders[1] / group / name}.yaml."
            raise ConfigError(group, problem)

    def choose_experiment(self, name: str) -> str:
        """The override that selects the experiment of this name, or in the file at this path."""
        if name.endswith(SUFFIXES):
            if not (path := Path(os.path.expanduser(name))).is_file():
                raise ConfigError("experiment", f"there is no file {path}")
            self.given = path.absolute()
            return choice("experiment", _GIVEN)
        self.require("experiment", name)
        return choice("experiment", name)


def choice(group: str, name: str) -> str:
    escaped = name.replace("'", r"\'")
    return f"{group}='{escaped}'"


def opening_comments(text: str) -> list[str]:
    lines = (line.strip() for line in text.splitlines() if line.strip() not in ("", "---"))
    return [line.lstrip("#").strip() for line in itertools.takewhile(lambda line: line[0] == "#", lines)]


def description(path: Path) -> str:
    """The first comment at the top of the file that is not a directive."""
    comments = opening_comments(read_text(path, fallback="cp1252"))
    return next((line for line in comments if line and line[0] != "@"), "")
