# A cumulative sum of innovations, for small changes that last.
_target_: testbed.detectors.Cusum
