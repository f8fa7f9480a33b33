"""The time-varying Kalman filter of a hybrid model: exact where that is affine, and extended elsewhere."""

from testbed.estimation.hybrid.filter import HybridKalmanFilter

__all__ = ["HybridKalmanFilter"]
