# Old values, passed off as fresh.
_target_: attacks.Delay
