# Puts the plant into a mode, whatever its guards say.
_target_: attacks.ForceMode
