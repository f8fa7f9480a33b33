# The linear tests that are best against a bias or a ramp on each signal; names the signal.
_target_: testbed.detectors.Matched
