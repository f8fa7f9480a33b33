# Recorded values, played in a loop.
_target_: attacks.Replay
