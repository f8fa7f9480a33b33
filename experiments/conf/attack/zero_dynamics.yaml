# Actuator offsets along an invariant zero, which the sensors do not show.
_target_: attacks.ZeroDynamics
