# Drives the plant through a timed or periodic sequence of modes.
_target_: attacks.ModeSequence
