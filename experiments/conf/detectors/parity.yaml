# Parity relations with an adaptive threshold; recognises the mode and names the fault.
_target_: testbed.detectors.Parity
