"""The kernel that moves any hybrid flow from one sample to the next, with error control.

The solver gives each step's path as a polynomial. Each row of a guard is interpolated along it, and
`guards.first_entry` finds where the path enters the guard. A step is halved while a row that might matter is
not yet close to its polynomial, and it ends where a guard has a kink.
"""

from typing import NamedTuple

import numpy as np

from testbed.engine.simulators.guards import first_entry
from testbed.engine.simulators.taylor import BURST, FINE, INSTANT, MOST_SWITCHES, STUCK, TOO_MANY, Log
from testbed.jit import Bools, Floats, Ints, inlined, kernel
from testbed.model.equations import solver
from testbed.model.equations.polynomials import variation
from testbed.model.equations.solver import DEGREE, END, NODES, NOISE, PATH, PEAK, SPARE, STATE
from testbed.model.equations.tape import SLACK, Tape, execute, kinks

BAND = 1e-11
"""The half-width of a guard's boundary, relative to the size of the terms in its row."""
BAD_GUARD, BAD_RESET = range(solver.TOO_FAST + 1, solver.TOO_FAST + 3)
"""Further failures of a run, after the solver's."""


class Automaton(NamedTuple):
    """A model as arrays. Transitions keep their positions; one that is never taken has the source -1."""

    flows: Tape
    floors: Bools
    guards: Tape
    resets: Tape
    source: Ints
    target: Ints
    after: Floats
    """Seconds in the mode before each transition may be taken."""
    lower: Floats
    upper: Floats
    """The domain, with finite sides."""
    tolerance: Floats
    """By mode."""


class Runs(NamedTuple):
    """What differs between runs. The kernel updates all but the last three."""

    x: Floats
    mode: Ints
    entered: Floats
    """When the mode was."""
    peak: Floats
    size: Floats
    """How large each state has ever been, and lately."""
    failure: Ints
    """The run stays where it failed."""
    held: Floats
    noise: Floats
    blocked: Bools


@kernel
def advance(
    model: Automaton, runs: Runs, start: float, end: float, slack: float, first: int, log: Log
) -> tuple[int, int, int]:
    """As `taylor.advance`. A timer that runs out within `slack` of the sample does so at the sample."""
    x, mode, entered, peak, size, failure, held, noise, blocked = runs
    (code, registers), floors, (tests, faces), (jumps, values), source, target, after, lower, upper, _ = model
    registers, faces, values = registers.copy(), faces.copy(), values.copy()
    n, count, span, most = x.shape[1], 0, end - start, 0
    for k in range(len(source)):
        most = max(most, tests[2 * k, 3])
    work, system = solver.workspace(n)
    g, levels, tolerance = np.empty((most, DEGREE + 1)), np.empty((most, len(NODES))), np.empty(most)
    for r in range(first, len(x)):
        if count + MOST_SWITCHES > len(log.run):
            return r, count, FINE
        going = True
        for i in range(n):
            going &= lower[i] <= x[r, i] <= upper[i]
            work[STATE, i], work[PEAK, i], work[NOISE, i] = x[r, i], peak[r, i], noise[r, i]
        for j in range(held.shape[1]):
            registers[2 * n + j] = held[r, j]
        solver.begin(work, model.tolerance[mode[r]])
        elapsed, switched, h, stiff, steps, burst, before = 0.0, 0.0, span, 0.0, 0, 0, count
        cuts, uncut = 0, 0.0
        while going:
            q, stop, waiting = mode[r], span, False
            for k in range(len(source)):
                due = _due(entered[r], after[k], start, end, slack)
                if source[k] == q and elapsed < due <= stop:
                    stop, waiting = due, True
            outcome, length, h, stiff = solver.step(
                code, registers, q, floors, work, system, min(h, stop - elapsed), span, stiff, SLACK
            )
            reached, steps = length >= stop - elapsed, steps + 1
            if steps > solver.MOST_STEPS + 10 * (count - before):
                failure[r] = solver.TOO_FAST
                break
            taken, s, on_boundary, rough, kink = -1, np.inf, False, False, 1.0
            for k in range(len(source)):
                if source[k] != q or blocked[r, k]:
                    continue
                due, rows = _due(entered[r], after[k], start, end, slack), tests[2 * k, 3]
                entry = 1.0 if reached and due <= stop and not rows else np.inf
                if due <= elapsed:
                    entry, touches = _entry(
                        tests, faces, k, work, size, r, g[:rows], levels, tolerance, after[k]
                    )
                    on_boundary |= touches
                    if length > 0 and tests[kinks(tests, k), 3]:
                        kink = min(kink, solver.first_kink(tests, faces, k, work, length / span))
                if entry != entry:
                    outcome = BAD_GUARD
                elif entry < 0:
                    rough |= length > 1e3 * solver.SHORTEST * span
                elif entry < s - 1e-12:
                    taken, s = k, entry
            if 0 < kink < 1 and s > 0 and cuts < solver.MOST_CUTS:
                h, cuts, uncut = length * kink, cuts + 1, max(uncut, length)
                continue
            if (rough or kink < 0) and s > 0:
                h, uncut = length / 2, 0.0
                continue
            h, cuts, uncut = max(h, uncut), 0, 0.0
            if outcome != solver.FINE and s > 0:
                failure[r] = outcome
                break
            if s < 1:
                solver.point(work, s, END)
            for i in range(n):
                extent = max(abs(work[STATE, i]), abs(work[END, i]))
                size[r, i] = max(size[r, i], extent) if on_boundary or not length else extent
            defined = solver.arrive(code, registers, q, floors, work, SLACK)
            elapsed = stop if reached and s >= 1 else min(elapsed + min(s, 1.0) * length, stop)
            if taken < 0:
                failure[r] = solver.FINE if defined else solver.UNDEFINED
                going = defined and (elapsed < span or waiting)
                continue
            solver.load(values, work, STATE, SLACK)
            at = execute(jumps, values, 2 * taken)
            for i in range(n):
                going &= abs(values[at + i]) < np.inf
            if not going:
                failure[r] = BAD_RESET
                break
            for i in range(n):
                work[STATE, i] = values[at + i]
            solver.begin(work, model.tolerance[target[taken]])
            mode[r], entered[r] = target[taken], end if elapsed >= span else start + elapsed
            log.run[count], log.transition[count], log.elapsed[count] = r, taken, elapsed
            burst = burst + 1 if elapsed - switched < INSTANT * span else 0
            count, switched, h, stiff = count + 1, elapsed, span, 0.0
            if burst >= BURST:
                return r, count, STUCK
            if count - before >= MOST_SWITCHES:
                return r, count, TOO_MANY
        for i in range(n):
            x[r, i], peak[r, i] = work[STATE, i], work[PEAK, i]
    return len(x), count, FINE


@inlined
def _due(entered: float, after: float, start: float, end: float, slack: float) -> float:
    """Seconds from `start` until a transition may be taken."""
    if after == 0:
        return 0.0
    return end - start if abs(entered + after - end) <= min(slack, after / 2) else entered + after - start


@kernel
def _entry(
    code: Ints,
    registers: Floats,
    k: int,
    work: Floats,
    size: Floats,
    r: int,
    g: Floats,
    levels: Floats,
    tolerance: Floats,
    after: float,
) -> tuple[float, bool]:
    """The share of the step at which it enters the guard of transition k, and whether it starts on a
    boundary. The share is inf if it stays out, -1 if the step is too long to tell, and NaN if the guard has
    no value at the start."""
    n, rows = work.shape[1], len(g)
    for node in range(len(NODES)):
        solver.point(work, NODES[node], SPARE)
        solver.load(registers, work, SPARE, SLACK if node == 0 else np.inf)
        at = execute(code, registers, 2 * k)
        for row in range(rows):
            levels[row, node] = registers[at + row]
    solver.load(registers, work, PATH, np.inf)
    at = execute(code, registers, 2 * k + 1)
    possible, holds, inside, rough, touches = True, True, True, False, False
    for row in range(rows):
        first = levels[row, 0]
        if first != first:
            return np.nan, False
        scale, misfit = 0.0, solver.fit(levels, g, row)
        for j in range(n):
            term = abs(registers[at + row * n + j]) * max(abs(work[STATE, j]), size[r, j])
            scale += term if term < np.inf else 0.0
        change = variation(g, row, DEGREE) if misfit < np.inf else 0.0
        tolerance[row] = band = BAND * (scale + change) + 1e-300
        reach = change + 10 * misfit if misfit < np.inf else np.inf
        possible &= not first - reach > band
        rough |= not (misfit <= band / 4 or first + reach < -band)
        holds, inside = holds and first <= band, inside and first < -band
        touches |= abs(first) <= band
    if inside or (holds and after > 0):  # a timer rules out chatter, so the boundary may count
        return 0.0, touches
    if not possible or rough:
        return (-1.0 if possible else np.inf), touches
    return first_entry(g, tolerance[:rows], g.shape[1] - 1), touches
