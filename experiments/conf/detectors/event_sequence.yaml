# Events in an order that the model does not allow.
_target_: testbed.detectors.EventSequence
