# Any linear system from the errors to the commands.
_target_: testbed.controllers.Linear
