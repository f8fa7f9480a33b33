# Parity relations, each with a fixed threshold at the highest bound of the adaptive one.
_target_: testbed.detectors.Parity
threshold: fixed
