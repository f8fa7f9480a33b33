# Alarms at every sample; a baseline.
_target_: testbed.detectors.Always
