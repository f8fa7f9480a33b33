"""Set-membership estimation of the mode and the state of a hybrid system, by prediction and correction."""

from testbed.detectors.set_membership.estimator import SetMembership

__all__ = ["SetMembership"]
