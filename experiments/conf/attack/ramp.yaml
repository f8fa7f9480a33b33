# An offset that grows at a constant rate, on a sensor or an actuator.
_target_: attacks.Ramp
