"""Which runs of a batch lie in a polyhedron, with an allowance for rounding."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from testbed.engine.simulators.taylor import BAND
from testbed.jit import Bools, Extent, Floats, Ints, kernel
from testbed.model import Polyhedron


class Regions(NamedTuple):
    """Region k has the rows[k]:rows[k + 1]. A row holds where H x + band (|H| |x| + |h|) < limit."""

    H: Floats
    h: Floats
    limit: Floats
    rows: Ints
    band: float

    @classmethod
    def of(cls, regions: Sequence[Polyhedron], states: int, closed: bool) -> Self:
        """A state that is on a boundary, up to rounding, is inside only if they are `closed`."""
        H = np.vstack([np.zeros((0, states)), *(region.H for region in regions)])
        h = np.concatenate([np.zeros(0), *(region.h for region in regions)])
        rows = np.cumsum([0, *(len(region.h) for region in regions)])
        return cls(H, h, np.nextafter(h, np.inf), rows, -BAND) if closed else cls(H, h, h, rows, BAND)


@kernel
def keep_inside(
    H: Floats, h: Floats, limit: Floats, rows: Ints, band: float, x: Floats, inside: Bools, states: Extent
) -> int:
    """Clear each flag of `inside` (regions, runs) whose run is not in that region. Returns how many stay."""
    assert x.shape[1] == len(states)
    total = 0
    for region in range(len(inside)):
        count = 0
        for r in range(len(x)):
            count += inside[region, r]
        for row in range(np.uint64(rows[region]), np.uint64(rows[region + 1])):
            if count:
                count, least, most = 0, abs(h[row]), limit[row]
                for r in range(len(x)):
                    value, size = 0.0, least
                    for j in range(len(states)):
                        value += H[row, j] * x[r, j]
                        size += abs(H[row, j] * x[r, j])
                    holds = inside[region, r] & (value + band * size < most)
                    inside[region, r] = holds
                    count += holds
        total += count
    return total
