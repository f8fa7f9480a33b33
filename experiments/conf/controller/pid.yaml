# PID control, with a filtered derivative and anti-windup.
_target_: testbed.controllers.Pid
