"""The terms on which the study in a folder may be continued."""

import platform
import warnings
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from testbed.errors import ConfigError
from testbed.study.running import identity
from testbed.study.storage.manifest import Manifest

_PACKAGES = ("hybrid-testbed", "numba", "numpy", "pandas", "pyarrow", "scipy", "simpy")
_LISTED = 5


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def require_same(stored: Manifest, folder: Path, kind: str, arguments: Mapping[str, Any]) -> None:
    """Refuse a folder of another release or kind, or one that was made with other arguments."""
    if (release := other_release(stored)) is not None:
        raise ConfigError(
            "out",
            f"{folder} exists and was written by {release}. Rows of two releases are not mixed, so it "
            "cannot be resumed, though it still opens. Choose another folder",
        )
    if stored.get("kind") != kind:
        refuse(folder, [f"it is a {stored.get('kind')}, not a {kind}"])
    refuse(folder, identity.differences({kind: stored["arguments"]}, {kind: arguments}))


def other_release(manifest: Mapping[str, Any]) -> str | None:
    """In words, the release that wrote `manifest`, unless it is this one."""
    then, now = manifest["versions"]["hybrid-testbed"], version("hybrid-testbed")
    if then != now:
        return f"another release (hybrid-testbed was {then} and is now {now})"
    if identity.PACKAGE not in manifest["inputs"]:
        return f"an older release (hybrid-testbed {then})"
    return None


def continue_from(stored: Manifest, folder: Path, manifest: Manifest) -> None:
    """Rows from two fits or two calibrations must not be mixed."""
    refuse(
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


def refuse(folder: Path, found: list[str]) -> None:
    if found:
        listed = "; ".join(found[:_LISTED]) + f"; and {len(found) - _LISTED} more" * (len(found) > _LISTED)
        raise ConfigError("out", f"{folder} exists and holds another study: {listed}. Choose another folder")
