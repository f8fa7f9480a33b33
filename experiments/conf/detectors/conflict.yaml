# Conflicts between the estimated state and the observed mode.
_target_: testbed.detectors.Conflict
