# A sine wave on a sensor or an actuator.
_target_: attacks.Sinusoid
