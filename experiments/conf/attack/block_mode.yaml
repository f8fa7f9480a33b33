# Keeps the plant from changing its mode.
_target_: attacks.BlockMode
