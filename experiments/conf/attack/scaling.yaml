# A wrong gain on a sensor or an actuator.
_target_: attacks.Scaling
