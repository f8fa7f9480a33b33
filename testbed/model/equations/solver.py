"""One step of dx/dt = f(x) + w for one run, with error control.

A sample begins with the explicit pair of Dormand and Prince, of order 5. If stability and not accuracy limits
its steps, the rest of the sample is taken with the implicit method Radau IIA, also of order 5. Each state's
error is held against that state's own size, so no unit matters. A step ends where an abs, min or max changes
its branch, since the error estimate knows nothing of a branch that no stage has met.
"""

import numpy as np

from testbed.jit import Bools, Floats, Ints, inlined, kernel
from testbed.model.equations.polynomials import extrema, value, variation, zero
from testbed.model.equations.tape import execute, kinks

TOLERANCE, FINEST = 1e-9, 1e-13
"""The error of a step, as a share of the state. The second is for affine flows, where detectors with exact
bounds allow for rounding alone."""
SMALL, TINY = 1e-4, 1e-100
"""Shares of the largest that a state has been. Below the first, TOLERANCE is enough in any flow. Below the
second, it is held to an absolute error. Until then it keeps its digits, for it may grow again."""
BRIEF = 1e-6
"""A step below this share of the sample is not shortened for a state below SMALL, nor to look for a kink."""
DRY = 1e-16
"""A state under a root is at zero below that share. It rests there unless its inflow can lift it higher: the
root's slope would be too steep for any step."""
MOST_STEPS = 100_000
"""Between two samples."""
SHORTEST = 1e-15
"""As a share of the time between them."""
FINE, UNDEFINED, SINGULAR, TOO_FAST = range(4)

STATE, PEAK, NOISE, END, SPARE, _SHARE, _SMALL, _LEAST, _FREE, _STARTING, _ROUNDING, _DAMPING, _K = range(13)
"""Rows of the work space: the state, the largest that it has been, w, and the state after the step."""
_Z, PATH, DEGREE = _K + 4, _K + 7, 4
"""From the row PATH on are the coefficients of the path, a polynomial in the share of the step."""
ROWS = PATH + DEGREE + 1
NODES = np.array([0.0, (1 - 0.5**0.5) / 2, 0.4 + 3**0.5 / 20, 5**0.5 - 1.38, 1.0, 1 / np.pi, np.log(2)])
"""A function of the path is fitted at the first five, and the fit is tested at the others. Their ratios are
irrational, so that no wave has the same phase at all of them."""
_FIT = np.ascontiguousarray(np.linalg.inv(NODES[: DEGREE + 1, None] ** np.arange(DEGREE + 1)))
MOST_CUTS = 3
"""So often a step is cut back to a kink. Rounding noise might put one into every step."""
_STIFF = 5
"""So many steps at the limit of stability show that the flow is stiff."""

_A = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_QUARTIC = np.array(
    [
        *(-12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072),
        *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
    ]
)
_POWERS = np.array([0.4 - 6**0.5 / 10, 0.4 + 6**0.5 / 10, 1.0])[:, None] ** np.arange(4)
_CUBIC = np.ascontiguousarray(np.linalg.inv(_POWERS[:, 1:]))
_RADAU = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])
_GAMMA = 1 / (3 + 3 ** (2 / 3) - 3 ** (1 / 3))
"""The real eigenvalue of `_RADAU`."""


@inlined
def workspace(n: int) -> tuple[Floats, Floats]:
    """The rows, and room for a linear system with its right side and its pivots."""
    return np.zeros((ROWS, n)), np.empty((3 * n + 2, 3 * n))


@inlined
def begin(work: Floats, tolerance: float) -> None:
    """Call this whenever the state or the flow is new."""
    for i in range(work.shape[1]):
        work[PEAK, i] = max(work[PEAK, i], abs(work[STATE, i]))
        work[_SHARE, i], work[_STARTING, i], work[_ROUNDING, i], work[_DAMPING, i] = tolerance, 1.0, 0.0, 0.0


@inlined
def load(registers: Floats, work: Floats, row: int, slack: float) -> None:
    """Make a row the state of a tape. `slack` is a share of PEAK, and inf for a point that is only tried."""
    n = work.shape[1]
    for i in range(n):
        registers[i], registers[n + i] = work[row, i], slack * (work[PEAK, i] + 1e-300)


@inlined
def point(work: Floats, s: float, row: int) -> None:
    """Set a row to the state at the share `s` of the step."""
    for i in range(work.shape[1]):
        total = 0.0
        for k in range(DEGREE, -1, -1):
            total = total * s + work[PATH + k, i]
        work[row, i] = total


@inlined
def fit(levels: Floats, g: Floats, row: int) -> float:
    """Set a row of `g` to the polynomial through that of `levels`, which are at NODES. Returns the misfit."""
    first, misfit = levels[row, 0], 0.0
    for power in range(DEGREE + 1):
        g[row, power] = first if power == 0 else 0.0
        for node in range(1, DEGREE + 1 if power else 0):
            g[row, power] += _FIT[power, node] * (levels[row, node] - first)
    for node in range(DEGREE + 1, len(NODES)):
        misfit += abs(value(g, row, DEGREE, NODES[node]) - levels[row, node])
    return misfit


@kernel
def first_kink(code: Ints, registers: Floats, k: int, work: Floats, share: float) -> float:
    """The share of the step at which function k first has a kink: 1 if it has none, and -1 if the step is too
    long to tell. `share` is that of the step in the sample."""
    block, n = kinks(code, k), work.shape[1]
    rows, first, sizes = code[block, 3], 1.0, -1
    g, levels = np.empty((rows, DEGREE + 1)), np.empty((rows, len(NODES)))
    for node in range(len(NODES)):
        for i in range(n):
            total = 0.0
            for power in range(DEGREE, -1, -1):
                total = total * NODES[node] + work[PATH + power, i]
            registers[i], registers[n + i] = total, np.inf
        at = execute(code, registers, block)
        for row in range(rows):
            levels[row, node] = registers[at + row]
    for row in range(rows):
        misfit = fit(levels, g, row)
        change = variation(g, row, DEGREE)
        if not abs(g[row, 0]) <= change + 10 * misfit < np.inf:
            continue
        if sizes < 0:
            sizes = execute(code, registers, block + 1)
        band = 1e-13 * (change + (registers[sizes + row] if registers[sizes + row] < np.inf else 0.0))
        doubt = 10 * misfit if misfit > band + 1e-300 and share > BRIEF else 0.0
        if doubt > 1e-3 * change:
            if first == 1:  # or else an earlier kink may be the cause
                return -1.0
            continue
        knots = extrema(g, row, g.shape[1] - 1)
        for m in range(1, len(knots)):
            before, level = value(g, row, DEGREE, knots[m - 1]), value(g, row, DEGREE, knots[m])
            if knots[m] < first and abs(level) < doubt:
                return -1.0
            if (before < 0) != (level < 0) and abs(level - before) > band + 1e-300:
                s = zero(g, row, g.shape[1] - 1, knots[m - 1], knots[m])
                if max(1e-6, 1e-9 / share) < s < first - 1e-6:
                    first = s
    return first


@kernel
def step(
    code: Ints,
    registers: Floats,
    mode: int,
    floors: Bools,
    work: Floats,
    system: Floats,
    h: float,
    span: float,
    stiff: float,
    slack: float,
) -> tuple[int, float, float, float]:
    """Find END and PATH for a step of at most `h` from STATE. `stiff` counts the signs of stiffness so far.
    Returns FINE or the failure, the step's length, the length to try next, and the new count. After a
    failure the path stays at STATE."""
    n, outcome, growth, cuts, uncut, stale = work.shape[1], FINE, 5.0, 0, 0.0, False
    load(registers, work, STATE, slack)
    at = execute(code, registers, 2 * mode)
    for i in range(n):
        work[_K, i], work[PATH, i] = registers[at + i] + work[NOISE, i], work[STATE, i]
        registers[n + i] = np.inf
        if not abs(work[_K, i]) < np.inf:
            outcome = UNDEFINED
    for j in range(n):
        work[_FREE, j], work[_LEAST, j] = 1.0, (1e6 * DRY if floors[mode, j] else TINY) * work[PEAK, j]
        work[_SMALL, j] = work[_LEAST, j] if floors[mode, j] else SMALL * work[PEAK, j]
        stale |= work[_ROUNDING, j] * h > TOLERANCE * abs(work[STATE, j])
        if floors[mode, j] and 0 <= work[STATE, j] < DRY * work[PEAK, j]:
            low = _rate(code, registers, mode, work, j, 0.0)
            if low > 0 > _rate(code, registers, mode, work, j, DRY * work[PEAK, j]):
                work[_FREE, j] = work[_K, j] = 0.0
            registers[j] = work[STATE, j]
    if stale and stiff < _STIFF:  # the terms may have decayed since their rounding was noted
        _jacobian(code, registers, mode, work, h)
    while outcome == FINE:
        if stiff >= _STIFF:
            error = _implicit(code, registers, mode, work, system, h, span)
        else:
            error, limited = _explicit(code, registers, mode, work, h, span)
            stiff += limited and error <= 1 and 20 * h < span
        for j in range(n):
            if not work[_FREE, j] and error <= 1:  # it may have had to rise within the step
                load(registers, work, END, np.inf)
                rise = h * _rate(code, registers, mode, work, j, DRY * work[PEAK, j])
                error = max(error, rise / (TOLERANCE * SMALL * work[PEAK, j]))
        if error <= 1 and h > 0 and code[kinks(code, mode), 3]:
            s = first_kink(code, registers, mode, work, h / span)
            if s < 0 or (s < 1 and cuts < MOST_CUTS):
                h, cuts, uncut = (h / 2, cuts, 0.0) if s < 0 else (h * s, cuts + 1, max(uncut, h))
                continue
        if error <= 1:
            for i in range(n if h > 1e6 * SHORTEST * span else 0):
                work[_STARTING, i] = work[PEAK, i] == 0 and work[END, i] == 0
            growth = growth if error < 1e-4 else min(growth, 0.85 * error**-0.2)
            return FINE, h, max(h * growth, uncut), stiff
        if h <= SHORTEST * span:
            outcome = SINGULAR if error < np.inf else UNDEFINED
        if growth > 1:  # rounding may be the cause, where a rate is the small difference of large terms
            _jacobian(code, registers, mode, work, h)
        h, growth = h * (max(0.1, 0.85 * error**-0.2) if error < np.inf else 0.25), 1.0
    for i in range(n):
        work[END, i] = work[STATE, i]
        for k in range(1, DEGREE + 1):
            work[PATH + k, i] = 0.0
    return outcome, 0.0, h, stiff


@kernel
def arrive(code: Ints, registers: Floats, mode: int, floors: Bools, work: Floats, slack: float) -> bool:
    """Make END the state. Returns whether the flow has a value there.

    A state stays at zero if a root of it has no value below, and only noise or the step's error took it
    there."""
    n, defined = work.shape[1], True
    for j in range(n):
        if floors[mode, j] and work[END, j] < 0 <= work[STATE, j]:
            load(registers, work, END, np.inf)
            registers[j] = 0.0
            if registers[execute(code, registers, 2 * mode) + j] >= 0:
                registers[j], registers[n + j] = work[END, j], 0.0
                at, valid = execute(code, registers, 2 * mode), True
                for i in range(n):
                    valid &= registers[at + i] == registers[at + i]
                work[END, j] = work[END, j] if valid else 0.0
    for i in range(n):
        work[STATE, i] = work[END, i]
        work[PEAK, i] = max(work[PEAK, i], abs(work[END, i]))
    load(registers, work, STATE, slack)
    at = execute(code, registers, 2 * mode)
    for i in range(n):
        defined &= abs(registers[at + i]) < np.inf
    return defined


@kernel
def _rate(code: Ints, registers: Floats, mode: int, work: Floats, j: int, level: float) -> float:
    """That of state j if it is at this level, and the others are as in the registers."""
    registers[j] = level
    return registers[execute(code, registers, 2 * mode) + j] + work[NOISE, j]


@inlined
def _allowed(work: Floats, i: int, end: float, h: float, span: float) -> float:
    """The error that a step may give a state."""
    if h <= 100 * SHORTEST * span and work[_STARTING, i]:  # leaving zero, it has no size to compare with
        return np.inf
    size = max(abs(work[STATE, i]), abs(end), work[_LEAST, i])
    error = work[_SHARE, i] * max(size, work[_SMALL, i])
    if h > BRIEF * span:
        error = min(error, TOLERANCE * size)
    return error + work[_ROUNDING, i] * h / (1 + h * work[_DAMPING, i]) + 1e-300


@kernel
def _jacobian(code: Ints, registers: Floats, mode: int, work: Floats, h: float) -> tuple[int, int]:
    """Evaluate it at STATE, and note each rate's rounding error. Returns its register and its width."""
    n = work.shape[1]
    load(registers, work, STATE, np.inf)
    for i in range(n):  # on a kink, the slope ahead counts
        registers[i] += 1e-14 * abs(registers[i]) * np.sign(work[_K, i])
    at, width = execute(code, registers, 2 * mode + 1), code[2 * mode + 1, 3] // n
    block = kinks(code, mode)
    sizes = execute(code, registers, block + 1) + code[block, 3]
    for i in range(n):
        terms = work[_FREE, i] * registers[sizes + i] if registers[sizes + i] < np.inf else 0.0
        for j in range(width):
            k = at + i * width + j
            registers[k] = work[_FREE, i] * registers[k] if abs(registers[k]) < np.inf else 0.0
        work[_ROUNDING, i], work[_DAMPING, i] = 5e-16 * terms, abs(registers[at + i * width + i])
    for _ in range(min(n - 1, 3)):  # within a step, a rate takes on the rounding of the states that drive it
        for j in range(n):
            noise = work[_ROUNDING, j] * h / (1 + h * work[_DAMPING, j])
            for i in range(n):
                passed = min(
                    abs(registers[at + i * width + j]) * noise, work[_SHARE, i] * work[_SMALL, i] / h
                )
                if passed > work[_ROUNDING, i]:
                    work[_ROUNDING, i] = passed
    return at, width


@inlined
def _explicit(
    code: Ints, registers: Floats, mode: int, work: Floats, h: float, span: float
) -> tuple[float, bool]:
    """Returns the error over what is allowed, and whether the step is at the limit of stability."""
    n = work.shape[1]
    for stage in range(6):
        for i in range(n):
            total = 0.0
            for k in range(stage + 1):
                total += _A[stage, k] * work[_K + k, i]
            work[SPARE, i] = registers[i]
            registers[i] = work[STATE, i] + h * total
        at = execute(code, registers, 2 * mode)
        for i in range(n):
            work[_K + stage + 1, i] = work[_FREE, i] * (registers[at + i] + work[NOISE, i])
    worst = rates = states = 0.0
    for i in range(n):
        work[END, i] = registers[i]
        error = quartic = 0.0
        for k in range(7):
            error += _ERROR[k] * work[_K + k, i]
            quartic += _QUARTIC[k] * work[_K + k, i]
        weight = 1 / _allowed(work, i, registers[i], h, span)
        if not abs(error) + abs(registers[i]) < np.inf:
            return np.inf, False
        worst = max(worst, abs(h * error) * weight)
        rates = max(rates, abs(work[_K + 6, i] - work[_K + 5, i]) * weight)
        states = max(states, abs(registers[i] - work[SPARE, i]) * weight)
        change, first, last = registers[i] - work[STATE, i], h * work[_K, i], h * work[_K + 6, i]
        work[PATH + 1, i], work[PATH + 4, i] = first, h * quartic
        work[PATH + 2, i] = 3 * change - 2 * first - last + h * quartic
        work[PATH + 3, i] = first + last - 2 * change - 2 * h * quartic
    return worst, h * rates > 1.5 * states


@kernel
def _implicit(
    code: Ints, registers: Floats, mode: int, work: Floats, system: Floats, h: float, span: float
) -> float:
    """Newton's method finds the three stages' changes Z. Returns the error over what is allowed."""
    n = work.shape[1]
    right, (J, width) = 3 * n, _jacobian(code, registers, mode, work, h)
    for a in range(3 * n):
        work[_Z + a // n, a % n] = 0.0
        for b in range(3 * n):
            system[a, b] = (a == b) - h * _RADAU[a // n, b // n] * registers[J + a % n * width + b % n]
    _factor(system, 3 * n)
    for iteration in range(9):
        for stage in range(3):
            for i in range(n):
                registers[i] = work[STATE, i] + work[_Z + stage, i]
            at = execute(code, registers, 2 * mode)
            for i in range(n):
                work[_K + 1 + stage, i] = work[_FREE, i] * (registers[at + i] + work[NOISE, i])
        for a in range(3 * n):
            system[right, a] = -work[_Z + a // n, a % n]
            for stage in range(3):
                system[right, a] += h * _RADAU[a // n, stage] * work[_K + 1 + stage, a % n]
        _solve(system, 3 * n)
        settled = True
        for a in range(3 * n - 1, -1, -1):
            i = a % n
            work[_Z + a // n, i] += system[right, a]
            work[END, i] = work[STATE, i] + work[_Z + 2, i]
            settled &= abs(system[right, a]) < 0.1 * _allowed(work, i, work[END, i], h, span)
        if settled:
            break
        if iteration == 8:
            return 1e3
    for i in range(n):
        work[PATH + 4, i] = 0.0
        for k in range(3):
            work[PATH + 1 + k, i] = 0.0
            for stage in range(3):
                work[PATH + 1 + k, i] += _CUBIC[k, stage] * work[_Z + stage, i]
        # The error is how far the path's first slope is from the true one, damped as the flow damps it.
        system[right, i] = _GAMMA * (h * work[_K, i] - work[PATH + 1, i])
        for j in range(n):
            system[i, j] = (i == j) - h * _GAMMA * registers[J + i * width + j]
    _factor(system, n)
    _solve(system, n)
    worst = 0.0
    for i in range(n):  # this estimate is of order 3, and so far above the true error
        if not abs(system[right, i]) < np.inf:
            return np.inf
        worst = max(worst, abs(system[right, i]) / (10 * _allowed(work, i, work[END, i], h, span)))
    return worst


@kernel
def _factor(system: Floats, size: int) -> None:
    """LU in place. The last row gets the pivots."""
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        system[-1, k] = pivot
        for j in range(k, size):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        for i in range(k + 1, size):
            if system[i, k] != 0.0:
                system[i, k] /= system[k, k]
                for j in range(k + 1, size):
                    system[i, j] -= system[i, k] * system[k, j]


@kernel
def _solve(system: Floats, size: int) -> None:
    """The last row but one holds the right side, and then the solution."""
    for k in range(size):
        pivot = int(system[-1, k])
        system[-2, k], system[-2, pivot] = system[-2, pivot], system[-2, k]
        for i in range(k + 1, size):
            system[-2, i] -= system[i, k] * system[-2, k]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            system[-2, i] -= system[i, j] * system[-2, j]
        system[-2, i] /= system[i, i]
