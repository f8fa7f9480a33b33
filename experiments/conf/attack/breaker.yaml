# Opens the circuit breakers of a node or a line, and recloses them at the end.
_target_: attacks.Breaker
