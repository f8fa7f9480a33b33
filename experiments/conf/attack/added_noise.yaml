# Extra noise on a sensor or an actuator.
_target_: attacks.AddedNoise
