"""A second box, in the coordinates of the observer canonical form, for the states that no sensor shows.

A box around x alone never learns a speed from the positions, and it grows without end if the part without
sensors is unstable. In these coordinates each entry follows from the next and from the sensors, so a few
readings bound them all. Any coordinates are sound. The choice decides only how narrow the bounds are.
"""

from math import comb

import numpy as np

from testbed.detectors.interval_bank.system import (
    Dynamics,
    Outputs,
    System,
    balance,
    inverse_rows,
    system,
)
from testbed.detectors.ordering import order
from testbed.jit import Floats, Ints
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.sets.matrices import product

_LONGEST = 8
"""Readings of one sensor. Each further one about doubles the widths."""
_DEPENDENT = 1e-9


@per_model
def with_canonical(model: Model, refine: bool) -> System:
    """The system for the state (x, T x), or for x alone if the past shows no more than the present."""
    plain, n = system(model, refine), len(model.states)
    shown = inverse_rows(model.C)[0]
    if len(shown) == n or not refine:
        return plain
    sensors, T = _coordinates(plain.dynamics.linear[len(model.modes), :, :n], model.C, order(model.sensors))
    if len(T) == len(sensors):
        return plain
    rows = dict(zip(*inverse_rows(T), strict=True))
    back = np.reshape([rows[i] for i in order(model.states) if i in rows and i not in shown], (-1, len(T)))
    lift = np.vstack([np.eye(n), T])
    return System(_dynamics(plain.dynamics, lift), _outputs(plain.outputs, T, sensors, back), lift)


def _coordinates(A: Floats, C: Floats, sensors: Ints) -> tuple[list[int], Floats]:
    """The independent sensors, and T, which begins with their rows of C.

    Where the sum of p_j C A^j is zero, Horner's rule gives rows t with t A = (the next t) - p_j C, and the
    last t is zero. The sums are sought for A - I, whose powers stay apart under fast sampling.
    """
    n, powers = len(A), [C]
    for _ in range(min(n, _LONGEST)):
        powers.append(product(powers[-1], A - np.eye(n)))
    balanced = np.array(powers) * balance(np.vstack(powers))[1]
    sizes = np.linalg.norm(balanced, axis=2)
    sizes[sizes == 0] = 1.0
    balanced /= sizes[..., None]
    taken, rows = np.zeros(sizes.shape, bool), []
    for j in range(len(powers)):
        for s in (s for s in sensors if j == 0 or taken[j - 1, s]):
            weights = np.linalg.lstsq(balanced[taken].T, balanced[j, s], _DEPENDENT / 1000)[0]
            if np.linalg.norm(weights @ balanced[taken] - balanced[j, s]) > _DEPENDENT:
                taken[j, s] = True
                continue
            q = np.zeros(sizes.shape)
            q[taken], q[j, s] = -weights * (abs(weights) > _DEPENDENT) * sizes[j, s] / sizes[taken], 1.0
            p = [sum(comb(k, i) * (-1) ** (k - i) * q[k] for k in range(i, j + 1)) for i in range(j + 1)]
            t = p[j] @ C
            for i in range(j - 1, 0, -1):
                rows.append(t := product(np.append(t, p[i]), np.vstack([A, C])))
    kept = [s for s in sensors if taken[0, s]]
    return kept, np.vstack([C[kept], *rows])


def _dynamics(plain: Dynamics, lift: Floats) -> Dynamics:
    """T A x is F (T x) plus a rest, which is zero where T is a basis."""
    n = lift.shape[1]
    T, (left, right) = lift[n:], balance(lift[n:])
    linear, added = product(lift, plain.linear), np.zeros(len(T))
    inverse = right[:, None] * np.linalg.pinv(left[:, None] * T * right, _DEPENDENT / 1000) * left
    F = linear[:, n:, :n] @ inverse
    F[abs(F) * left[:, None] / left < _DEPENDENT / 1000] = 0.0
    linear[:, n:, :n] = product(np.concatenate([linear[:, n:, :n], -F], axis=2), lift)
    linear, spread = (
        np.insert(M, [n] * len(T), 0.0, axis=2) for M in (linear, abs(lift) @ plain.linear_spread)
    )
    linear[:, n:, n : len(lift)] = F
    return Dynamics(
        np.ascontiguousarray(linear),
        np.ascontiguousarray(spread),
        lift @ plain.G,
        abs(lift) @ plain.G_spread,
        np.pad(plain.H, [(0, 0), (0, len(T))]),
        plain.codes,
        abs(lift) @ plain.w,
        abs(lift) @ plain.unit,
        np.append(plain.origin, added),
    )


def _outputs(plain: Outputs, T: Floats, sensors: list[int], back: Floats) -> Outputs:
    """The sensors also read their own entries of T x. Rows that read nothing tie the two boxes together."""
    (size, n), channels = T.shape, len(plain.argument)
    read = np.hstack([np.zeros((len(sensors), n)), np.eye(len(sensors), size), plain.M[sensors, n:]])
    ties = np.hstack([T, -np.eye(size), np.zeros((size, channels))])
    M = np.vstack([np.insert(plain.M, [n] * size, 0.0, axis=1), read, ties, product(back, ties)])
    W = np.vstack([plain.W, plain.W[sensors], np.zeros((size + len(back), len(plain.v)))])
    return plain._replace(M=M, W=W, row_order=np.append(plain.row_order, np.arange(len(plain.M), len(M))))
