"""The measurement against the guard of each observed event."""

from testbed.detectors.guard.monitor import Guard

__all__ = ["Guard"]
