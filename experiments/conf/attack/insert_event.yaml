# An observable event that did not happen.
_target_: attacks.InsertEvent
