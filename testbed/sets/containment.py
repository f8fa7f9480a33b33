"""Whether a point lies in a zonotope, as the factor by which the zonotope must grow to hold it.

That factor is the linear program min |b|_inf subject to G b = point. It is solved in coordinates in which
the rows of G are orthonormal, so a set that is nearly flat is as easy as a round one.
"""

import numpy as np

from testbed.jit import Floats, kernel

FLAT = 1e-13
"""A width, or a distance from a flat set, below this share of the numbers that gave it counts as zero."""
_PARALLEL, _SMALL = 1e-11, 1e-12


@kernel
def growth(directions: Floats, radii: Floats, points: Floats) -> Floats:
    """For each of k cases, the least t for which the point lies in {directions b : |b_j| <= t radii_j}.
    So it is in the zonotope if t <= 1, and t is inf if it is off the plane of a flat one.

    directions  (k, n, m), finite
    radii       (k, m); inf makes the set unbounded along that direction
    points      (k, n), finite
    """
    cases, n, m = directions.shape
    found, rows, sizes = np.empty(cases), np.empty((n, m + 1)), np.empty((n, 2))
    values, basis, terms = np.empty(m + 1), np.empty(n, dtype=np.int64), np.empty((n, m))
    for k in range(cases):
        _project(directions[k], radii[k], points[k], rows, sizes, terms)
        rank = _orthonormalise(rows, sizes)
        found[k] = np.inf if rank < 0 else _simplex(rows, rank, values, basis)
    return found


@kernel
def _project(
    directions: Floats, radii: Floats, point: Floats, rows: Floats, sizes: Floats, terms: Floats
) -> None:
    """Fill `rows` with [G, point], seen along the unbounded directions: each of those empties one row.
    `sizes` gets the magnitudes that went into each row of G and into each entry of the point, and `terms`
    those that went into each entry of an unbounded direction. Each row may have a unit of its own."""
    n, m = directions.shape
    for i in range(n):
        width = 0.0
        for j in range(m):
            rows[i, j] = directions[i, j] * (1.0 if radii[j] == np.inf else radii[j])
            if radii[j] == np.inf:
                terms[i, j] = abs(rows[i, j])
            else:
                width = max(width, abs(rows[i, j]))
        rows[i, m], sizes[i, 0], sizes[i, 1] = point[i], width, abs(point[i])
    for j in range(m):
        if radii[j] < np.inf:
            continue
        pivot, narrowest = -1, np.inf  # the row that widens the others least
        for i in range(n):
            if abs(rows[i, j]) <= _PARALLEL * terms[i, j]:
                rows[i, j] = 0.0
            elif sizes[i, 0] / abs(rows[i, j]) < narrowest:
                pivot, narrowest = i, sizes[i, 0] / abs(rows[i, j])
        for i in range(n):
            if pivot >= 0 and i != pivot:
                factor = rows[i, j] / rows[pivot, j]
                for column in range(m + 1):
                    rows[i, column] -= factor * rows[pivot, column]
                for column in range(j + 1, m):
                    if radii[column] == np.inf:
                        terms[i, column] += abs(factor) * terms[pivot, column]
                for column in range(2):
                    sizes[i, column] += abs(factor) * sizes[pivot, column]
        if pivot >= 0:
            rows[pivot] = 0.0
        rows[:, j] = 0.0


@kernel
def _orthonormalise(rows: Floats, sizes: Floats) -> int:
    """Gram-Schmidt on G, with the point carried along. The independent rows move to the top. Returns their
    number, or -1 if the point is off their span."""
    m, rank = rows.shape[1] - 1, 0
    for i in range(len(rows)):
        size, off = sizes[i, 0], sizes[i, 1]
        for _ in range(2):  # the second pass removes what rounding left of the first
            for other in range(rank):
                factor = 0.0
                for j in range(m):
                    factor += rows[i, j] * rows[other, j]
                for j in range(m + 1):
                    rows[i, j] -= factor * rows[other, j]
                size += abs(factor) * sizes[other, 0]
                off += abs(factor) * sizes[other, 1] + sizes[i, 0] * abs(rows[other, m])
        length = 0.0
        for j in range(m):
            length += (rows[i, j] / size) ** 2 if size > 0 else 0.0
        if length > FLAT**2:
            length = size * np.sqrt(length)
            for j in range(m + 1):
                rows[rank, j] = rows[i, j] / length
            sizes[rank, 0], sizes[rank, 1] = sizes[i, 0] / length, sizes[i, 1] / length
            rank += 1
        elif abs(rows[i, m]) > FLAT * off:
            return -1
    return rank


@kernel
def _simplex(rows: Floats, rank: int, b: Floats, basis: np.ndarray) -> float:
    """The simplex method with bounds on max s subject to G b + s point = 0 and |b| <= 1, from b = 0.

    The row of s says s = -sum cost_j b_j at every stage. So 1 / sum |cost_j| never exceeds the answer, and
    equals it at the optimum: stopping early could not put a point of the set outside it.
    """
    m, top, scale = rows.shape[1] - 1, 0, 0.0
    for i in range(rank):
        if abs(rows[i, m]) > scale:
            top, scale = i, abs(rows[i, m])
    if scale == 0.0 or not scale < np.inf:
        return scale
    for i in range(rank):
        rows[i, m] /= scale
    _pivot(rows, rank, top, m)
    for i in range(rank):
        if i != top:
            basis[i] = 0
            for j in range(m):
                if abs(rows[i, j]) > abs(rows[i, basis[i]]):
                    basis[i] = j
            _pivot(rows, rank, i, basis[i])
    b[:] = 0.0
    for iteration in range(100 * m):
        entering, steepest = -1, _SMALL
        for j in range(m):
            if abs(rows[top, j]) > steepest and b[j] * np.sign(rows[top, j]) > -1.0:
                entering, steepest = j, abs(rows[top, j])
                if iteration > 10 * m:  # Bland's rule, against cycling
                    break
        if entering < 0:
            break
        sign = -np.sign(rows[top, entering])
        leaving, step = -1, 1.0 - sign * b[entering]
        for i in range(rank):
            rate = -sign * rows[i, entering]
            if i != top and abs(rate) > _PARALLEL:
                room = max(0.0, (np.sign(rate) - b[basis[i]]) / rate)
                if room < step or (room == step and leaving >= 0 and basis[i] < basis[leaving]):
                    leaving, step = i, room
        for i in range(rank):
            if i != top:
                b[basis[i]] -= sign * step * rows[i, entering]
        if leaving < 0:
            b[entering] = sign
        else:
            b[entering] += sign * step
            b[basis[leaving]], basis[leaving] = np.sign(-sign * rows[leaving, entering]), entering
            _pivot(rows, rank, leaving, entering)
    reach = 0.0
    for j in range(m):
        reach += abs(rows[top, j])
    return scale / reach


@kernel
def _pivot(rows: Floats, rank: int, row: int, column: int) -> None:
    entry = rows[row, column]
    for j in range(rows.shape[1]):
        rows[row, j] /= entry
    for i in range(rank):
        factor = rows[i, column]
        if i != row and factor != 0.0:
            for j in range(rows.shape[1]):
                rows[i, j] -= factor * rows[row, j]
