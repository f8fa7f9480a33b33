# Principal components of attack-free samples: T2 and Q.
_target_: testbed.detectors.Pca
