# On-off control with hysteresis, by rules.
_target_: testbed.controllers.Relay
