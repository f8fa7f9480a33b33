"""An FMU's file: what it declares, and whether it can run here. Nothing in this module runs its code."""

import functools
import io
import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from testbed import ConfigError
from testbed.toolkit import exact, unknown

MOST_BYTES, MOST_ENTRIES, MOST_XML_BYTES = 2 * 2**30, 100_000, 256 * 2**20
REAL = ("Real", "Float64", "Float32")
_LARGEST_FLOAT32 = (2 - 2**-23) * 2.0**127
_DESCRIPTION = "modelDescription.xml"


@dataclass(frozen=True)
class Variable:
    name: str
    reference: int
    type: str
    """As in the names of the functions that get and set it, so an enumeration is an integer."""
    causality: str
    unit: str
    description: str
    settable: bool
    """Whether it takes a start value."""
    low: float
    high: float
    """The declared limits; for a type that is not real, within those of the type."""
    items: tuple[int, ...]
    """The values of an enumeration."""
    is_array: bool

    @property
    def signal(self) -> str:
        """Its name in keys, conditions and columns: tank[1].level is tank_1_level."""
        return "_".join(part for part in re.split(r"\W+", self.name) if part)

    def nearest(self, command: float) -> float:
        """The value that this input takes for a finite command. A tie between whole numbers goes up."""
        if self.type == "Float32":
            return min(max(command, -_LARGEST_FLOAT32), _LARGEST_FLOAT32)
        if self.type in REAL:
            return command
        command = min(max(command, self.low), self.high)  # ctypes would wrap around
        if self.items:
            return min(self.items, key=lambda item: (abs(item - command), -item))
        return math.floor(command) + (command % 1 >= 0.5)


@dataclass(frozen=True, eq=False)
class Archive:
    """`start`, `stop`, `step` and `tolerance` are those of the default experiment.
    With `formats_messages`, what it logs is a printf format with arguments."""

    name: str
    content: bytes
    version: int
    token: str
    identifier: str
    library: str
    once_per_process: bool
    formats_messages: bool
    variables: Mapping[str, Variable]
    start: Fraction
    stop: Fraction | None
    step: float | None
    internal_step: float | None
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
        version = int(declared.fmiVersion[0])
        variables = {v.name: _variable(v, version) for v in declared.modelVariables}
        times = [
            getattr(declared.defaultExperiment, key, None)
            for key in ("startTime", "stopTime", "stepSize", "tolerance")
        ]
        times.append(getattr(declared.coSimulation, "fixedInternalStepSize", None))
        start, stop, step, tolerance, internal = (None if text is None else float(text) for text in times)
        origin = _instant(start or 0.0)
    except Exception as error:
        raise ConfigError("", f"{name} is not an FMU: its {_DESCRIPTION} cannot be read ({error})") from None
    if version == 1:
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
        # PythonFMU passes on the model's plain text, in which a % would make printf read stray memory.
        formats_messages=version == 2 and not (declared.generationTool or "").startswith("PythonFMU"),
        variables=variables,
        start=origin,
        stop=_instant(stop) if stop is not None and math.isfinite(stop) else None,
        step=step if step and 0 < step < math.inf else None,
        internal_step=internal if internal and 0 < internal < math.inf else None,
        tolerance=tolerance,
    )


def _instant(seconds: float) -> Fraction:
    """The number that a declared time stands for. It may be negative, or a date with many digits."""
    if float(text := f"{seconds:.15g}") == seconds:
        return Fraction(text)
    return exact(seconds) if seconds > 0 else -exact(-seconds)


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


def _variable(declared: Any, version: int) -> Variable:
    def inherited(key: str) -> Any:
        return getattr(declared, key, None) or getattr(declared.declaredType, key, None)

    low, high = float(inherited("min") or "-inf"), float(inherited("max") or "inf")
    kind = {"Enumeration": "Integer" if version == 2 else "Int64"}.get(declared.type, declared.type)
    listed = (int(item.value) for item in getattr(declared.declaredType, "items", ()))
    items = tuple(sorted(item for item in listed if low <= item <= high))
    if items:
        low, high = items[0], items[-1]
    elif kind == "Boolean":
        low, high = 0, 1
    elif "Int" in kind:
        bits = int(re.sub(r"\D", "", kind) or 32)
        least = 0 if kind.startswith("U") else -(2 ** (bits - 1))
        low, high = max(least, low), min(least + 2**bits - 1, high)
    takes_start = declared.causality == "input" or declared.initial in ("exact", "approx")
    return Variable(
        name=declared.name,
        reference=declared.valueReference,
        type=kind,
        causality=declared.causality,
        unit=inherited("unit") or "",
        description=declared.description or "",
        settable=takes_start and declared.variability != "constant",
        low=low,
        high=high,
        items=items,
        is_array=bool(declared.dimensions),
    )
