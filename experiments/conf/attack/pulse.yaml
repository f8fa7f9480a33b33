# A short offset, or a train of them.
_target_: attacks.Pulse
