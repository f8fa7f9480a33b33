"""Monte Carlo studies of attack detection on hybrid control systems.

Start with `Study`, and open stored results with `load`. Plants are in `plants`, attacks in `attacks`, and
detectors in `testbed.detectors`. The base classes for your own are here.
"""

import importlib
from typing import TYPE_CHECKING, Any

from testbed.errors import ConfigError, NotApplicable, StudyWarning, TestbedError

if TYPE_CHECKING:
    from testbed.api.results import Results
    from testbed.api.searches import smallest_detected, worst_missed
    from testbed.api.study import Study
    from testbed.api.tree import load
    from testbed.checks.components import check
    from testbed.engine.contracts.attack import Attack, Intruder
    from testbed.engine.contracts.batch import Batch
    from testbed.engine.contracts.detector import Detector, Monitor, Verdict
    from testbed.engine.contracts.events import Events
    from testbed.engine.contracts.guarantee import Guarantee, NoGuarantee, Offset, Promise
    from testbed.engine.contracts.link import Link
    from testbed.engine.contracts.observation import Observation
    from testbed.engine.contracts.plant import Controller, Panel, Plant, Simulation
    from testbed.engine.contracts.sample import Sample, SampleDetector
    from testbed.engine.contracts.training import Training
    from testbed.engine.simulators.continuous import ContinuousSimulation
    from testbed.engine.simulators.discrete import DiscreteSimulation
    from testbed.recordings.scoring import Scores, score
    from testbed.tables.source import Format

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

_PACKAGES = ("detectors", "estimation", "model", "tables", "toolkit", "views")
_HOMES = {
    "engine.contracts.attack": ("Attack", "Intruder"),
    "engine.contracts.batch": ("Batch",),
    "engine.simulators.continuous": ("ContinuousSimulation",),
    "engine.contracts.detector": ("Detector", "Monitor", "Verdict"),
    "engine.simulators.discrete": ("DiscreteSimulation",),
    "engine.contracts.events": ("Events",),
    "engine.contracts.guarantee": ("Guarantee", "NoGuarantee", "Offset", "Promise"),
    "engine.contracts.link": ("Link",),
    "engine.contracts.observation": ("Observation",),
    "engine.contracts.plant": ("Controller", "Panel", "Plant", "Simulation"),
    "engine.contracts.sample": ("Sample", "SampleDetector"),
    "engine.contracts.training": ("Training",),
    "recordings.scoring": ("Scores", "score"),
    "tables.source": ("Format",),
    "checks.components": ("check",),
    "api.results": ("Results",),
    "api.searches": ("smallest_detected", "worst_missed"),
    "api.study": ("Study",),
    "api.tree": ("load",),
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the command line starts quickly."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"testbed.{module}"), name)
    if name in ("detectors", "estimation", "model", "tables", "toolkit"):
        return importlib.import_module(f"testbed.{name}")
    raise AttributeError(f"module 'testbed' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "detectors", "estimation", "model", "tables", "toolkit"]
