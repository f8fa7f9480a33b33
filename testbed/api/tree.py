"""The studies below one folder, such as the jobs of a multirun, read as one."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from testbed.api.results import Results
from testbed.config import TARGET
from testbed.errors import TestbedError
from testbed.study.storage.files import local
from testbed.study.storage.layout import MANIFEST, SET_ASIDE

_TABLES = ("summary", "runs", "attack_free", "traces", "events", "leaderboard", "comparisons")
_DEEPEST = 4
JOBS = ".jobs"
"""In the folder of a multirun, the number of its jobs."""


class ResultTree:
    """The tables of `Results`, for all `jobs` together. Each row begins with its `job`, the folder's name,
    and with every config key in which the jobs differ."""

    def __init__(self, folder: Path, jobs: Mapping[str, Results]) -> None:
        self.folder, self.jobs, self._absent = folder, jobs, 0
        with suppress(OSError, ValueError):
            self._absent = max(int((folder / JOBS).read_text()) - len(jobs), 0)

    def __repr__(self) -> str:
        return f"ResultTree({str(self.folder)!r}, {len(self.jobs)} jobs)"

    def _repr_html_(self) -> str:
        from testbed.views.display import of_jobs

        return of_jobs(self.jobs, self.folder).as_html()

    @property
    def complete(self) -> bool:
        return not self._absent and all(job.complete for job in self.jobs.values())

    def __getattr__(self, table: str) -> pd.DataFrame:
        if table not in _TABLES:
            raise AttributeError(f"a tree of results has no '{table}'. Its `jobs` are Results, by name")
        configs = {
            name: _flat({k: v for k, v in job.config.items() if k != "sweep"})
            for name, job in self.jobs.items()
        }
        keys = dict.fromkeys(key for config in configs.values() for key in config)
        differing = [key for key in keys if len({repr(config.get(key)) for config in configs.values()}) > 1]
        frames = []
        for name, job in self.jobs.items():
            rows = getattr(job, table)
            labels = {"job": name} | {key: configs[name].get(key) for key in differing if key not in rows}
            frames.append(pd.concat([pd.DataFrame(labels, index=rows.index), rows], axis=1))
        vars(self)[table] = whole = pd.concat(frames, ignore_index=True).infer_objects()
        return whole


def load(folder: str | PathLike[str]) -> Results | ResultTree:
    """Open the results of a study, a benchmark or a search. It warns of missing, damaged or stray files.

    Args:
        folder: A result folder, or a folder of them, such as that of a multirun.

    Returns:
        The `Results`. A folder of folders gives the same tables for all of them together. Each row then
        begins with its `job` and the keys in which the jobs differ, and `jobs` holds each one's `Results`.
    """
    folder = local(folder)
    depths = () if (folder / MANIFEST).exists() else range(1, _DEEPEST + 1)
    found = [path.parent for depth in depths for path in folder.glob("*/" * depth + MANIFEST)]
    found = [path for path in found if SET_ASIDE not in path.relative_to(folder).parts]
    if not found:
        return Results(folder)._checked()
    if (folder / "multirun.yaml").exists():
        numbers = [int(path.name) for path in found if path.name.isdecimal()]
        if absent := sorted(set(range(max(numbers, default=0))) - set(numbers)):
            raise TestbedError(f"{folder} lacks the jobs {absent}. Run the same command again")
    names = sorted(
        (path.relative_to(folder).as_posix() for path in found), key=lambda name: (len(name), name)
    )
    tree = ResultTree(folder, {name: Results(folder / name) for name in names})
    for job in tree.jobs.values():
        job._checked()
    if tree._absent:
        warnings.warn(f"{folder} lacks {tree._absent} of its jobs. Run the same command again", stacklevel=2)
    return tree


def _flat(tree: Any, path: str = "") -> dict[str, Any]:
    """By dotted key. A component's own key holds its class, and a list is JSON."""
    if not isinstance(tree, Mapping):
        return {path: json.dumps(tree) if isinstance(tree, list) else tree}
    paths = {key: path if key == TARGET else f"{path}.{key}".removeprefix(".") for key in tree}
    return {dotted: value for key in tree for dotted, value in _flat(tree[key], paths[key]).items()}
