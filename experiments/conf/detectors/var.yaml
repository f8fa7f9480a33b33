# Residuals of an autoregression, learned from attack-free runs.
_target_: testbed.detectors.Var
