# Interval observers for the state, the mode and the attack policy.
_target_: testbed.detectors.IntervalBank
