# Guaranteed bounds of the mode and the state, by linear programs; an empty set is an alarm.
_target_: testbed.detectors.SetMembership
