# Observable events that never arrive.
_target_: attacks.DropEvents
