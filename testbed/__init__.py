"""Monte Carlo studies of attack detection on hybrid control systems.

Start with `Study`, and open stored results with `load`. Plants are in `plants`, attacks in `attacks`,
detectors in `testbed.detectors`, and controllers in `testbed.controllers`. The base classes for your own
are here, and with the controllers.
"""

import importlib
from typing import TYPE_CHECKING, Any

from testbed.errors import ConfigError, NotApplicable, StudyWarning, TestbedError

if TYPE_CHECKING:
    from testbed.api.compare import compare
    from testbed.api.results import Results
    from testbed.api.searches import rare_event, smallest_detected, worst_missed
    from testbed.api.study import Study
    from testbed.api.tree import load
    from testbed.checks.components import check
    from testbed.engine.contracts import (
        Attack,
        Batch,
        Controller,
        Detector,
        Events,
        Guarantee,
        Intruder,
        Link,
        Monitor,
        NoGuarantee,
        Observation,
        Offset,
        Panel,
        Plant,
        Promise,
        Sample,
        SampleDetector,
        Simulation,
        Training,
        Verdict,
    )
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
    "compare",
    "load",
    "rare_event",
    "score",
    "smallest_detected",
    "worst_missed",
]

_PACKAGES = ("controllers", "detectors", "estimation", "model", "tables", "toolkit", "views")
_HOMES = {
    "ContinuousSimulation": "engine.simulators.continuous",
    "DiscreteSimulation": "engine.simulators.discrete",
    "Format": "tables.source",
    "Results": "api.results",
    "Scores": "recordings.scoring",
    "Study": "api.study",
    "check": "checks.components",
    "compare": "api.compare",
    "load": "api.tree",
    "rare_event": "api.searches",
    "score": "recordings.scoring",
    "smallest_detected": "api.searches",
    "worst_missed": "api.searches",
}
"""The other names are in `engine.contracts`."""


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the command line starts quickly."""
    if name in __all__:
        return getattr(importlib.import_module(f"testbed.{_HOMES.get(name, 'engine.contracts')}"), name)
    if name in _PACKAGES:
        return importlib.import_module(f"testbed.{name}")
    raise AttributeError(f"module 'testbed' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
