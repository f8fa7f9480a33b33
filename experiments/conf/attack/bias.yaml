# A constant offset on a sensor or an actuator.
_target_: attacks.Bias
