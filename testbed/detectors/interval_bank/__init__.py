"""A bank of interval observers that estimates the state, the mode and an attacker's policy.

Khajenejad, Jin and Yong, "Resilient Interval Observer for Simultaneous Estimation of States, Modes and
Attack Policies". Equation numbers in this package are that paper's.
"""

from testbed.detectors.interval_bank.monitor import IntervalBank

__all__ = ["IntervalBank"]
