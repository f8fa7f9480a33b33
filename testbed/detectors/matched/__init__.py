"""A bank of the linear tests that are best against a bias or a ramp on each signal."""

from testbed.detectors.matched.detector import Matched

__all__ = ["Matched"]
