# False sensor data along a marginally stable or unstable eigenvector.
_target_: attacks.Eigenvector
