"""The spectral radius: the one size of a square matrix that no change of units alters."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from testbed.jit import Floats


def spectral_radius(A: Floats) -> float:
    """Taken block by block. A one-way link between two blocks can have any size, and its rounding error would
    move their eigenvalues."""
    count, labels = connected_components(A != 0, connection="strong")
    blocks = (A[np.ix_(labels == k, labels == k)] for k in range(count))
    return max(float(abs(np.linalg.eigvals(block)).max()) for block in blocks)
