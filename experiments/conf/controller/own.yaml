# The plant's own controller, which is the default.
_target_: testbed.controllers.Own
