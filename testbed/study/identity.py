"""Whether a result folder holds the same study, so that runs may be added to it."""

import hashlib
import inspect
import os
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import joblib
import numpy as np

from testbed.config import UNSTORED, describe
from testbed.study.sources import fingerprints
from testbed.study.study import Study

_ABSENT = "absent"


def code_of(study: Study) -> list[Any]:
    """The classes and functions that its config names."""
    return [leaf for _, leaf in leaves(describe(study)) if isinstance(leaf, type) or inspect.isfunction(leaf)]


def inputs_of(study: Study) -> dict[str, str]:
    """A hash of all that the rows depend on and `config.yaml` does not hold: files, code and objects."""
    hashes = fingerprints(code_of(study))
    for key, leaf in leaves(describe(study)):
        if isinstance(leaf, str | PurePath) and os.path.isfile(leaf):
            with open(leaf, "rb") as file:
                hashes[f"file {leaf} ({key})"] = hashlib.file_digest(file, "sha256").hexdigest()
        elif not (
            isinstance(leaf, str | PurePath | int | float | np.generic | np.ndarray | None) or callable(leaf)
        ):
            try:
                hashes[f"object {key}"] = str(joblib.hash(leaf))
            except Exception:  # it cannot be pickled, so nothing shows that it is the same
                hashes[f"object {key}"] = os.urandom(8).hex()
    return hashes


def differences(stored: Mapping[str, Any], config: Mapping[str, Any]) -> list[str]:
    """Between two configs, in words. More runs are no difference."""
    old, new = ({k: v for k, v in leaves(tree) if not k.endswith(UNSTORED)} for tree in (stored, config))
    if old.get("runs", 0) <= new.get("runs", 0):
        old["runs"] = new.get("runs")
    found = [
        f"{key} was {old.get(key, _ABSENT)} and is now {new.get(key, _ABSENT)}"
        for key in old | new
        if old.get(key, _ABSENT) != new.get(key, _ABSENT)
        and repr(old.get(key)) + repr(new.get(key)) != "nannan"
    ]
    for group in ("detectors", "sweep"):  # their order is that of the rows
        before, now = ([key for key in tree if key.startswith(f"{group}.")] for tree in (old, new))
        if not found and before != now:
            found.append(f"the keys below {group} are in another order")
    return found


def changed(stored: Mapping[str, str], inputs: Mapping[str, str]) -> list[str]:
    return [
        f"the {name} has changed" for name in {**stored, **inputs} if stored.get(name) != inputs.get(name)
    ]


def leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value below `tree`, with its dotted key."""
    if isinstance(tree, Mapping | list):
        for key, child in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from leaves(child, f"{path}.{key}" if path else str(key))
    else:
        yield path, tree
