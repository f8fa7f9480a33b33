# An actuator offset whose effect is taken out of the sensors.
_target_: attacks.Covert
