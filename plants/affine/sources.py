"""The keys of a plant, out of a file or a state-space system."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed import ConfigError
from testbed.toolkit import Document, Positive, read_yaml, validated

_DIRECTIVES = ("_target_", "_object_", "defaults")


def file_document(path: Path) -> Document:
    """The file's keys, with its name as the plant's unless it gives one."""
    document = read_yaml(path)
    tree = document.tree
    tree.setdefault("name", path.stem)
    own = tree.get("notes") or []
    tree["notes"] = [*(own if isinstance(own, list) else [own]), *document.notes]
    _refuse_directives(tree, "", document)
    return document


def _refuse_directives(node: Any, key: str, document: Document) -> None:
    """In a study's config these would import a class, or read other keys and the environment."""
    last = key.rpartition(".")[2]
    if last in _DIRECTIVES or "${" in key or (isinstance(node, str) and "${" in node):
        what = last if last in _DIRECTIVES else "${...}"
        raise ConfigError("", f"{document.place(key)}: {key}: a plant file is plain data, without {what}")
    if isinstance(node, dict | list):
        for part, child in node.items() if isinstance(node, dict) else enumerate(node):
            _refuse_directives(child, f"{key}.{part}" if key else str(part), document)


def system_keys(system: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise ConfigError(
            "system",
            f"should be a state-space system, not a {type(system).__name__}. Convert it with control.ss, "
            "scipy.signal.StateSpace or its to_ss method",
        )
    A, B, C, D = (np.atleast_2d(np.asarray(getattr(system, name))) for name in "ABCD")
    if D.any():
        raise ConfigError(
            "D",
            "should be zero: sensors are read before the command is computed from them. Give the actuator "
            "or the sensor a lag of its own, as a further state",
        )
    for key in ("time", "A", "B", "C"):
        if key in keys:
            raise ConfigError(key, "comes from the system")
    labelled, dt = hasattr(system, "state_labels"), system.dt
    if labelled and dt is None:  # which in SciPy means continuous time
        raise ConfigError("system", "has no time base. Give it dt=0 or its sample period")
    found: dict[str, Any] = {"time": "discrete" if dt else "continuous", "A": A, "C": C}
    if dt and dt is not True:
        found["period"] = float(dt)
        if not math.isclose(validated("period", keys.get("period", dt), Positive), dt):
            raise ConfigError("period", f"differs from the system's own, which is {dt:g} s")
    for key, letter, count, attribute in (
        ("states", "x", len(A), "state_labels"),
        ("inputs", "u", B.shape[1], "input_labels"),
        ("sensors", "y", len(C), "output_labels"),
    ):
        names = getattr(system, attribute, [f"{letter}{i}" for i in range(count)])
        found[key] = [re.sub(r"\W", "_", re.sub(r"[\[\]]", "", name)) for name in names]
    if B.size:
        found["B"] = B
    if labelled and not system.name.startswith("sys["):
        found["name"] = system.name
    return found | dict(keys)
