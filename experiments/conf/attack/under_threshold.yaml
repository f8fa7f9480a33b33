# The largest false sensor data that stays under a residual, chi2 or cusum threshold.
_target_: attacks.UnderThreshold
