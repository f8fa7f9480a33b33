"""How far equations leave their tangent over the error of an estimate."""

from collections.abc import Callable

import numpy as np

from testbed.jit import Floats, Ints


def off_tangent(
    function: Callable[[Floats, Ints], Floats], x: Floats, J: Floats, P: Floats, deviations: float
) -> Floats:
    """The largest distance of each output from its tangent, (runs, outputs). `function` takes points and the
    run of each, and has the Jacobian `J` at `x`.

    The points lie so many standard deviations from `x`, on the ellipsoid of `P`: where each state is largest
    and smallest, and likewise their sum in standard deviations, which shows products. Each side counts by
    itself, so no symmetry cancels. A point without a value does not count.
    """
    (runs, n), sigma = x.shape, np.sqrt(P.diagonal(axis1=1, axis2=2))
    weight = np.where(sigma > 0, 1 / sigma, 0.0)
    moves = P * weight[:, :, None]
    together = moves.sum(axis=1)
    together /= np.sqrt(np.maximum((together * weight).sum(axis=1, keepdims=True), 1.0))
    moves = deviations * np.concatenate([moves, together[:, None]], axis=1)
    moves = np.concatenate([np.zeros((runs, 1, n)), moves, -moves], axis=1)
    values = function((x[:, None] + moves).reshape(-1, n), np.arange(runs).repeat(2 * n + 3))
    values = values.reshape(runs, 2 * n + 3, J.shape[1])
    apart = np.abs(values - values[:, :1] - moves @ J.transpose(0, 2, 1))
    return np.asarray(np.where(np.isfinite(apart), apart, 0.0).max(axis=1))
