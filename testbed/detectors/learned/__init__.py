"""Detectors that know nothing of the dynamics, and learn from attack-free runs."""

from testbed.detectors.learned.estimator import Estimator
from testbed.detectors.learned.pca import Pca
from testbed.detectors.learned.var import Var

__all__ = ["Estimator", "Pca", "Var"]
