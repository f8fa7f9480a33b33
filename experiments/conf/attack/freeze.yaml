# A value that stays where it was.
_target_: attacks.Freeze
