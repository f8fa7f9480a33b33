# A threshold on the residual of a Kalman filter per mode.
_target_: testbed.detectors.Residual
