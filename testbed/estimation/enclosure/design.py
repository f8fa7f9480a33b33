"""The matrices of the linear model: one step of the middle dynamics, and where each error acts in it.

The terms are, in this order: the size of each channel's error during a step; for each row that a switch
changes, what the errors of the time stamps add to its integral; and the jump of each state that can jump.
"""

from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.enclosure.deviation import Deviation, deviation
from testbed.estimation.enclosure.motion import Motion, Step, step_of
from testbed.estimation.enclosure.spans import basis, difference, distinct, reached
from testbed.estimation.enclosure.switching import is_told
from testbed.estimation.enclosure.variants import Variants, around, claimed_states, variants
from testbed.jit import Bools, Floats, Ints
from testbed.model import Box, Model
from testbed.model.scales import scales
from testbed.sets.intervals import HUGE, peak
from testbed.sets.matrices import paths, product

_CELLS = 32
_NEARLY_STRAIGHT = 0.1
"""How far an error's effect may be from a straight line over a step, as a share of it, to count as one."""


class Design(NamedTuple):
    model: Model
    variants: Variants
    told: bool
    """Whether the events tell each step's variant."""
    deviation: Deviation
    intervals: list[float]
    steps: list[Step]
    """Both by phase."""
    timed: Ints
    jumping: Ints
    """The rows that have a term for the time stamps, and one for jumps."""
    G: Floats
    fixed: Floats
    spread: Floats
    typical: Floats
    unit: Floats
    """(t,): a positive size of each term."""


class _Columns(NamedTuple):
    G: Floats
    """(phases, states, columns)."""
    bounds: Floats
    """(columns, 1 + t): `fixed`, and then `spread`."""


def design(model: Model) -> Design:
    found, n, names = variants(model), len(model.states), model.state_names
    told, usual = is_told(model, found), _usual(model, found)
    inputs = len(model.inputs)
    middle = deviation(found.each, found.flows, usual.center, names, inputs, mixed=found.mixed, told=told)
    A, intervals = middle.middle[:, :n].copy(), list(model.intervals or [model.period])
    steps = [step_of(A, seconds if found.continuous else None) for seconds in intervals]
    if found.continuous and not all(np.all(step.reach < HUGE) for step in steps):
        raise NotApplicable("dynamics that stay finite over one sample; shorten the period")
    changes = difference(middle.drives, middle.drives[0])
    stamped = found.continuous and model.stamp_noise.bound.any()
    timing, timed = basis(np.hstack(list(changes * stamped)), names)
    jumping = np.flatnonzero(found.jumps.any(axis=0))

    channels, t = middle.channels, middle.channels.shape[1] + len(timed) + len(jumping)
    one, of_errors, of_timing, of_jumps = np.split(
        np.eye(1 + t), np.cumsum([1, channels.shape[1], len(timed)])
    )
    parts = [_Columns(np.array([step.gain @ found.noise for step in steps]), found.bound[:, None] * one)]
    if found.continuous:
        parts += _between_samples(A, channels, of_errors, intervals, steps, names)
        largest = [Motion(A, np.eye(n), h / _CELLS, _CELLS).peaks(timing).max(axis=2) for h in intervals]
        parts.append(_boxed(reached(A, timing, names), np.array(largest), of_timing))
        moved = paths(A)[:, jumping] * (scales(model).states[:, None] / scales(model).states[jumping])
        parts.append(_Columns(np.tile(np.eye(n), (len(steps), 1, 1)), moved @ of_jumps))
    else:
        parts += [_Columns(channels[None], of_errors), _Columns(np.eye(n)[None, :, jumping], of_jumps)]
    G, bounds = _merged(parts)

    def sizes(box: Box) -> Floats:
        sums, given = middle.sums(joined=False), np.r_[len(box) - 1 - 2 * inputs : len(box) - 1 - inputs, -1]
        drives = peak(changes[:, timed], box.lower[given], box.upper[given]).max(axis=0)
        errors = sums.errors(peak(sums.rows, box.lower, box.upper))
        return np.concatenate([errors, model.stamp_noise.bound * drives, box.radius[jumping]])

    unit = scales(model)
    floor = np.concatenate([unit.states, unit.disturbances, unit.inputs, unit.inputs, [0.0]])
    wide = Box(usual.lower - floor, usual.upper + floor)
    return Design(
        model,
        found,
        told,
        middle,
        intervals,
        steps,
        timed,
        jumping,
        G,
        bounds[:, 0],
        bounds[:, 1:],
        sizes(usual),
        sizes(wide),
    )


def _usual(model: Model, found: Variants) -> Box:
    """A finite box in which z may be expected: its bounds, or else about the start. If nothing drives the
    state it may as well decay, so the box is then about zero."""
    n, claimed, unit = len(model.states), around(model, claimed_states(model)), scales(model)
    start = around(model, model.initial)
    driven = any((flow.nominal[:, n:] @ start.center[n:]).any() for flow in found.each)
    least = np.concatenate([unit.states, unit.disturbances, unit.inputs, np.zeros(len(model.inputs) + 1)])
    radius = np.where(np.isfinite(start.radius), start.radius, 0.0) + least + abs(start.center) * (not driven)
    bounded: Bools = np.isfinite(claimed.radius)
    return Box.around(
        np.where(bounded, claimed.center, start.center * driven), np.where(bounded, claimed.radius, radius)
    )


def _between_samples(
    A: Floats, channels: Floats, terms: Floats, intervals: list[float], steps: list[Step], names: list[str]
) -> list[_Columns]:
    """An error in the channel g can vary within a step, and acts through exp(A t) g.

    Where that is nearly a straight line, its two ends are columns, and a small box holds the rest. Else, or
    if it keeps its direction, the box holds all of it.
    """
    n, h = len(A), np.array(intervals)[:, None, None]
    whole = np.array(
        [Motion(A, np.eye(n), h / _CELLS, _CELLS).areas(channels).sum(axis=2) for h in intervals]
    )
    ends = h / 2 * np.array([[channels] * len(steps), [step.transition @ channels for step in steps]])
    rest = h * np.array([step.bend for step in steps]) @ abs(A @ channels)
    rest = np.minimum(rest, whole + abs(ends).sum(axis=0))
    straight = ((rest <= _NEARLY_STRAIGHT * whole) | (channels == 0)).all(axis=(0, 1))
    straight &= np.array([len(distinct(np.array([g, product(A, g)]))[0]) > 1 for g in channels.T], dtype=bool)
    box = _boxed(reached(A, channels, names), np.where(straight, rest, whole), terms)
    return [*(_Columns(end[..., straight], terms[straight]) for end in ends), box]


def _boxed(span: tuple[Floats, Ints], sizes: Floats, terms: Floats) -> _Columns:
    """For vectors in `span` whose entries are within `sizes` (phases, states, terms) times the terms."""
    G, leading = span
    largest = sizes[:, leading].max(axis=0)
    shares = np.divide(sizes[:, leading], largest, where=largest > 0, out=np.zeros_like(sizes[:, leading]))
    return _Columns(G * shares.max(axis=2, initial=0.0)[:, None], largest @ terms)


def _merged(parts: list[_Columns]) -> _Columns:
    """Parallel columns become one, and those without effect are left out."""
    G, bounds = np.concatenate([part.G for part in parts], axis=2), np.vstack([part.bounds for part in parts])
    phases, n, _ = G.shape
    columns, multiples = distinct((G * bounds.any(axis=1)).reshape(phases * n, -1).T)
    return _Columns(columns.T.reshape(phases, n, -1), multiples.T @ bounds)
