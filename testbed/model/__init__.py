"""The parts of a plant's model: signals, modes, dynamics, transitions and noise.

Start at `Model`. Detectors and attacks are built from a model, never from a plant's class.
"""

from testbed.model.automaton import (
    Channel,
    Flow,
    Mode,
    Model,
    NonlinearReset,
    Parameter,
    Reset,
    Signal,
    Transition,
)
from testbed.model.expressions import Expression, Region
from testbed.model.flows import AffineFlow, AffineMap, NonlinearFlow, NonlinearMap, Opaque
from testbed.model.lure import LureMap
from testbed.model.noise import Noise, NoiseKind
from testbed.model.sampling import Sampling
from testbed.sets import Box, Polyhedron

__all__ = [
    "AffineFlow",
    "AffineMap",
    "Box",
    "Channel",
    "Expression",
    "Flow",
    "LureMap",
    "Mode",
    "Model",
    "Noise",
    "NoiseKind",
    "NonlinearFlow",
    "NonlinearMap",
    "NonlinearReset",
    "Opaque",
    "Parameter",
    "Polyhedron",
    "Region",
    "Reset",
    "Sampling",
    "Signal",
    "Transition",
]
