# Alarms by chance; a baseline.
_target_: testbed.detectors.Random
