# Optimal state feedback on a Kalman estimate, with integral action on request.
_target_: testbed.controllers.Lqg
