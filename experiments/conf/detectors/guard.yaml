# Checks the measurement against the guard of each observed event.
_target_: testbed.detectors.Guard
