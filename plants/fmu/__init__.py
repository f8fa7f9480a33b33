"""A Functional Mock-up Unit as a plant. FMPy is imported only when one is built."""

from .plant import FMU

__all__ = ["FMU"]
