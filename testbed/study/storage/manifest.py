"""The manifest: what a result folder says of itself. A kind of study may add keys of its own to it."""

import functools
import hashlib
import json
import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NotRequired, cast

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from testbed.config import UNSTORED

FORMAT_VERSION = 3
_VARYING = ("format_version", "created", "versions", "progress", "failures", "inputs", "checksums")


class Progress(TypedDict):
    """`done` and `total` count runs, attack-free ones included."""

    complete: bool
    summarised: bool
    done: int
    total: int


class Failure(TypedDict):
    point: int
    attack_free: bool
    error: str


class PointRecord(TypedDict):
    """`baseline` is a key of the manifest's `setups`, and `guarantees` and `limits` are positions in its
    lists of those names."""

    point: int
    values: dict[str, Any]
    runs: int
    attacked: bool
    baseline: int
    guarantees: NotRequired[int]
    limits: NotRequired[int]


Verdict = Literal["missed", "false alarm", "detected", "not judged", "too large"]


class Limit(TypedDict, total=False):
    """The detection limit at one detector's deadline. Either `none` says why there is none, or it has a pair.

    number     of the question that it answers, which names the pair's files. A search that failed has none
    magnitude  absolute, that of the pair. If it is `unbounded`, any other size can hide too
    ceiling    whether that is only the largest that the search tries, and so not the limit
    unchecked  whether it is only assumed that the plant's simulation keeps to its model
    verdict    of a guarantee below the limit: what the detector did in the pair
    """

    number: int
    none: str
    key: str
    sign: int
    unit: str
    magnitude: float
    exact: bool
    unbounded: bool
    ceiling: bool
    unchecked: bool
    start: float
    deadline: float
    verdict: Verdict


class Setup(TypedDict):
    """What a reader of the results needs to know of the plant and the detectors.

    unsafe          the faces of each unsafe region. Inside it, the states times a face's `weights` are below
                    its `level`, and the expression of a curved face's `steps` is below 0
    relying         the detectors that rely on invariants or ranges
    draws           whether the start or a parameter is uncertain, so that runs may differ by more than noise
    weighted        whether there is a control cost
    tracked         the sensors that have a reference
    own_thresholds  as they were before `calibrated` detectors got theirs
    calibration     of those that got it by subset simulation, the row of that estimate
    """

    plant: str
    period: float
    horizon: float
    states: list[dict[str, str]]
    sensors: list[dict[str, str]]
    inputs: list[dict[str, str]]
    disturbances: list[dict[str, str]]
    modes: list[dict[str, Any]]
    panels: list[dict[str, Any]]
    remarks: list[str]
    thresholds: dict[str, float]
    own_thresholds: NotRequired[dict[str, float]]
    calibrated: NotRequired[list[str]]
    calibration: NotRequired[dict[str, dict[str, Any]]]
    stop_at_harm: NotRequired[bool]
    draws: NotRequired[bool]
    weighted: NotRequired[bool]
    tracked: NotRequired[list[str]]
    unsafe: NotRequired[list[list[dict[str, Any]]]]
    relying: NotRequired[list[str]]
    warnings: NotRequired[list[str]]


class Curves(TypedDict):
    """How many of a point's first runs each table of records holds, and whether the last table exists."""

    records: int
    attack_free_records: int
    stealthy_harm: bool


class Checksums(TypedDict):
    study: str | None
    config: str
    manifest: str


class Manifest(TypedDict):
    """Format 1 lacks the keys that are not required.

    arguments   all that decides the rows and is no key of the config
    inputs      hashes of the code, files and objects behind the config
    guarantees  each distinct set of them, by detector
    limits      likewise, as far as they have been found. Only a study that looks for them has this key
    curves      from format 3 on, in a study that keeps records
    """

    format_version: int
    kind: NotRequired[str]
    arguments: NotRequired[dict[str, Any]]
    created: str
    versions: dict[str, str]
    seed: int
    progress: Progress
    failures: list[Failure]
    inputs: dict[str, str]
    points: list[PointRecord]
    setups: dict[str, Setup]
    guarantees: list[dict[str, Any]]
    limits: NotRequired[list[dict[str, Limit]]]
    curves: NotRequired[Curves]
    checksums: NotRequired[Checksums]


def checked(tree: Any) -> Manifest:
    """Raises a ValueError, a KeyError or a TypeError if `tree` is no manifest."""
    if tree["format_version"] == 1 and "progress" not in tree:  # such a folder was written in one go
        progress = Progress(complete=True, summarised=True, done=0, total=0)
        tree = {"progress": progress, "failures": [], "inputs": {}} | tree
    _adapter().validate_python(tree, strict=True)
    if "hybrid-testbed" not in tree["versions"] or not tree["points"]:
        raise ValueError("it is cut short")
    for number, point in enumerate(tree["points"]):
        if point["point"] != number or str(point["baseline"]) not in tree["setups"]:
            raise ValueError(number)
    return cast(Manifest, tree)


def checksums(config: Mapping[str, Any], config_text: str, manifest: Manifest) -> Checksums:
    """That of the `study` covers all that decides a run's rows, and goes into the seal of each table. So the
    tables show whose they are even if the manifest is lost."""
    settings = json.dumps({k: v for k, v in config.items() if k not in ("runs", "limit")}, default=str)
    settings = re.sub(rf'"{UNSTORED}": "(?:[^"\\]|\\.)*"', "", settings)  # it may hold an address
    thresholds = [setup["thresholds"] for setup in manifest["setups"].values()]
    inputs, version = sorted(manifest["inputs"].items()), manifest["versions"]["hybrid-testbed"]
    return {
        "study": _checksum([settings, inputs, thresholds, manifest["arguments"], version]),
        "config": _checksum(config_text),
        "manifest": _own_checksum(manifest),
    }


def set_limits(manifest: Manifest, limits: list[dict[str, Limit]]) -> None:
    manifest["limits"] = limits
    manifest["checksums"]["manifest"] = _own_checksum(manifest)


def limits_at(manifest: Mapping[str, Any], point: int) -> dict[str, Limit]:
    """By detector."""
    position = manifest["points"][point].get("limits")
    return {} if position is None else manifest["limits"][position]


def size_of(limit: Limit) -> float:
    """As the summary holds it."""
    if limit.get("ceiling"):
        return math.nan
    return math.inf if limit.get("unbounded") else limit.get("magnitude", math.nan)


def seal_of(manifest: Manifest) -> str | None:
    """None in format 1."""
    return manifest["checksums"]["study"] if "checksums" in manifest else None


def label(manifest: Manifest, name: str) -> str:
    """What the seal of this file covers beside its content. A summary is that of so many runs."""
    extent = "" if "/" in name else sum(point["runs"] for point in manifest["points"])
    return f"{seal_of(manifest)} {name} {extent}"


def manifest_changed(manifest: Manifest) -> bool:
    return "checksums" in manifest and manifest["checksums"]["manifest"] != _own_checksum(manifest)


def config_changed(config_text: str, manifest: Manifest) -> bool:
    return "checksums" in manifest and manifest["checksums"]["config"] != _checksum(config_text)


@functools.cache
def _adapter() -> TypeAdapter[Manifest]:
    return TypeAdapter(Manifest)


def _own_checksum(manifest: Mapping[str, Any]) -> str:
    """Of what the tables and the report depend on."""
    return _checksum([manifest[key] for key in sorted(manifest) if key not in _VARYING])


def _checksum(tree: Any) -> str:
    return hashlib.sha256(json.dumps(tree).encode()).hexdigest()[:32]
