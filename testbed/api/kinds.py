"""Which kind a study or a folder is of."""

from collections.abc import Mapping
from typing import Any

from testbed.benchmark.definition import BenchmarkDefinition
from testbed.benchmark.kind import BenchmarkKind
from testbed.config import TARGET
from testbed.recordings.kind import RecordingKind
from testbed.study.definition.points import points_of
from testbed.study.definition.study import Definition
from testbed.study.definition.sweep import expand
from testbed.study.kind import Kind


def kind_of_study(study: Definition) -> Kind:
    if isinstance(study, BenchmarkDefinition):
        return BenchmarkKind()
    swept = {"plant", f"plant.{TARGET}"} & set(expand(study.sweep)[0])
    points = points_of(study) if swept else []
    plants = [point.scenario.plant for point in points] or [study.plant]
    kind = RecordingKind() if any(plant.recorded() is not None for plant in plants) else Kind()
    kind.built = points
    return kind


def kind_of_folder(manifest: Mapping[str, Any]) -> Kind:
    """By the keys that each kind adds, which every format has."""
    if "search" in manifest:
        from testbed.search.rare import Rare  # SciPy's optimisers are slow to import
        from testbed.search.smallest import Smallest
        from testbed.search.worst import Worst

        search = {"smallest": Smallest, "worst": Worst, "rare": Rare}[manifest["search"]["kind"]]
        return search(manifest["search"], in_parts=manifest["format_version"] > 1)
    if "suite" in manifest:
        return BenchmarkKind()
    return RecordingKind() if "recording" in manifest["setups"]["0"] else Kind()
