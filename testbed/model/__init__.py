"""Hybrid automata as data. Detectors and attacks are built from these, never from a plant's class."""

from testbed.model.automaton import Mode, Model, Parameter, Reset, Signal, Transition
from testbed.model.flows import AffineMap, Flow
from testbed.model.noise import Noise, NoiseKind
from testbed.sets import Box, Polyhedron

__all__ = [
    "AffineMap",
    "Box",
    "Flow",
    "Mode",
    "Model",
    "Noise",
    "NoiseKind",
    "Parameter",
    "Polyhedron",
    "Reset",
    "Signal",
    "Transition",
]
