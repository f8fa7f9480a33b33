"""A linear model with bounded errors that contains every run of an affine or Lur'e plant.

`variants` lists the dynamics that a step can follow, and `deviation` takes their middle and says how far each
is from it. That depends on the state, which `advance` bounds without data, and `follower` from a run's own.
"""

from testbed.estimation.enclosure.follower import Follower
from testbed.estimation.enclosure.linear_model import Enclosure, enclosure

__all__ = ["Enclosure", "Follower", "enclosure"]
