"""A study's manifest, and the terms on which a stored one may be continued."""

import platform
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from testbed.benchmark.definition import Benchmark
from testbed.errors import ConfigError
from testbed.study.definition.study import Study
from testbed.study.running import identity
from testbed.study.running.preparation import Plan

_PACKAGES = ("hybrid-testbed", "numba", "numpy", "pandas", "pyarrow", "scipy", "simpy")
_LISTED = 5


def describing(study: Study, plan: Plan, inputs: Mapping[str, str]) -> dict[str, Any]:
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "seed": study.seed,
        "progress": None,
        "failures": [],
        "inputs": inputs,
        "points": [
            {
                "point": point.number,
                "values": point.values,
                "runs": point.runs,
                "attacked": point.scenario.attack is not None,
                "baseline": point.baseline,
                "guarantees": plan.answer[point.number],
            }
            for point in plan.points
        ],
        "setups": plan.setups,
        "guarantees": plan.answers,
        **({"suite": study.record()} if isinstance(study, Benchmark) else {}),
    }


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def require_same(
    stored: tuple[dict[str, Any], dict[str, Any]] | None,
    folder: Path,
    config: Mapping[str, Any],
    inputs: Mapping[str, str],
) -> None:
    """Refuse a folder whose manifest and config, `stored`, are those of another study."""
    if stored is None:
        return
    manifest, theirs = stored
    if "search" in manifest:
        _refuse(folder, ["it is a search"])
    if (release := other_release(manifest)) is not None:
        raise ConfigError(
            "out",
            f"{folder} exists and was written by {release}. Rows of two releases are not mixed, so it "
            "cannot be resumed, though it still opens. Choose another folder",
        )
    _refuse(folder, identity.differences(theirs, config) or identity.changed(manifest["inputs"], inputs))


def other_release(manifest: Mapping[str, Any]) -> str | None:
    """In words, the release that wrote `manifest`, unless it is this one."""
    then, now = manifest["versions"]["hybrid-testbed"], version("hybrid-testbed")
    if then != now:
        return f"another release (hybrid-testbed was {then} and is now {now})"
    if "inputs" in manifest and identity.PACKAGE not in manifest["inputs"]:
        return f"an older release (hybrid-testbed {then})"
    return None


def continue_from(stored: Mapping[str, Any], folder: Path, manifest: dict[str, Any]) -> None:
    """Rows from two fits or two calibrations must not be mixed."""
    _refuse(
        folder,
        [
            f"the threshold of {name} would move from {threshold:.6g}. To extend a study, a detector must "
            "learn the same each time, and with calibrate, calibration_runs must be set from the start"
            for point, setup in stored["setups"].items()
            for name, threshold in setup["thresholds"].items()
            if repr(threshold) != repr(manifest["setups"][point]["thresholds"].get(name))
        ],
    )
    for package, then in stored["versions"].items():
        if then != (now := manifest["versions"].get(package)):
            warnings.warn(
                f"{folder} was begun with {package} {then}, not {now}; last bits may differ", stacklevel=1
            )
    manifest["created"] = stored["created"]


def _refuse(folder: Path, found: list[str]) -> None:
    if found:
        listed = "; ".join(found[:_LISTED]) + f"; and {len(found) - _LISTED} more" * (len(found) > _LISTED)
        raise ConfigError("out", f"{folder} exists and holds another study: {listed}. Choose another folder")
