"""The residual test on the hybrid observer."""

from testbed.detectors.residual.monitor import Residual

__all__ = ["Residual"]
