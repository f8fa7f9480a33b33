# A cumulative sum of residuals, for small changes that last.
_target_: testbed.detectors.Cusum
