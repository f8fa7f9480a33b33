"""An FMU's file: what it declares, and whether it can run here. Nothing in this module runs its code."""

import functools
import io
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.errors import ConfigError, unknown

MOST_BYTES, MOST_ENTRIES, MOST_XML_BYTES = 2 * 2**30, 100_000, 256 * 2**20
REAL = ("Real", "Float64", "Float32")
_DESCRIPTION = "modelDescription.xml"


@dataclass(frozen=True)
class Variable:
    name: str
    reference: int
    type: str
    causality: str
    unit: str
    description: str
    settable: bool
    """Whether it takes a start value."""
    low: float
    high: float
    is_array: bool

    @property
    def signal(self) -> str:
        """Its name in keys, conditions and columns: tank[1].level is tank_1_level."""
        return "_".join(part for part in re.split(r"\W+", self.name) if part)


@dataclass(frozen=True, eq=False)
class Archive:
    """`start`, `stop`, `step` and `tolerance` are those of the default experiment."""

    name: str
    content: bytes
    version: int
    token: str
    identifier: str
    library: str
    once_per_process: bool
    variables: Mapping[str, Variable]
    start: float
    stop: float | None
    step: float | None
    tolerance: float | None

    def variable(self, name: str) -> Variable:
        """By its own name, or else by that of its signal."""
        if name not in self.variables:
            if len(alike := [v.name for v in self.variables.values() if v.signal == name]) == 1:
                return self.variable(alike[0])
            message = unknown("variable", name, self.variables)
            if len(self.variables) > 40:
                message = f"{message.partition(' Choose from')[0]} `fmpy info` lists the inputs and outputs."
            raise ConfigError("", message)
        variable = self.variables[name]
        if variable.is_array or variable.type in ("Binary", "Clock"):
            kind = "an array" if variable.is_array else f"of the type {variable.type}"
            raise ConfigError("", f"'{name}' is {kind}, which is not supported")
        return variable

    def real(self, causality: str) -> list[str]:
        """The names of the real scalars of that causality."""
        found = (v for v in self.variables.values() if v.causality == causality and not v.is_array)
        first: dict[int, str] = {}  # aliases share a reference
        for variable in found:
            if variable.type in REAL:
                first.setdefault(variable.reference, variable.name)
        return list(first.values())

    def unpack(self, folder: str) -> None:
        try:
            with zipfile.ZipFile(io.BytesIO(self.content)) as archive:
                archive.extractall(folder)  # it reads no more of an entry than its declared size
                for entry in archive.infolist():
                    if entry.external_attr >> 16 & 0o100:  # some FMUs start a program of their own
                        Path(folder, entry.filename).chmod(0o700)
        except Exception as error:
            raise ConfigError("file", f"{self.name} cannot be unpacked: {error}") from None


def read(path: Path) -> Archive:
    try:
        import fmpy  # noqa: F401
    except ImportError:
        raise ConfigError(
            "", "an FMU needs FMPy, which comes with the extra `fmu`: pip install 'hybrid-testbed[fmu]'"
        ) from None
    try:
        if path.stat().st_size > MOST_BYTES:
            raise ConfigError("", f"{path.name} is larger than the limit of {MOST_BYTES // 2**30} GiB")
        return _parsed(path.name, path.read_bytes())
    except OSError as error:
        raise ConfigError("", f"cannot read {path}: {error.strerror}") from None


@functools.lru_cache(maxsize=4)  # the points of a sweep share one copy
def _parsed(name: str, content: bytes) -> Archive:
    import fmpy

    entries = _entries(name, content)
    try:
        # Exporters often depart from the schema in ways that do no harm.
        declared = fmpy.read_model_description(io.BytesIO(content), validate=False)
        variables = {v.name: _variable(v) for v in declared.modelVariables}
        times = [
            getattr(declared.defaultExperiment, key, None)
            for key in ("startTime", "stopTime", "stepSize", "tolerance")
        ]
        start, stop, step, tolerance = (None if text is None else float(text) for text in times)
    except Exception as error:
        raise ConfigError("", f"{name} is not an FMU: its {_DESCRIPTION} cannot be read ({error})") from None
    if (version := int(declared.fmiVersion[0])) == 1:
        raise ConfigError("", f"{name} follows FMI 1. Export it for FMI 2 or 3 co-simulation")
    if (interface := declared.coSimulation) is None:
        kind = "model exchange" if declared.modelExchange else "scheduled execution"
        raise ConfigError("", f"{name} is for {kind} only. Export it for co-simulation, with its solver")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    library = f"binaries/{platform}/{interface.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if library not in entries:
        others = sorted({found[1] for entry in entries if (found := re.match("binaries/(.+?)/.", entry))})
        raise ConfigError(
            "",
            f"{name} has no binary for this platform: {library} is missing "
            f"(it has binaries for: {', '.join(others) or 'none'})",
        )
    return Archive(
        name=name,
        content=content,
        version=version,
        token=declared.guid,
        identifier=interface.modelIdentifier,
        library=library,
        once_per_process=bool(interface.canBeInstantiatedOnlyOncePerProcess),
        variables=variables,
        start=start or 0.0,
        stop=stop,
        step=step,
        tolerance=tolerance,
    )


def _entries(name: str, content: bytes) -> set[str]:
    """The names in the archive, once it is safe to unpack."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = archive.infolist()
    except Exception:
        raise ConfigError("", f"{name} is not an FMU: it is no zip archive") from None
    if len(entries) > MOST_ENTRIES:
        raise ConfigError("", f"{name} has more entries than the limit of {MOST_ENTRIES:,}")
    if sum(entry.file_size for entry in entries) > MOST_BYTES:
        raise ConfigError("", f"{name} unpacks to more than the limit of {MOST_BYTES // 2**30} GiB")
    for entry in entries:
        if re.search(r"^[/\\]|^\w:|(^|[/\\])\.\.($|[/\\])", entry.filename):
            raise ConfigError("", f"{name} has the entry '{entry.filename}', which leads out of its folder")
        if entry.filename.endswith("Description.xml") and entry.file_size > MOST_XML_BYTES:
            limit = f"{MOST_XML_BYTES // 2**20} MiB"
            raise ConfigError("", f"in {name}, {entry.filename} is larger than the limit of {limit}")
    names = {entry.filename for entry in entries}
    if _DESCRIPTION not in names:
        raise ConfigError("", f"{name} is not an FMU: it has no {_DESCRIPTION}")
    return names


def _variable(declared: Any) -> Variable:
    def inherited(key: str) -> Any:
        return getattr(declared, key, None) or getattr(declared.declaredType, key, None)

    takes_start = declared.causality == "input" or declared.initial in ("exact", "approx")
    return Variable(
        name=declared.name,
        reference=declared.valueReference,
        type=declared.type,
        causality=declared.causality,
        unit=inherited("unit") or "",
        description=declared.description or "",
        settable=takes_start and declared.variability != "constant",
        low=float(inherited("min") or "-inf"),
        high=float(inherited("max") or "inf"),
        is_array=bool(declared.dimensions),
    )
