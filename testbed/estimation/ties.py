"""Choices between signals that neither their order nor rounding may decide."""

from collections.abc import Sequence

import numpy as np

from testbed.jit import Floats, Ints, kernel
from testbed.model import Signal
from testbed.model.automaton import names

TIE = 1 + 1e-6
"""Numbers within this factor count as equal."""


def by_name(signals: Sequence[Signal]) -> Ints:
    """The positions of the signals, in the order of their names."""
    return np.argsort(np.array(names(signals), dtype=str)).astype(np.int64)


@kernel
def largest(values: Floats, order: Ints) -> Ints:
    """For each row, the position of its largest positive entry; of equal ones, the first in `order`."""
    found = np.full(len(values), order[0])
    for r in range(len(values)):
        best = 0.0
        for j in order:
            if values[r, j] > TIE * best:
                found[r], best = j, values[r, j]
    return found
