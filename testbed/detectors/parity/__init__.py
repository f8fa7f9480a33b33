"""Diagnosis by parity relations with set-membership thresholds.

Vento, Blesa, Puig and Sarrate, "Set-Membership Parity Space Hybrid System Diagnosis".
"""

from testbed.detectors.parity.monitor import Parity

__all__ = ["Parity"]
