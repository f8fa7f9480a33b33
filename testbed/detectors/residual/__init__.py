"""The residual test on the hybrid observer."""

from testbed.detectors.residual.monitor import Residual, ResidualMonitor

__all__ = ["Residual", "ResidualMonitor"]
