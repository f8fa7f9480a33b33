"""Conflict-driven detection.

Wang, Harirchi, Anand, Tang, Moyne and Tilbury, "Conflict-driven Hybrid Observer-based Anomaly Detection".
"""

from testbed.detectors.conflict.monitor import Conflict

__all__ = ["Conflict"]
