"""Monte Carlo studies of attack detection on hybrid control systems.

The public API is what `__all__` lists here and in `testbed.model`, `testbed.detectors`, `plants` and
`attacks`. Names load on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from testbed.errors import ConfigError, NotApplicable, StudyWarning, TestbedError

if TYPE_CHECKING:
    from testbed.engine.attack import Attack, Intruder
    from testbed.engine.batch import Batch
    from testbed.engine.continuous import ContinuousSimulation
    from testbed.engine.detector import Detector, Monitor, Verdict
    from testbed.engine.discrete import DiscreteSimulation
    from testbed.engine.events import Events
    from testbed.engine.guarantee import Guarantee, NoGuarantee, Offset, Promise
    from testbed.engine.links import Link
    from testbed.engine.observation import Observation
    from testbed.engine.plant import Controller, Panel, Plant, Simulation
    from testbed.engine.sample import Sample, SampleDetector
    from testbed.engine.training import Training
    from testbed.recordings.scoring import Scores, score
    from testbed.recordings.source import Format
    from testbed.study.contract import check
    from testbed.study.results import Results
    from testbed.study.search.smallest import smallest_detected
    from testbed.study.search.worst import worst_missed
    from testbed.study.study import Study
    from testbed.study.tree import load

__all__ = [
    "Attack",
    "Batch",
    "ConfigError",
    "ContinuousSimulation",
    "Controller",
    "Detector",
    "DiscreteSimulation",
    "Events",
    "Format",
    "Guarantee",
    "Intruder",
    "Link",
    "Monitor",
    "NoGuarantee",
    "NotApplicable",
    "Observation",
    "Offset",
    "Panel",
    "Plant",
    "Promise",
    "Results",
    "Sample",
    "SampleDetector",
    "Scores",
    "Simulation",
    "Study",
    "StudyWarning",
    "TestbedError",
    "Training",
    "Verdict",
    "check",
    "load",
    "score",
    "smallest_detected",
    "worst_missed",
]

_HOMES = {
    "engine.attack": ("Attack", "Intruder"),
    "engine.batch": ("Batch",),
    "engine.continuous": ("ContinuousSimulation",),
    "engine.detector": ("Detector", "Monitor", "Verdict"),
    "engine.discrete": ("DiscreteSimulation",),
    "engine.events": ("Events",),
    "engine.guarantee": ("Guarantee", "NoGuarantee", "Offset", "Promise"),
    "engine.links": ("Link",),
    "engine.observation": ("Observation",),
    "engine.plant": ("Controller", "Panel", "Plant", "Simulation"),
    "engine.sample": ("Sample", "SampleDetector"),
    "engine.training": ("Training",),
    "recordings.scoring": ("Scores", "score"),
    "recordings.source": ("Format",),
    "study.contract": ("check",),
    "study.results": ("Results",),
    "study.search.smallest": ("smallest_detected",),
    "study.search.worst": ("worst_missed",),
    "study.study": ("Study",),
    "study.tree": ("load",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"testbed.{module}"), name)
    if name in ("detectors", "model"):
        return importlib.import_module(f"testbed.{name}")
    raise AttributeError(f"module 'testbed' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "detectors", "model"]
