"""Sets of states, and what can be computed on them."""

from testbed.sets.box import Box
from testbed.sets.polyhedron import Polyhedron
from testbed.sets.zonotope import Zonotope

__all__ = ["Box", "Polyhedron", "Zonotope"]
