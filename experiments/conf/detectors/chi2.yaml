# The chi-square test on the Kalman filter's innovation.
_target_: testbed.detectors.Chi2
