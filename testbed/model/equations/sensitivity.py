"""The flow of one mode over a time, with its derivatives by the state, the inputs and a held noise.

Along each step of the solver, they follow the variational equation. That is solved by the commutator-free
Magnus method of order 4, whose two matrix exponentials are exact for a linear flow, however stiff.
"""

import math

import numpy as np

from testbed.jit import Bools, Floats, Ints, inlined, kernel
from testbed.model.equations import solver
from testbed.model.equations.solver import NOISE, PEAK, SPARE, STATE
from testbed.model.equations.tape import Tape, execute

_OFFSET = 3**0.5 / 6
_TERMS = 12


@kernel
def flow(tape: Tape, floors: Bools, mode: Ints, x: Floats, held: Floats, spans: Floats, S: Floats) -> Floats:
    """Returns the states after `spans` seconds, with NaN where they have no value. Unless it is empty, `S`
    (runs, states, 2 states + inputs) gets their derivatives by (x, u, w)."""
    (code, start), (runs, n) = tape, x.shape
    registers, out, (work, system) = start.copy(), np.empty((runs, n)), solver.workspace(n)
    slopes, square = np.empty((2, n, max(S.shape[2] - n, n))), np.empty((5, n, max(S.shape[2], n)))
    for r in range(runs):
        q, span = mode[r], spans[r]
        for j in range(held.shape[1]):
            registers[2 * n + j] = held[r, j]
        for i in range(n):
            work[STATE, i], work[PEAK, i], work[NOISE, i] = x[r, i], 0.0, 0.0
            for j in range(S.shape[2]):
                S[r, i, j] = i == j
        solver.begin(work, solver.TOLERANCE)
        left, h, stiff, steps, outcome = span, span, 0.0, 0, solver.FINE
        while left > 0 and outcome == solver.FINE and steps < solver.MOST_STEPS:
            outcome, taken, h, stiff = solver.step(
                code, registers, q, floors, work, system, min(h, left), span, stiff, np.inf
            )
            left, steps = left - taken, steps + 1
            if S.shape[2] and outcome == solver.FINE:
                for node in range(2):
                    solver.point(work, 0.5 + (2 * node - 1) * _OFFSET, SPARE)
                    solver.load(registers, work, SPARE, np.inf)
                    at, width = execute(code, registers, 2 * q + 1), slopes.shape[2]
                    for i in range(n):
                        for j in range(width):
                            slopes[node, i, j] = registers[at + i * width + j]
                for half in range(2):
                    _follow(slopes, half, taken, square, S, r)
            solver.arrive(code, registers, q, floors, work, np.inf)
        for i in range(n):
            out[r, i] = np.nan if left > 0 else work[STATE, i]
    return out


@inlined
def _follow(slopes: Floats, half: int, h: float, square: Floats, S: Floats, r: int) -> None:
    """Move S on by dS/dt = A S + [0 B I], for half a step with [A B] a mean of the two `slopes`."""
    n, width = slopes.shape[1:]
    M, F, D, T, R = range(5)
    for i in range(n):
        for j in range(width):
            mean = (0.25 + _OFFSET) * slopes[half, i, j] + (0.25 - _OFFSET) * slopes[1 - half, i, j]
            square[M, i, j] = h * mean
        for j in range(n):
            square[F, i, j] = i == j
    size = _size(square, n)
    halvings = max(math.frexp(size)[1] + 1, 0) if size < np.inf else 0
    share, terms, omitted = 0.5**halvings, 1, size * 0.5**halvings / 2
    while omitted > 1e-11 and terms < _TERMS:
        terms += 1
        omitted *= size * share / (terms + 1)
    for k in range(max(terms, 4), 1, -1):  # F = (exp(M) - I) / M by Horner's rule, for M times `share`
        _product(square, M, F, T, n)
        for i in range(n):
            for j in range(n):
                square[F, i, j] = (i == j) + square[T, i, j] * (share / k)
    if halvings:
        _product(square, M, F, D, n)
    for _ in range(halvings):  # exp(M) - I is D times `share`
        for row in (F, D):
            _product(square, D, row, T, n)
            for i in range(n):
                for j in range(n):
                    square[row, i, j] += square[T, i, j] * (share / 2)
        share *= 2
    columns = S.shape[2]
    for i in range(n):
        for j in range(columns):
            square[D, i, j] = S[r, i, j]
    _product(square, M, D, R, columns)
    for i in range(n):
        for j in range(n, width):
            square[R, i, j] += square[M, i, j]
        square[R, i, width + i] += h / 2
    _product(square, F, R, T, columns)
    for i in range(n):
        for j in range(columns):
            S[r, i, j] += square[T, i, j]


@inlined
def _size(square: Floats, n: int) -> float:
    """A norm of the first matrix, in units that make it small."""
    size = 0.0
    for i in range(n):
        square[3, 0, i] = 1.0
    for _ in range(8):
        size = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += abs(square[0, i, j]) * square[3, 0, j]
            square[4, 0, i], size = total, max(size, total / square[3, 0, i])
        if size < 0.5:
            break
        for i in range(n):
            square[3, 0, i] = 0.1 * square[3, 0, i] + square[4, 0, i]
    return size


@kernel
def _product(square: Floats, left: int, right: int, out: int, columns: int) -> None:
    n = square.shape[1]
    for i in range(n):
        for j in range(columns):
            square[out, i, j] = 0.0
        for k in range(n):
            weight = square[left, i, k]
            if weight != 0.0:
                for j in range(columns):
                    square[out, i, j] += weight * square[right, k, j]
