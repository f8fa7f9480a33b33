"""The true values of a model's uncertain parameters."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.engine.contracts import Batch
from testbed.jit import Floats
from testbed.model.automaton import check_array


def per_run(batch: Batch, parameters: ArrayLike | None) -> Floats:
    """(runs, parameters), from values for all runs or for each. By default the middle of each interval."""
    middle = [(parameter.low + parameter.high) / 2 for parameter in batch.model.parameters]
    values = np.array(middle if parameters is None else parameters, dtype=float)
    shape = (batch.size, len(middle))
    check_array("parameters", values, shape if values.ndim > 1 else shape[1:])
    return np.array(np.broadcast_to(values, shape), order="C")
