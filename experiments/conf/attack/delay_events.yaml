# Observable events that arrive late.
_target_: attacks.DelayEvents
