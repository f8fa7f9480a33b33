"""Solving a linear program whose variables come in blocks, each of which leads to the next."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from testbed.jit import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LARGE = 1e3
"""Stands for an offset of any size, in natural scales."""
_ATTEMPTS = ((True, 1e-7), (False, 1e-9), (False, 1e-7))
"""Whether to presolve, and the tolerance. A vertex can be as ill-conditioned as a mode's decay over the whole
run, so each attempt fails on some programs. The interior-point method can even run without end on them."""
_ACCURATE = 1e-5


class Limits(NamedTuple):
    """|weights (z, b)| <= bounds, with the z of these blocks. The shapes are (blocks,),
    (blocks, rows, size + 1) and (blocks, rows)."""

    blocks: Ints
    weights: Floats
    bounds: Floats


class Optimum(NamedTuple):
    """`z` is (blocks, size). It keeps the equations, and very nearly the bounds if it is `accurate`.
    If b is `unbounded`, it is held at `LARGE`."""

    b: float
    z: Floats
    accurate: bool
    unbounded: bool


def largest(steps: Floats, limits: list[Limits], lower: Floats, upper: Floats) -> Optimum | None:
    """The largest b, where each block's z lies within `lower` and `upper`, and `steps` (blocks - 1, n,
    size + 1) gives the first n entries of the next z from (z, b). None if the solver fails."""
    from scipy.optimize import linprog

    matrix, bounds = _equations(steps, limits, *lower.shape)
    if not np.isfinite(matrix.data).all():
        return None
    sides = np.column_stack([np.r_[lower.ravel(), 0, -bounds], np.r_[upper.ravel(), np.inf, bounds]])
    cost, zero, best = -np.eye(1, len(sides), lower.size)[0], np.zeros(matrix.shape[0]), None
    movable = sides[:, 0] < sides[:, 1]
    movable[: steps.shape[1]] = False
    for presolve, tolerance in _ATTEMPTS:
        options = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), tolerance)
        options |= {"presolve": presolve, "maxiter": 20 * len(sides) + 1000}
        for most in (np.inf, LARGE):
            sides[lower.size, 1] = most
            found = linprog(cost, A_eq=matrix, b_eq=zero, bounds=sides, method="highs-ds", options=options)
            if found.status != 3 and "unbounded" not in found.message:
                break
        if found.status == 0:
            x = _mended(matrix, found.x, movable)
            error = np.abs(x - found.x).max()
            if best is None or error < best[0]:
                z, b = x[: lower.size].reshape(lower.shape), max(0.0, float(x[lower.size]))
                best = error, Optimum(b, z, bool(error <= _ACCURATE), bool(found.x[lower.size] >= most))
            if error <= _ACCURATE:
                break
    return best and best[1]


def _equations(steps: Floats, limits: list[Limits], blocks: int, size: int) -> tuple["csr_array", Floats]:
    """In the variables z, b and the value of each limited row; and the bounds of those rows."""
    from scipy import sparse

    def rows(block: Ints, weights: Floats) -> sparse.csr_array:
        group, row, column = np.nonzero(weights)
        place = np.where(column == size, blocks * size, block[group] * size + column)
        entries = (weights[group, row, column], (group * weights.shape[1] + row, place))
        return sparse.csr_array(entries, shape=(len(block) * weights.shape[1], blocks * size + 1))

    following = np.broadcast_to(np.eye(steps.shape[1], size + 1), steps.shape)
    dynamics = rows(np.arange(blocks - 1), steps) - rows(np.arange(1, blocks), following)
    bounds = np.concatenate([each.bounds.ravel() for each in limits])
    kept = np.flatnonzero(np.isfinite(bounds))
    limited = sparse.vstack([rows(each.blocks, each.weights) for each in limits], format="csr")[kept]
    matrix = sparse.block_array([[dynamics, None], [limited, -sparse.eye_array(len(kept))]], format="csr")
    return matrix, bounds[kept]


def _mended(matrix: "csr_array", x: Floats, movable: np.ndarray) -> Floats:
    """The nearest point that keeps the equations, which the solver may miss by far more than rounding."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    if np.abs(miss := matrix @ x).max(initial=0.0) <= 1e-12:
        return x
    part = matrix @ sparse.diags_array(movable.astype(float))
    normal = part @ part.T
    normal += sparse.diags_array(1e-13 * np.maximum(normal.diagonal(), 1.0))  # rows may repeat
    return np.asarray(x - part.T @ spsolve(sparse.csc_matrix(normal), miss))
