"""The parts of a plant's model: signals, modes, dynamics, transitions and noise.

Start at `Model`. Detectors and attacks are built from a model, never from a plant's class.
"""

from testbed.model.automaton import Channel, Flow, Mode, Model, Parameter, Reset, Signal, Transition
from testbed.model.flows import AffineFlow, AffineMap, Opaque
from testbed.model.lure import LureMap
from testbed.model.noise import Noise, NoiseKind
from testbed.model.sampling import Sampling
from testbed.sets import Box, Polyhedron

__all__ = [
    "AffineFlow",
    "AffineMap",
    "Box",
    "Channel",
    "Flow",
    "LureMap",
    "Mode",
    "Model",
    "Noise",
    "NoiseKind",
    "Opaque",
    "Parameter",
    "Polyhedron",
    "Reset",
    "Sampling",
    "Signal",
    "Transition",
]
