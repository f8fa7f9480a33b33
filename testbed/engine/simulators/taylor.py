"""The kernel that moves affine hybrid flows from one sample to the next.

A sub-step is short enough that |A| h <= 1. On it the solution is its Taylor polynomial in s = t / h, to
rounding error, and `guards.first_entry` finds where that polynomial enters a guard.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.engine.simulators.guards import first_entry
from testbed.jit import Bools, Floats, Ints, inlined, kernel
from testbed.model.equations.polynomials import REACH, value, variation

BAND = 1e-13
"""The half-width of a guard's boundary, relative to the size of the terms in its row."""
INSTANT, BURST = 1e-8, 100
"""A run is stuck after BURST switches in a row, each within INSTANT sample periods of the last."""
MOST_SWITCHES = 10_000
"""Per run, between two samples."""
FINE, STUCK, TOO_MANY = range(3)

_HIGHEST_DEGREE = 20
_TIE = _NEGLIGIBLE = 1e-14


class Automaton(NamedTuple):
    """A model as arrays. Transitions keep their positions; one without a guard has the source -1."""

    flows: Floats
    """(modes, 1 + parameters, states, columns): [A B E c], then what each parameter multiplies."""
    units: Floats
    """(modes, states): the scaling of the states in which the norm of A is taken."""
    source: Ints
    target: Ints
    rows: Ints
    """Transition k has the rows[k]:rows[k + 1] of H x <= h."""
    H: Floats
    h: Floats
    resets: Floats
    """(transitions, states, states + 1): [A c]."""
    lower: Floats
    upper: Floats
    """The domain, with finite sides."""


class Runs(NamedTuple):
    """What differs between runs. The kernel updates the first three."""

    x: Floats
    mode: Ints
    size: Floats
    """How large each state has lately been, which is the scale of its rounding error."""
    parameters: Floats
    held: Floats
    """The inputs, then the disturbances."""
    noise: Floats
    blocked: Bools


class Log(NamedTuple):
    run: Ints
    transition: Ints
    elapsed: Floats


@kernel
def advance(model: Automaton, runs: Runs, span: float, first: int, log: Log) -> tuple[int, int, int]:
    """Move the runs from `first` on by `span` seconds, until the log may overflow or a run fails.
    Returns the next (or the failed) run, the number of entries in the log, and FINE or the failure."""
    x, mode, size, parameters, held, noise, blocked = runs
    flows, units, source, target, rows, H, h, resets, lower, upper = model
    n, count = x.shape[1], 0
    flow, drive, extent = np.empty(flows.shape[2:]), np.empty(n), np.empty(n)
    path = np.empty((n, _HIGHEST_DEGREE + 1))
    g, tolerance = np.empty((len(h), _HIGHEST_DEGREE + 1)), np.empty(len(h))
    for r in range(first, len(x)):
        if count + MOST_SWITCHES > len(log.run):
            return r, count, FINE
        going = True  # a run that has left the domain or diverged is over, and must not fail the others
        for i in range(n):
            going &= lower[i] <= x[r, i] <= upper[i]
        elapsed, burst, before = 0.0, 0, count
        while going:
            q = mode[r]
            norm = _assemble(flows, units, q, parameters, held, noise, r, flow, drive)
            steps = max(math.ceil(norm * (span - elapsed)), 1)
            step = (span - elapsed) / steps
            least = _degree(norm * step * REACH)
            taken, done, s = -1, 0, 1.0
            while going and taken < 0 and done < steps:
                going, degree = _expand(flow, drive, x, r, step, least, path, extent)
                on_boundary, s = False, np.inf
                for k in range(len(source) if going else 0):
                    if source[k] != q:
                        continue
                    possible = not blocked[r, k]
                    for row in range(rows[k], rows[k + 1]):
                        tolerance[row] = _along(H, h, row, path, degree, extent, size, r, g)
                        on_boundary |= abs(g[row, 0]) <= tolerance[row]
                        possible &= g[row, 0] - variation(g, row, degree) <= tolerance[row]
                    if possible:
                        entry = first_entry(
                            g[rows[k] : rows[k + 1]], tolerance[rows[k] : rows[k + 1]], degree
                        )
                        if entry < s - _TIE:
                            taken, s = k, entry
                for i in range(n):
                    x[r, i] = value(path, i, degree, min(s, 1.0)) if going else np.nan
                    size[r, i] = max(size[r, i], extent[i]) if on_boundary else extent[i]
                done += 1
            if taken < 0:
                break
            dwell = (done - 1 + s) * step
            elapsed = min(elapsed + dwell, span)
            _jump(resets, taken, x, r, extent)
            mode[r] = target[taken]
            log.run[count], log.transition[count], log.elapsed[count] = r, taken, elapsed
            count += 1
            burst = burst + 1 if dwell < INSTANT * span else 0
            if burst >= BURST:
                return r, count, STUCK
            if count - before >= MOST_SWITCHES:
                return r, count, TOO_MANY
    return len(x), count, FINE


@inlined
def _assemble(
    flows: Floats,
    units: Floats,
    q: int,
    parameters: Floats,
    held: Floats,
    noise: Floats,
    r: int,
    flow: Floats,
    drive: Floats,
) -> float:
    """Set `flow` to the run's [A B E c] and `drive` to B u + E d + c + w. Returns the norm of A."""
    n, columns = flow.shape
    norm = 0.0
    for i in range(n):
        for j in range(columns):
            entry = flows[q, 0, i, j]
            for p in range(parameters.shape[1]):
                entry += parameters[r, p] * flows[q, p + 1, i, j]
            flow[i, j] = entry
        drive[i] = flow[i, columns - 1] + noise[r, i]
        for j in range(held.shape[1]):
            drive[i] += flow[i, n + j] * held[r, j]
        total = 0.0
        for j in range(n):
            total += abs(flow[i, j]) * units[q, j]
        norm = max(norm, total / units[q, i])
    return norm


@inlined
def _degree(reach: float) -> int:
    """The degree at which the first term left out is below rounding error, for |A| h = `reach`."""
    degree, omitted = 1, reach / 2
    while omitted > 1e-17 and degree < _HIGHEST_DEGREE:
        degree += 1
        omitted *= reach / (degree + 1)
    return degree


@inlined
def _expand(
    flow: Floats, drive: Floats, x: Floats, r: int, step: float, least: int, path: Floats, extent: Floats
) -> tuple[bool, int]:
    """Set `path` to each state's polynomial and `extent` to a bound of it. Returns whether all is finite, and
    the degree. That exceeds `least` where a term still matters to a state that is small beside the others."""
    n = len(drive)
    for i in range(n):
        path[i, 0], extent[i] = x[r, i], abs(x[r, i])
    degree = 0
    for k in range(1, _HIGHEST_DEGREE + 1):
        factor, matters = step / k, k <= least
        for i in range(n):
            rate = drive[i] if k == 1 else 0.0
            for j in range(n):
                rate += flow[i, j] * path[j, k - 1]
            path[i, k] = rate * factor
            matters |= abs(rate * factor) > _NEGLIGIBLE * extent[i]
        if not matters:
            break
        degree = k
        for i in range(n):
            extent[i] += abs(path[i, k])
    finite = True
    for i in range(n):
        finite &= extent[i] < np.inf
    return finite, degree


@inlined
def _along(
    H: Floats, h: Floats, row: int, path: Floats, degree: int, extent: Floats, size: Floats, r: int, g: Floats
) -> float:
    """Set a row of `g` to the polynomial H x(s) - h. Returns its tolerance."""
    for k in range(degree + 1):
        g[row, k] = 0.0
    scale = abs(h[row])
    for j in range(len(extent)):
        if H[row, j] != 0.0:
            scale += abs(H[row, j]) * max(extent[j], size[r, j])
            for k in range(degree + 1):
                g[row, k] += H[row, j] * path[j, k]
    g[row, 0] -= h[row]
    return BAND * scale + 1e-300  # relative error means nothing near underflow


@inlined
def _jump(resets: Floats, k: int, x: Floats, r: int, scratch: Floats) -> None:
    n = len(scratch)
    for i in range(n):
        scratch[i] = resets[k, i, n]
        for j in range(n):
            scratch[i] += resets[k, i, j] * x[r, j]
    for i in range(n):
        x[r, i] = scratch[i]
