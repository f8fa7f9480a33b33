"""The residual is the response to the offset plus a share of the noise, which the certified error bounds
whatever the threshold. An alarm is certain once the response exceeds that share and the limit together."""

import numpy as np

from testbed.detectors.filter_response import after_start
from testbed.engine.contracts.guarantee import Guarantee, Offset
from testbed.estimation.steady import Theta
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.cache import per_model


@per_model
def guarantee(model: Model, offset: Offset, theta: Theta) -> Guarantee:
    return after_start(model, offset, theta, _enough)


def _enough(gain: Floats, noise: Floats, limit: Floats) -> Floats:
    return np.divide(limit + noise, gain, out=np.full_like(gain, np.inf), where=gain > 0).min(axis=1)
